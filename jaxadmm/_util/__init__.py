"""Small JAX helpers that know nothing of optimisation."""
