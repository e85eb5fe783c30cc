"""Events of a Gaussian process: joint probabilities, excursion sets and simultaneous bands.

A site's *excess* is ``sign * (value - threshold)``, and the site *fails* if that is negative. Its
*coverage* is its own probability of not failing. `JointExcess` is the joint distribution of the
excesses at many sites.

- A conservative set: `excursion` (the estimator) or `given` (a user's mean and covariance) supplies
  a `Law` to `sets.find_set`. Start there: `sets` outlines the method. It calls `curves`, which
  bounds the joint probability of each candidate set, usually from the draws of `simulators`.
- One joint probability: `orthant` (the estimator) calls `joint`, which may call `failure` for a
  skewed field.
- A simultaneous band: `band`, which also uses `simulators`.

`base` holds what the two estimators share, and `request` the validated settings.
"""
