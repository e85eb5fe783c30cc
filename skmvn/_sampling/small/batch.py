"""Many small boxes in one compiled call."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._sampling.estimators.exact import LARGEST_EXACT, log_exact
from skmvn._sampling.integrands import kernel
from skmvn._sampling.problem import LOG_NEAR_ONE
from skmvn._sampling.small.box import next_size, small_box
from skmvn._sampling.small.tilt import cholesky

#: Eight points of each randomisation.
_FEWEST_SAMPLES = 128


@compiled
def _without_free_variables(cov: Array, limits: Array) -> tuple[Array, Array, bool]:
    """Return the correlations and the limits of the variables that have a finite limit.

    The flag is False if an interval is empty, or two of those variables are equal or opposite.
    """
    kept = np.empty(len(cov), np.int64)
    count = 0
    is_regular = True
    for i in range(len(cov)):
        is_regular &= limits[2, i] > 0
        if limits[0, i] > -math.inf or limits[1, i] < math.inf:
            kept[count] = i
            count += 1
    kept_cov = np.empty((count, count))
    kept_limits = np.empty((3, count))
    for i in range(count):
        for row in range(3):
            kept_limits[row, i] = limits[row, kept[i]]
        for j in range(i):
            kept_cov[i, j] = kept_cov[j, i] = cov[kept[i], kept[j]]
            is_regular &= abs(kept_cov[i, j]) < 1 - 1e-15
        kept_cov[i, i] = 1.0
    return kept_cov, kept_limits, is_regular


@compiled
def small_boxes(
    covs: Array, limits: Array, spline: Array, rtol: float, most: Array, seeds: Array
) -> Array:
    """Return a row for each box: log p, its error and the samples, or NaN if it needs an engine.

    `covs` holds one correlation matrix, or one a box. `limits` has shape (boxes, 3, size), and
    `spline` is from `student.scale_spline`. A box of k variables may spend ``most[k]`` samples.
    """
    results = np.full((len(limits), 3), np.nan)
    work = np.empty(kernel.WORK_SIZE)
    fewest = _FEWEST_SAMPLES
    # An error is never far below one sample's share, so fewer than 1 / rtol are seldom enough.
    while fewest * rtol < 1 and fewest < 2**30:
        fewest = next_size(fewest)
    for b in range(len(limits)):
        cov, box, is_regular = _without_free_variables(covs[min(b, len(covs) - 1)], limits[b])
        if not (is_regular and len(cov)):
            continue
        if len(cov) <= LARGEST_EXACT and not len(spline):
            results[b, 0] = log_exact(cov, box)
            results[b, 1] = 0.0
            results[b, 2] = 0.0
        elif most[len(cov)]:
            budget = rtol, LOG_NEAR_ONE, fewest, most[len(cov)]
            log_value, error, n_samples = small_box(cov, box, spline, budget, seeds[b], work)
            if n_samples:
                results[b, 0] = log_value
                results[b, 1] = error
                results[b, 2] = n_samples
    return results


@compiled
def regular_factors(covs: Array, asymmetry: float) -> tuple[Array, Array]:
    """Return each matrix's Cholesky factor, and whether it is symmetric and clearly definite.

    Only a factor's lower triangle is valid. `asymmetry` is the tolerance on the correlations.
    """
    factors = covs.copy()
    is_regular = np.empty(len(covs), np.bool_)
    for b, cov in enumerate(covs):
        is_regular[b] = cholesky(factors[b])
        for i in range(len(cov)):
            is_regular[b] &= factors[b, i, i] ** 2 > RANK_TOLERANCE * cov[i, i]
            for j in range(i):
                allowed = asymmetry * math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
                is_regular[b] &= abs(cov[i, j] - cov[j, i]) <= allowed
    return factors, is_regular
