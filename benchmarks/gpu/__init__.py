"""Compile solves for a GPU on a machine without one. Nothing is run."""
