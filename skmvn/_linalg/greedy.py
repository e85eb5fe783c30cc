"""Greedy choice of the candidates that together most reduce the variance of a target."""

import numpy as np

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array

#: A candidate is redundant when those chosen explain all but this share of its variance.
_REDUNDANT = 1e-9


@reducing
def _add_pivot(triangle: Array, pivot: int, std: float, factor: Array, step: int) -> None:
    """Fill row `step` of `factor`, a pivoted Cholesky factor of the packed `triangle`."""
    column = factor[step]
    for i in range(len(column)):
        high = max(i, pivot)
        low = min(i, pivot)
        column[i] = triangle[high * (high + 1) // 2 + low]
    for earlier in range(step):
        row = factor[earlier]
        weight = factor[earlier, pivot]
        for i in range(len(column)):
            column[i] -= weight * row[i]
    for i in range(len(column)):
        column[i] /= std


@compiled
def choose_greedily(packed: Array, is_open: Array, count: int) -> Array:
    """For each group, the positions of `count` of its candidates.

    Each is the one that most lowers the target's variance, given those before it. That fall is
    cov(candidate, target)^2 / var(candidate), with both conditional on the earlier choices.

    `packed` has shape (n_groups, (m + 1)(m + 2) / 2): lower triangles of m candidates and then the
    target. `is_open`, of shape (n_groups, m), says which may be chosen, and is overwritten. A group
    with fewer than `count` of those has 0 in its last positions.
    """
    size = is_open.shape[1]
    chosen = np.zeros((len(packed), count), dtype=np.intp)
    factor = np.empty((count, size + 1))
    variance = np.empty(size)
    covariance = np.empty(size)  # With the target.
    floor = np.empty(size)
    for g in range(len(packed)):
        triangle = packed[g]
        for i in range(size):
            variance[i] = triangle[i * (i + 3) // 2]
            floor[i] = _REDUNDANT * variance[i]
            covariance[i] = triangle[size * (size + 1) // 2 + i]
        rank = 0
        for step in range(count):
            best = -1
            best_gain = -1.0
            for i in range(size):
                gain = covariance[i] ** 2 / variance[i] if variance[i] > floor[i] else 0.0
                if is_open[g, i] and gain > best_gain:
                    best = i
                    best_gain = gain
            if best < 0:
                break
            chosen[g, step] = best
            is_open[g, best] = False
            if variance[best] > floor[best]:
                _add_pivot(triangle, best, np.sqrt(variance[best]), factor, rank)
                for i in range(size):
                    variance[i] -= factor[rank, i] ** 2
                    covariance[i] -= factor[rank, i] * factor[rank, size]
                rank += 1
    return chosen
