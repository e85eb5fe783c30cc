"""The algebra of the Gaussian part, dense or sparse. It knows no parameter by name."""
