"""A sparse LDL^T factorisation in plain JAX, by a schedule that is made once for its pattern."""
