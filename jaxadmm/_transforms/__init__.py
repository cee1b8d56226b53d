"""Batching, differentiation and interruption, which wrap the loop from outside."""
