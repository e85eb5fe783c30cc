"""d-dimensional conditioning (Cao, Genton, Keyes and Turkiyyah 2019, Algorithms 1 and 2).

The variables are taken in blocks of d. The probability is approximated by the product of each
block's probability, given that the earlier blocks are at their truncated means.

Throughout, `limits` has shape (3, size), with the rows lower, upper and width.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.bivariate import log_rectangle
from skmvn._normal.fast import normal_cdf, radius_quantile, tail_radius
from skmvn._normal.interval import FAR_LIMIT, LOG_ROOT_2PI, NARROW_WIDTH, extreme_quantile, moments

#: A limit farther than this many standard deviations is treated as infinite.
_NEGLIGIBLE_LIMIT = 8.3
# A Korobov lattice: coordinate i of point k is k * multiplier^i, modulo the number of points.
_LATTICE_POINTS = 1021
_LATTICE_MULTIPLIER = 76


@compiled
def _quantile(low: float, high: float, width: float, level: float) -> float:
    """The quantile at `level` of the standard normal truncated to [low, high]."""
    if max(low, -high) > FAR_LIMIT or width < NARROW_WIDTH:
        return extreme_quantile(low, high, width, level)
    # Reflect into the lower tail, where Phi keeps its relative accuracy.
    sign = 1.0
    if high > -low:
        low, high = -high, -low
        level = 1 - level
        sign = -1.0
    below = normal_cdf(low)
    return sign * radius_quantile(tail_radius(below + level * (normal_cdf(high) - below)))


@compiled
def _log_lattice(factor: Array, limits: Array) -> float:
    """The log probability under a Cholesky `factor`, by separation of variables on the lattice."""
    log_largest = -math.inf
    total = 0.0  # The sum of the weights, divided by the largest.
    z = np.zeros(len(factor))
    for point in range(_LATTICE_POINTS):
        log_weight = 0.0
        coordinate = point
        for i in range(len(factor)):
            offset = 0.0
            inverse_std = 1 / factor[i, i]
            for k in range(i):
                offset += factor[i, k] * z[k]
            low = (limits[0, i] - offset) * inverse_std
            high = (limits[1, i] - offset) * inverse_std
            log_weight += moments(low, high, limits[2, i] * inverse_std)[0]
            # The tent transform, with a shift that keeps the level off 0 and 1.
            level = abs(2 * (coordinate + 0.25) / _LATTICE_POINTS - 1)
            z[i] = _quantile(low, high, limits[2, i] * inverse_std, level)
            coordinate = coordinate * _LATTICE_MULTIPLIER % _LATTICE_POINTS
        if log_weight > log_largest:
            total *= math.exp(log_largest - log_weight)
            log_largest = log_weight
        total += math.exp(log_weight - log_largest)
    return log_largest + math.log(total / _LATTICE_POINTS)


@compiled
def _binding_variables(cov: Array, limits: Array) -> Array:
    """The variables that have variance and a limit that matters, the most constrained first."""
    count = 0
    kept = np.empty(len(cov), dtype=np.int64)
    margins = np.empty(len(cov))
    for i in range(len(cov)):
        if not cov[i, i] > 0:
            continue
        margin = min(-limits[0, i], limits[1, i]) / math.sqrt(cov[i, i])
        if margin < _NEGLIGIBLE_LIMIT:
            # Insertion sort.
            k = count
            while k and margins[k - 1] > margin:
                kept[k] = kept[k - 1]
                margins[k] = margins[k - 1]
                k -= 1
            kept[k] = i
            margins[k] = margin
            count += 1
    return kept[:count]


@compiled
def _log_box(cov: Array, limits: Array) -> float:
    """The log probability of the limits: exact if at most two variables bind, else by lattice."""
    kept = _binding_variables(cov, limits)
    size = len(kept)
    if size == 0:
        return 0.0
    # Standardise the kept variables, and take the Cholesky factor of their correlation matrix.
    factor = np.zeros((size, size))
    box = np.empty((3, size))
    for i in range(size):
        inverse_std = 1 / math.sqrt(cov[kept[i], kept[i]])
        for side in range(3):
            box[side, i] = limits[side, kept[i]] * inverse_std
        for j in range(i + 1):
            value = cov[kept[i], kept[j]] * inverse_std / math.sqrt(cov[kept[j], kept[j]])
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(value) if i == j else value / factor[j, j]
    if size == 1:
        return moments(box[0, 0], box[1, 0], box[2, 0])[0]
    if size == 2:
        first = (box[0, 0], box[1, 0], box[2, 0])
        second = (box[0, 1], box[1, 1], box[2, 1])
        return log_rectangle(first, second, factor[1, 0])
    return _log_lattice(factor, box)


@compiled
def _log_face(cov: Array, limits: Array, i: int, x: float) -> float:
    """The log of variable i's density at x times the others' conditional probability."""
    conditional_cov = np.zeros(cov.shape)
    box = limits.copy()
    for j in range(len(cov)):
        slope = cov[j, i] / cov[i, i]
        box[0, j] = limits[0, j] - slope * x
        box[1, j] = limits[1, j] - slope * x
        for k in range(len(cov)):
            conditional_cov[j, k] = 0.0 if j == i else cov[j, k] - slope * cov[i, k]
    log_others = _log_box(conditional_cov, box)
    return log_others - 0.5 * (x * x / cov[i, i] + math.log(cov[i, i])) - LOG_ROOT_2PI


@compiled
def truncated_forces(cov: Array, limits: Array) -> tuple[float, Array]:
    """The log probability, and the vector c for which the truncated mean is ``cov @ c``.

    c[i] is the density on the lower face of variable i minus that on its upper face, divided by the
    probability (Kan and Robotti 2017; equation 4 of Cao et al. 2019).
    """
    log_mass = _log_box(cov, limits)
    forces = np.zeros(len(cov))
    for i in range(len(cov)):
        for side in range(2):
            sign = 1 if side == 0 else -1
            if -sign * limits[side, i] < _NEGLIGIBLE_LIMIT * math.sqrt(cov[i, i]):
                log_face = _log_face(cov, limits, i, limits[side, i])
                forces[i] += sign * math.exp(log_face - log_mass)
    return log_mass, forces


@compiled
def condition(factor: Array, limits: Array, dimension: int) -> tuple[float, Array]:
    """The approximate log probability, and the truncated means of the independent normals.

    Blocks have `dimension` variables. The block LDL decomposition is read off the Cholesky
    `factor`: D_i is L_ii L_ii'.
    """
    log_probability = 0.0
    means = np.zeros(len(factor))
    for start in range(0, len(factor), dimension):
        size = min(dimension, len(factor) - start)
        cov = np.zeros((size, size))
        box = np.empty((3, size))
        for i in range(size):
            row = factor[start + i]
            offset = 0.0
            for k in range(start):
                offset += row[k] * means[k]
            box[0, i] = limits[0, start + i] - offset
            box[1, i] = limits[1, start + i] - offset
            box[2, i] = limits[2, start + i]
            for j in range(size):
                for k in range(start, start + size):
                    cov[i, j] += row[k] * factor[start + j, k]
        log_mass, forces = truncated_forces(cov, box)
        log_probability += log_mass
        for i in range(size):
            for j in range(size):
                means[start + j] += factor[start + i, start + j] * forces[i]
    return log_probability, means
