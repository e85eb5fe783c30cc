"""Compiled functions of the normal law in one and two dimensions."""
