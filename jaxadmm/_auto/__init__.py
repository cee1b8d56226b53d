"""The default method: Adapt-ADMM with one block, scaling, eager rules and Newton steps."""
