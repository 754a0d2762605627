"""Private: jackknives, bootstraps and simulations, on arrays."""
