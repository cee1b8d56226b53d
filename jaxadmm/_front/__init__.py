"""From the user's problem to a flat, real one, and from its result back.

No other layer knows of pytrees, complex numbers, fixed leaves or the names of arguments.
"""
