"""Draws from, and moments of, a normal or Student-t distribution truncated to a box."""
