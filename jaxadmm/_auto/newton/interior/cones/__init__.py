"""Barriers on symmetric cones, with the scaling of Nesterov and Todd (1998)."""
