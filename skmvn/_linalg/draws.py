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
    draws = np.zeros((cov.size, count))
    std = np.sqrt(cov.diagonal())
    varying = np.flatnonzero(std > 0)
    if not len(varying):
        return draws
    correlation = cov.take(varying).rescaled(1 / std[varying])
    if len(varying) <= _LARGEST_EXACT:
        factor, pivots, rank, _ = dpstrf(correlation.toarray().T, lower=True, overwrite_a=True)
        draws[varying[pivots - 1]] = np.tril(factor[:, :rank]) @ rng.standard_normal((rank, count))
    else:
        sparse = VecchiaFactor(correlation, scattered_order(len(varying)), _NEIGHBOURS)
        draws[varying[sparse.order]] = sparse.apply(rng.standard_normal((len(varying), count)))
    return draws * std[:, None]
