"""Box probabilities of a normal vector that is given by its precision, at any size.

- `propagation` is expectation propagation (EP) on a sparse precision.
- `guide` turns EP's surrogates into the proposal of a particle filter.
- `choice` sizes that filter, and finds a sparse precision that is close enough to the covariance.
- `correction` improves EP's own estimate of log p, and differentiates the result.
"""
