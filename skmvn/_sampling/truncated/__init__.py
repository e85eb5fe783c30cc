"""Draws from a law cut to a box."""
