"""Cholesky factorisation with univariate reordering, for matrices that may be singular.

At each step the next variable is the one least likely to meet its limits, given the earlier ones
at their truncated means (Genz and Bretz 2009, section 4.1.3). A variable whose conditional variance
falls to rounding error is *dependent*: it gets no column of its own, and is placed right after the
pivot that determined it.

The columns are computed in panels. After each panel, BLAS updates the Schur complement.

Throughout, `table` has shape (5, size), with the rows below, and `alive` marks the variables that
have not yet been placed.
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

#: A conditional variance below this, for a marginal variance of 1, is rounding error.
RANK_TOLERANCE = 1e-13
#: A conditional variance below minus this is not rounding error: the matrix is indefinite.
INDEFINITE_TOLERANCE = 1e-7
#: The columns between two updates of the Schur complement.
_PANEL = 64
# A tiny pivot taken before large ones would amplify rounding error until the rest is noise. So a
# pivot's variance must reach `_SMALL_PIVOT`, or `_PIVOT_RATIO` times the largest that remains.
_SMALL_PIVOT = 1e-4
_PIVOT_RATIO = 0.1
#: The rows of `table`: the limits minus the conditional mean, their width, the conditional
#: variance, and scratch space for the distance to the nearer limit in standard deviations.
_LOW, _HIGH, _WIDTH, _VARIANCE, _MARGIN = range(5)


@dataclass(frozen=True)
class Cholesky:
    """A reordered factor, with the conditioning approximation that chose its order."""

    order: Array
    #: L.T, of shape (rank, size).
    upper_factor: Array
    #: The last column that each row of L uses.
    last_column: Array
    #: The truncated means of the independent normals, of shape (rank,).
    means: Array
    #: The sum of the log masses of the pivots' intervals.
    log_probability: float


@compiled
def _standardised_moments(table: Array, i: int, inverse_std: float) -> tuple[float, float, float]:
    """Log mass, mean and variance of a standard normal within the scaled limits of variable i."""
    low = table[_LOW, i] * inverse_std
    high = table[_HIGH, i] * inverse_std
    return moments(low, high, table[_WIDTH, i] * inverse_std)


@compiled
def _choose_pivot(table: Array, alive: Array, reorder: bool) -> int:
    """Among the variables with enough variance, the least likely; without `reorder`, the first."""
    variance = table[_VARIANCE]
    margin = table[_MARGIN]
    largest = 0.0
    for i in range(len(alive)):
        if alive[i] and variance[i] > largest:
            largest = variance[i]
    least_variance = min(_SMALL_PIVOT, _PIVOT_RATIO * largest)
    # Without branches, so that the loop vectorises.
    for i in range(len(alive)):
        nearest = min(table[_HIGH, i], -table[_LOW, i], 1e150) / math.sqrt(abs(variance[i]))
        margin[i] = nearest if alive[i] & (variance[i] >= least_variance) else math.inf
    tightest = 0
    for i in range(len(alive)):
        if margin[i] < margin[tightest]:
            tightest = i
        if not reorder and margin[i] < math.inf:
            return i
    # Only a variable with two limits can be less likely than `tightest`. The second limit at most
    # doubles the chance of falling outside, so the exact mass is needed only for close margins.
    cutoff = max(margin[tightest], 0.0) + 0.7
    best = tightest
    least_log_mass = math.inf
    for i in range(len(alive)):
        if i == tightest or (margin[i] < min(cutoff, 9.0) and table[_WIDTH, i] < math.inf):
            log_mass = _standardised_moments(table, i, 1 / math.sqrt(variance[i]))[0]
            if log_mass < least_log_mass:
                best = i
                least_log_mass = log_mass
    return best


@compiled
def _fill_column(schur: Array, panel: Array, step: int, pivot: int) -> None:
    """Set ``panel[step]`` to the covariances with `pivot`, given the panel's earlier pivots."""
    column = panel[step]
    for i in range(len(column)):
        column[i] = schur[pivot, i] if i <= pivot else schur[i, pivot]
    for k in range(step):
        earlier = panel[k]
        weight = panel[k, pivot]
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
    """Compute up to ``len(panel)`` columns of the factor, and return how many.

    Only the lower triangle of `schur` is read. `table` and `alive` are updated, and these filled:

    - `panel`, of shape (n_steps, size), with one column of the factor in each row;
    - `rank_of`, with a sort key for each variable placed: twice its step, plus 1 if dependent;
    - `walk`, of shape (2, n_steps), with each pivot's log mass and truncated mean.
    """
    n_alive = 0
    for i in range(len(alive)):
        if alive[i]:
            n_alive += 1
    for step in range(len(panel)):
        if n_alive == 0:
            return step
        pivot = _choose_pivot(table, alive, reorder)
        _fill_column(schur, panel, step, pivot)
        inverse_std = 1 / math.sqrt(table[_VARIANCE, pivot])
        log_mass, mean, _ = _standardised_moments(table, pivot, inverse_std)
        walk[0, step] = log_mass
        walk[1, step] = mean
        column = panel[step]
        column[pivot] = table[_VARIANCE, pivot]
        for i in range(len(alive)):
            value = column[i] * inverse_std if alive[i] else 0.0
            column[i] = value
            table[_LOW, i] -= value * mean
            table[_HIGH, i] -= value * mean
            table[_VARIANCE, i] -= value * value
        for i in range(len(alive)):
            if alive[i] and (i == pivot or table[_VARIANCE, i] <= RANK_TOLERANCE):
                alive[i] = False
                rank_of[i] = 2 * step if i == pivot else 2 * step + 1
                n_alive -= 1
    return len(panel)


@compiled
def _compact(flat: Array, size: int, keep: Array) -> None:
    """Shrink a flattened (size, size) lower triangle, in place, to the rows and columns `keep`."""
    for i in range(len(keep)):
        source = flat[keep[i] * size :]
        target = flat[i * len(keep) :]
        for j in range(i + 1):
            target[j] = source[keep[j]]


def _initial_table(matrix: Array, box: Box) -> Array:
    return np.vstack([box.stacked(), matrix.diagonal(), np.zeros(len(box))])


def _leading_square(flat: Array, size: int) -> Array:
    return flat[: size * size].reshape(size, size)


def reordered_cholesky(matrix: Array, box: Box, reorder: bool = True) -> Cholesky:
    """Factor `matrix`, which is overwritten. Its variances are at most about 1."""
    size = len(matrix)
    flat = matrix.reshape(-1)
    members = np.arange(size)  # The variables that the Schur complement in `flat` still holds.
    table = _initial_table(matrix, box)
    alive = np.ones(size, dtype=bool)
    sort_keys = np.zeros(size, dtype=np.int64)
    factor = np.zeros((size, size))
    walks = []
    rank = 0
    while alive.any():
        count = len(members)
        panel = np.empty((min(_PANEL, count), count))
        walk = np.empty((2, _PANEL))
        keys = np.full(count, -1)
        steps = factor_panel(_leading_square(flat, count), table, alive, panel, keys, walk, reorder)
        if not table[_VARIANCE].min() > -INDEFINITE_TOLERANCE:
            raise NotDefiniteError(table[_VARIANCE].min())
        factor[rank : rank + steps, members] = panel[:steps]
        sort_keys[members[keys >= 0]] = 2 * rank + keys[keys >= 0]
        walks.append(walk[:, :steps])
        rank += steps
        keep = np.flatnonzero(alive)
        # Dropping the placed variables costs a copy, so it waits until they are 15% of the rest.
        if 0 < len(keep) < 0.85 * count:
            _compact(flat, count, keep)
            members = members[keep]
            alive = alive[keep]
            table = table.take(keep, axis=1)
            panel = panel.take(keep, axis=1)
        if len(keep):
            schur = _leading_square(flat, len(members))
            dsyrk(-1.0, panel[:steps].T, beta=1.0, c=schur.T, overwrite_c=True)
    return _in_pivot_order(factor, sort_keys, np.concatenate(walks, axis=1))


def _in_pivot_order(factor: Array, sort_keys: Array, walk: Array) -> Cholesky:
    """Sort the columns of `factor` in place, and assemble the result."""
    log_masses, means = walk
    rank = len(means)
    order = np.argsort(sort_keys, kind="stable")
    for start in range(0, rank, _PANEL):
        factor[start : start + _PANEL] = factor[start : start + _PANEL].take(order, axis=1)
    upper_factor = factor if rank == len(factor) else factor[:rank].copy()
    return Cholesky(order, upper_factor, sort_keys[order] // 2, means, float(log_masses.sum()))


def rough_log_probability(matrix: Array, box: Box, steps: int = 12) -> float:
    """Univariate conditioning on the most constrained variables, the rest taken as independent."""
    size = len(matrix)
    table = _initial_table(matrix, box)
    if not table[_VARIANCE].min() > 0:
        raise NotDefiniteError(table[_VARIANCE].min())
    alive = np.ones(size, dtype=bool)
    panel = np.empty((steps, size))
    walk = np.empty((2, steps))
    steps = factor_panel(matrix, table, alive, panel, np.full(size, -1), walk, True)
    return float(walk[0, :steps].sum() + _log_independent(table, alive))


@compiled
def _log_independent(table: Array, alive: Array) -> float:
    """The sum of the log masses of the remaining variables that have a limit within 6 std."""
    total = 0.0
    for i in range(len(alive)):
        if alive[i]:
            inverse_std = 1 / math.sqrt(table[_VARIANCE, i])
            low = table[_LOW, i] * inverse_std
            high = table[_HIGH, i] * inverse_std
            if min(-low, high) < 6:
                total += moments(low, high, table[_WIDTH, i] * inverse_std)[0]
    return total
