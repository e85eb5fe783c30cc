"""The predictive law: all that events, scorers, checks and plots know of an estimator."""
