"""Private: covariances, tests, profiles, regions and predictions, on arrays."""
