"""Implicit differentiation of a solve, at its solution and in the scale that its run found."""
