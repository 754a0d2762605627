"""The bootstrap, simulated samples and coverage."""
