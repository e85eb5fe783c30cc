"""d-dimensional conditioning (Cao, Genton, Keyes and Turkiyyah 2019, Algorithms 1 and 2)."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.bivariate import log_rectangle
from skmvn._normal.fast import normal_cdf, radius_quantile, tail_radius
from skmvn._normal.interval import FAR_LIMIT, LOG_ROOT_2PI, NARROW_WIDTH, extreme_quantile, moments

#: Limits farther than this many deviations are as good as infinite.
_FREE = 8.3
# A Korobov lattice.
_POINTS, _MULTIPLIER = 1021, 76


@compiled
def _quantile(low: float, high: float, width: float, level: float) -> float:
    if max(low, -high) > FAR_LIMIT or width < NARROW_WIDTH:
        return extreme_quantile(low, high, width, level)
    sign = 1.0
    if high > -low:
        low, high, level, sign = -high, -low, 1 - level, -1.0
    below = normal_cdf(low)
    return sign * radius_quantile(tail_radius(below + level * (normal_cdf(high) - below)))


@compiled
def _log_lattice(factor: Array, limits: Array) -> float:
    """Separation of variables on a fixed lattice."""
    top, total, z = -math.inf, 0.0, np.zeros(len(factor))
    for point in range(_POINTS):
        log_weight, phase = 0.0, point
        for i in range(len(factor)):
            offset, inverse = 0.0, 1 / factor[i, i]
            for k in range(i):
                offset += factor[i, k] * z[k]
            low, high = (limits[0, i] - offset) * inverse, (limits[1, i] - offset) * inverse
            log_weight += moments(low, high, limits[2, i] * inverse)[0]
            level = abs(2 * (phase + 0.25) / _POINTS - 1)
            z[i] = _quantile(low, high, limits[2, i] * inverse, level)
            phase = phase * _MULTIPLIER % _POINTS
        if log_weight > top:
            top, total = log_weight, total * math.exp(top - log_weight)
        total += math.exp(log_weight - top)
    return top + math.log(total / _POINTS)


@compiled
def _log_box(cov: Array, limits: Array) -> float:
    """The log probability of limits given as rows (lower, upper, width)."""
    size = 0
    kept, room = np.empty(len(cov), dtype=np.int64), np.empty(len(cov))
    for i in range(len(cov)):
        nearest = (
            min(-limits[0, i], limits[1, i]) / math.sqrt(cov[i, i]) if cov[i, i] > 0 else _FREE
        )
        if nearest < _FREE:
            k, size = size, size + 1
            while k and room[k - 1] > nearest:
                kept[k], room[k], k = kept[k - 1], room[k - 1], k - 1
            kept[k], room[k] = i, nearest
    factor, box = np.zeros((size, size)), np.empty((3, size))
    for i in range(size):
        inverse = 1 / math.sqrt(cov[kept[i], kept[i]])
        for side in range(3):
            box[side, i] = limits[side, kept[i]] * inverse
        for j in range(i + 1):
            value = cov[kept[i], kept[j]] * inverse / math.sqrt(cov[kept[j], kept[j]])
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(value) if i == j else value / factor[j, j]
    if size < 2:
        return moments(box[0, 0], box[1, 0], box[2, 0])[0] if size else 0.0
    if size == 2:
        first, second = (box[0, 0], box[1, 0], box[2, 0]), (box[0, 1], box[1, 1], box[2, 1])
        return log_rectangle(first, second, factor[1, 0])
    return _log_lattice(factor, box)


@compiled
def _log_face(cov: Array, limits: Array, i: int, at: float) -> float:
    """The log density of variable i at `at`, times the chance that the others then fit."""
    rest, box = np.zeros(cov.shape), limits.copy()
    for j in range(len(cov)):
        slope = cov[j, i] / cov[i, i]
        box[0, j], box[1, j] = limits[0, j] - slope * at, limits[1, j] - slope * at
        for k in range(len(cov)):
            rest[j, k] = 0.0 if j == i else cov[j, k] - slope * cov[i, k]
    return _log_box(rest, box) - 0.5 * (at * at / cov[i, i] + math.log(cov[i, i])) - LOG_ROOT_2PI


@compiled
def truncated_forces(cov: Array, limits: Array) -> tuple[float, Array]:
    """The log probability, and the c for which the truncated mean is ``cov @ c``.

    Kan and Robotti (2017), which is equation 4 of the paper.
    """
    log_mass, forces = _log_box(cov, limits), np.zeros(len(cov))
    for i in range(len(cov)):
        for side in range(2):
            sign = 1 - 2 * side
            if -sign * limits[side, i] < _FREE * math.sqrt(cov[i, i]):
                log_face = _log_face(cov, limits, i, limits[side, i])
                forces[i] += sign * math.exp(log_face - log_mass)
    return log_mass, forces


@compiled
def condition(factor: Array, limits: Array, dimension: int) -> tuple[float, Array]:
    """The approximate log probability, and the truncated means of the independent normals.

    The block LDL decomposition is read off the Cholesky `factor`: D_i is L_ii L_ii'.
    """
    total, means = 0.0, np.zeros(len(factor))
    for start in range(0, len(factor), dimension):
        size = min(dimension, len(factor) - start)
        cov, box = np.zeros((size, size)), np.empty((3, size))
        for i in range(size):
            row, offset = factor[start + i], 0.0
            for k in range(start):
                offset += row[k] * means[k]
            for side in range(3):
                box[side, i] = limits[side, start + i] - (offset if side < 2 else 0.0)
            for j in range(size):
                for k in range(start, start + size):
                    cov[i, j] += row[k] * factor[start + j, k]
        log_mass, forces = truncated_forces(cov, box)
        total += log_mass
        for i in range(size):
            for j in range(size):
                means[start + j] += factor[start + i, start + j] * forces[i]
    return total, means
