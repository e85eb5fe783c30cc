"""Integrands, which map points to log weights. `estimators.stopping` has their protocol."""
