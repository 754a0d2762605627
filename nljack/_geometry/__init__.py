"""Leverage, curvature and one-step deletions, on arrays."""
