"""Covariance functions: the one definition from which a field is fitted and predicted."""
