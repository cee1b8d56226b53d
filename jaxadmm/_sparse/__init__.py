"""Sparsity patterns, read off a program; and the sparse factorisation, on the host."""
