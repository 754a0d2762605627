"""Nonlinear regression whose uncertainty can be trusted."""
