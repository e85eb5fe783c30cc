"""The two fields: knots, likelihood, search, prediction and simulation."""
