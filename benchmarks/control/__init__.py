"""A controller in a closed loop."""
