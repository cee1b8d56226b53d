"""Solvers for the saddle-point systems of Newton steps and derivatives, behind one interface."""
