"""Observation laws: what a row's y says of the field there."""
