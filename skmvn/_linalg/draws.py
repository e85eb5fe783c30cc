"""Draws of a normal vector."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from skmvn._core.typing import Array
from skmvn._linalg.ordering import scattered_order
from skmvn._linalg.sources import Covariance
from skmvn._linalg.vecchia import VecchiaFactor

#: Up to this many sites a Gaussian field is drawn exactly, and beyond by Vecchia's factor.
_LARGEST_EXACT = 5000
_NEIGHBOURS = 60


def draw_gaussian(cov: Covariance, count: int, rng: np.random.Generator) -> Array:
    """Draws of shape (size, count) with mean 0. The covariance may be singular."""
    out, deviation = np.zeros((cov.size, count)), np.sqrt(cov.diagonal())
    index = np.flatnonzero(deviation > 0)
    if not len(index):
        return out
    correlation = cov.take(index).rescaled(1 / deviation[index])
    if len(index) <= _LARGEST_EXACT:
        factor, pivots, rank, _ = dpstrf(correlation.toarray().T, lower=True, overwrite_a=True)
        out[index[pivots - 1]] = np.tril(factor[:, :rank]) @ rng.standard_normal((rank, count))
    else:
        sparse = VecchiaFactor(correlation, scattered_order(len(index)), _NEIGHBOURS)
        out[index[sparse.order]] = sparse.apply(rng.standard_normal((len(index), count)))
    return out * deviation[:, None]
