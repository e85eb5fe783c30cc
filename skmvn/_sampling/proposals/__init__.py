"""Importance-sampling proposals for the sweep, and the choice among them."""
