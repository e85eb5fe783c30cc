"""The equicoordinate quantile: the one limit that all the variables keep with probability q.

`function` has the public call. `search` finds one level from a few probabilities, and `shared`
finds many from one set of draws.
"""
