"""Private: leverage, influence and curvature, on arrays."""
