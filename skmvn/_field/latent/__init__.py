"""Gaussian variables cut to a box: by expectation propagation, by an engine, and by draws."""
