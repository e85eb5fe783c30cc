"""Integrands, which map points to log weights."""
