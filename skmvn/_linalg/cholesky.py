"""Cholesky factorisation with univariate reordering, for matrices that may be singular.

At each step the next variable is the one least likely to meet its limits, given the earlier ones
at their truncated means (Genz and Bretz 2009, section 4.1.3).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._linalg.factor import NotDefiniteError
from skmvn._normal.box import Box
from skmvn._normal.interval import moments

#: Conditional variances below this, of a unit variance, are rounding.
RANK_TOLERANCE = 1e-13
#: Negative variances beyond this are not rounding.
INDEFINITE_TOLERANCE = 1e-7
_PANEL = 64
# A tiny pivot taken before large ones would amplify rounding until the rest is noise.
_SMALL_PIVOT, _PIVOT_RATIO = 1e-4, 0.1
_LOW, _HIGH, _WIDTH, _VARIANCE, _SCORE = 0, 1, 2, 3, 4


@dataclass(frozen=True)
class Cholesky:
    """A reordered factor, with the conditioning approximation that chose its order."""

    order: Array
    #: L.T, of shape (rank, size).
    upper_factor: Array
    #: The last column that each row uses.
    own_column: Array
    #: The truncated means of the independent normals.
    means: Array
    log_probability: float


@compiled
def _choose(table: Array, alive: Array, reorder: bool) -> int:
    variance, score = table[_VARIANCE], table[_SCORE]
    largest = 0.0
    for i in range(len(alive)):
        if alive[i] and variance[i] > largest:
            largest = variance[i]
    least = min(_SMALL_PIVOT, _PIVOT_RATIO * largest)
    for i in range(len(alive)):
        nearest = min(table[_HIGH, i], -table[_LOW, i], 1e150) / math.sqrt(abs(variance[i]))
        score[i] = nearest if alive[i] & (variance[i] >= least) else math.inf
    best = 0
    for i in range(len(alive)):
        if score[i] < score[best]:
            best = i
        if not reorder and score[i] < math.inf:
            return i
    # A second limit at most doubles the chance of falling outside, which bounds who can win.
    reach, first, lowest = max(score[best], 0.0) + 0.7, best, math.inf
    for i in range(len(alive)):
        if i == first or (score[i] < min(reach, 9.0) and table[_WIDTH, i] < math.inf):
            inverse = 1 / math.sqrt(variance[i])
            low, high = table[_LOW, i] * inverse, table[_HIGH, i] * inverse
            log_mass = moments(low, high, table[_WIDTH, i] * inverse)[0]
            if log_mass < lowest:
                best, lowest = i, log_mass
    return best


@compiled
def _fill_column(schur: Array, panel: Array, step: int, pivot: int) -> None:
    column = panel[step]
    for i in range(len(column)):
        column[i] = schur[pivot, i] if i <= pivot else schur[i, pivot]
    for k in range(step):
        earlier, weight = panel[k], panel[k, pivot]
        for i in range(len(column)):
            column[i] -= weight * earlier[i]


@compiled
def factor_panel(
    schur: Array,
    table: Array,
    alive: Array,
    panel: Array,
    rank_of: Array,
    walk: Array,
    reorder: bool,
) -> int:
    """Fill the panel's columns; `rank_of` gets twice the step, plus 1 for a constraint."""
    left = 0
    for i in range(len(alive)):
        left += alive[i]
    for step in range(len(panel)):
        if left == 0:
            return step
        pivot = _choose(table, alive, reorder)
        _fill_column(schur, panel, step, pivot)
        inverse = 1 / math.sqrt(table[_VARIANCE, pivot])
        low, high = table[_LOW, pivot] * inverse, table[_HIGH, pivot] * inverse
        walk[0, step], mean, _ = moments(low, high, table[_WIDTH, pivot] * inverse)
        walk[1, step] = mean
        column = panel[step]
        column[pivot] = table[_VARIANCE, pivot]
        for i in range(len(alive)):
            value = column[i] * inverse if alive[i] else 0.0
            column[i] = value
            table[_LOW, i] -= value * mean
            table[_HIGH, i] -= value * mean
            table[_VARIANCE, i] -= value * value
        for i in range(len(alive)):
            if alive[i] and (i == pivot or table[_VARIANCE, i] <= RANK_TOLERANCE):
                alive[i], rank_of[i] = False, 2 * step + (i != pivot)
                left -= 1
    return len(panel)


@compiled
def _compact(flat: Array, size: int, keep: Array) -> None:
    for i in range(len(keep)):
        source, target = flat[keep[i] * size :], flat[i * len(keep) :]
        for j in range(i + 1):
            target[j] = source[keep[j]]


def _first_table(matrix: Array, box: Box) -> Array:
    return np.vstack([box.stacked(), matrix.diagonal(), np.zeros(len(box))])


def reordered_cholesky(matrix: Array, box: Box, reorder: bool = True) -> Cholesky:
    """Factor `matrix`, which is overwritten. Its variances are at most about 1."""
    size = len(matrix)
    flat, members = matrix.reshape(-1), np.arange(size)
    table = _first_table(matrix, box)
    alive, ranks = np.ones(size, dtype=bool), np.zeros(size, dtype=np.int64)
    factor, walks, rank = np.zeros((size, size)), [], 0
    while alive.any():
        count = len(members)
        schur = flat[: count * count].reshape(count, count)
        panel, walk = np.empty((min(_PANEL, count), count)), np.empty((2, _PANEL))
        rank_of = np.full(count, -1)
        steps = factor_panel(schur, table, alive, panel, rank_of, walk, reorder)
        if not table[_VARIANCE].min() > -INDEFINITE_TOLERANCE:
            raise NotDefiniteError(table[_VARIANCE].min())
        factor[rank : rank + steps, members] = panel[:steps]
        ranks[members[rank_of >= 0]] = 2 * rank + rank_of[rank_of >= 0]
        walks.append(walk[:, :steps])
        rank += steps
        keep = np.flatnonzero(alive)
        if 0 < len(keep) < 0.85 * count:
            _compact(flat, count, keep)
            members, alive, count = members[keep], alive[keep], len(keep)
            table, panel = table.take(keep, axis=1), panel.take(keep, axis=1)
        if len(keep):
            schur = flat[: count * count].reshape(count, count)
            dsyrk(-1.0, panel[:steps].T, beta=1.0, c=schur.T, overwrite_c=True)
    order = np.argsort(ranks, kind="stable")
    for start in range(0, rank, _PANEL):
        factor[start : start + _PANEL] = factor[start : start + _PANEL].take(order, axis=1)
    log_masses, means = np.concatenate(walks, axis=1)
    upper_factor = factor if rank == size else factor[:rank].copy()
    return Cholesky(order, upper_factor, ranks[order] // 2, means, float(log_masses.sum()))


def rough_log_probability(matrix: Array, box: Box, steps: int = 12) -> float:
    """Univariate conditioning on the most constrained variables, the rest taken as independent."""
    size = len(matrix)
    table = _first_table(matrix, box)
    if not table[_VARIANCE].min() > 0:
        raise NotDefiniteError(table[_VARIANCE].min())
    alive, panel, walk = np.ones(size, dtype=bool), np.empty((steps, size)), np.empty((2, steps))
    steps = factor_panel(matrix, table, alive, panel, np.full(size, -1), walk, True)
    return float(walk[0, :steps].sum() + _log_independent(table, alive))


@compiled
def _log_independent(table: Array, alive: Array) -> float:
    total = 0.0
    for i in range(len(alive)):
        if alive[i]:
            inverse = 1 / math.sqrt(table[_VARIANCE, i])
            low, high = table[_LOW, i] * inverse, table[_HIGH, i] * inverse
            total += moments(low, high, table[_WIDTH, i] * inverse)[0] if min(-low, high) < 6 else 0
    return total
