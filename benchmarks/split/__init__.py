"""The problems that people choose ADMM for, beside tuned loops and conic solvers."""
