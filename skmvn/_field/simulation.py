"""Draws of whole fields."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from skmvn._core.parallel import chunks
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.model import HALF_MEAN
from skmvn._field.posterior import Posterior
from skmvn._linalg.ordering import scattered_order
from skmvn._linalg.sources import Covariance
from skmvn._linalg.vecchia import VecchiaFactor

#: Up to this many sites a Gaussian field is drawn exactly, and beyond by Vecchia's factor.
LARGEST_EXACT = 5000
_NEIGHBOURS = 60


def draw_gaussian(cov: Covariance, count: int, rng: np.random.Generator) -> Array:
    """Draws of shape (size, count) with mean 0. The covariance may be singular."""
    out, deviation = np.zeros((cov.size, count)), np.sqrt(cov.diagonal())
    index = np.flatnonzero(deviation > 0)
    if not len(index):
        return out
    correlation = cov.take(index).rescaled(1 / deviation[index])
    if len(index) <= LARGEST_EXACT:
        factor, pivots, rank, _ = dpstrf(correlation.toarray().T, lower=True, overwrite_a=True)
        out[index[pivots - 1]] = np.tril(factor[:, :rank]) @ rng.standard_normal((rank, count))
    else:
        sparse = VecchiaFactor(correlation, scattered_order(len(index)), _NEIGHBOURS)
        out[index[sparse.order]] = sparse.apply(rng.standard_normal((len(index), count)))
    return out * deviation[:, None]


def simulate(posterior: Posterior, sites: Array, count: int, seed: int, conditional: bool) -> Array:
    """Noise-free fields of shape (n_sites, count)."""
    rng, kriging, data = np.random.default_rng(seed), posterior.kriging, posterior.data
    if conditional and posterior.fit:
        knots = posterior.knot_draws().draw(count, child_seed(seed, 0))
    else:
        knots = np.abs(rng.standard_normal((len(posterior.knots), count))) - HALF_MEAN
    out = posterior.trend(sites, knots)
    if posterior.outside:
        out += posterior.outside.moments(sites)[0][:, None]
        out += draw_gaussian(posterior.outside.covariance(sites), count, rng)
    if not conditional:
        return out + draw_gaussian(kriging.prior(sites), count, rng)
    # A free draw, corrected by the kriging of its misfit (Journel and Huijbregts 1978).
    observed, free = np.split(
        draw_gaussian(kriging.prior(np.r_[data.sites, sites]), count, rng), [len(data.y)]
    )
    observed += np.sqrt(posterior.params.nugget + data.noise)[:, None] * rng.standard_normal(
        observed.shape
    )
    misfit = posterior.residuals(knots) - observed
    interpolate = kriging.interpolator(lambda rows: misfit[rows])
    for part in chunks(len(sites), max(2**21 // kriging.cost(count), 16)):
        out[part] += free[part] + interpolate(kriging.plan(sites[part]))
    return out
