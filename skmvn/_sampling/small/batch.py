"""Many small boxes in one compiled call."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._sampling.estimators.exact import LARGEST_EXACT, log_exact
from skmvn._sampling.integrands import kernel
from skmvn._sampling.small.box import next_size, small_box
from skmvn._sampling.small.tilt import cholesky

#: Eight points of each randomisation.
_FEWEST_SAMPLES = 128


@compiled
def _limited(cov: Array, limits: Array) -> tuple[Array, Array, bool]:
    """Without the free variables; and whether no interval is empty and no variable a copy."""
    kept, count, is_regular = np.empty(len(cov), np.int64), 0, True
    for i in range(len(cov)):
        is_regular &= limits[2, i] > 0
        kept[count] = i
        count += limits[0, i] > -math.inf or limits[1, i] < math.inf
    own_cov, own_limits = np.empty((count, count)), np.empty((3, count))
    for i in range(count):
        for row in range(3):
            own_limits[row, i] = limits[row, kept[i]]
        for j in range(i):
            own_cov[i, j] = own_cov[j, i] = cov[kept[i], kept[j]]
            is_regular &= abs(own_cov[i, j]) < 1 - 1e-15
        own_cov[i, i] = 1.0
    return own_cov, own_limits, is_regular


@compiled
def small_boxes(
    covs: Array, limits: Array, spline: Array, rtol: float, most: Array, seeds: Array
) -> Array:
    """For each box: log p, its error and the samples, or NaN if it needs the engine proper.

    `covs` holds one correlation matrix, or one a box. A box of k variables may spend ``most[k]``.
    """
    out = np.full((len(limits), 3), np.nan)
    work = np.empty(kernel.WORK_SIZE)
    fewest = _FEWEST_SAMPLES
    # An error is never below most of one sample's share.
    while fewest * rtol < 1 and fewest < 2**30:
        fewest = next_size(fewest)
    for b in range(len(limits)):
        cov, box, is_regular = _limited(covs[min(b, len(covs) - 1)], limits[b])
        if not (is_regular and len(cov)):
            continue
        if len(cov) <= LARGEST_EXACT and not len(spline):
            out[b, 0], out[b, 1], out[b, 2] = log_exact(cov, box), 0.0, 0.0
        elif most[len(cov)]:
            found = small_box(cov, box, spline, (rtol, fewest, most[len(cov)]), seeds[b], work)
            if found[2]:
                out[b, 0], out[b, 1], out[b, 2] = found
    return out


@compiled
def regular_factors(covs: Array, asymmetry: float) -> tuple[Array, Array]:
    """Each matrix's Cholesky factor, and whether it is symmetric and clearly definite."""
    factors, is_regular = covs.copy(), np.empty(len(covs), np.bool_)
    for b, cov in enumerate(covs):
        is_regular[b] = cholesky(factors[b])
        for i in range(len(cov)):
            is_regular[b] &= factors[b, i, i] ** 2 > RANK_TOLERANCE * cov[i, i]
            for j in range(i):
                allowed = asymmetry * math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
                is_regular[b] &= abs(cov[i, j] - cov[j, i]) <= allowed
    return factors, is_regular
