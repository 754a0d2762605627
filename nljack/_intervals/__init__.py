"""Profiles, regions, derived quantities and hypotheses."""
