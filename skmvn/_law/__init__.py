"""The predictive distribution, or `Law`: all that events, scorers and plots know of an estimator.

`protocol` defines it, and `excess` its joint part. `readers.read_law` gets it from any estimator:
`wrappers` finds the model inside, `regressors` adapts other libraries' models, and `targets`
applies any transforms of y. `student`, `transformed` and `ensemble` hold the distributions.
"""
