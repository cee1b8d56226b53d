"""The checked problem: variables, objective, terms and constraint operator."""
