"""The batch solver, the problems that it takes, and long jobs. Arrays in, arrays out."""
