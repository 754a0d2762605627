"""Many curves at once: one independent fit for each value of a column."""
