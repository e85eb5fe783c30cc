"""Gaussian vectors with a sparse precision matrix (Rue and Held 2005, chapter 2).

- `ordering` finds an order of the variables in which a Cholesky factor stays sparse.
- `pattern` cuts that order into blocks, and finds the entries that the factor has.
- `cholesky` factors a matrix on such a pattern, with the compiled loops of `panels`. It also gives
  the entries of the inverse on the pattern, and so the variances, without the rest of the inverse.
- `precision` presents a user's matrix as a covariance source, and `factor` a factor to the sweep.
- `markov` approximates any covariance by one with a sparse precision, and `ladder` does so
  ever more closely.
"""
