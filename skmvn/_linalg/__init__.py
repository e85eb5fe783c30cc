"""Covariance sources, orderings, and the factors that the sampler walks."""
