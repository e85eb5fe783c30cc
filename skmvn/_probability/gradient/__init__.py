"""A smooth log probability with its derivatives, for likelihoods.

`function` has the public call. A `Method`, from `sampled` or `propagated`, differentiates normal
probabilities, and `student` averages those over the radial scale of a t vector. `result` turns the
derivative by the covariance into what users read.
"""
