"""Primal-dual splitting: the first steps on a large problem whose terms act through rows."""
