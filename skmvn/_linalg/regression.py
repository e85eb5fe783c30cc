"""Many small regressions at once: each variable on a few others.

A group's covariance is a lower triangle, packed row by row. Eight (`LANES`) groups are processed
at once with vector instructions. Their arrays are *interleaved*: entry k of the group in lane l is
at ``LANES * k + l``. In such arrays, `buffer` holds the covariances and then their Cholesky factor
L, and `inverses` holds the reciprocals of L's diagonal.
"""

import math

import numpy as np

from skmvn._core.jit import compiled, inlined
from skmvn._core.lanes import LANES, load, splat, store
from skmvn._core.typing import Array

#: A neighbour is left out when nearer ones explain all but this share of its variance.
_REDUNDANT = 1e-9


@inlined
def _row(i: int) -> int:
    """Where row i starts in the buffer."""
    return LANES * (i * (i + 1) // 2)


@compiled
def _interleave(rows: Array, first: int, buffer: Array) -> None:
    """Interleave the eight rows from `first` into `buffer`. Past the end, the last is repeated."""
    for lane in range(0, LANES, 4):
        last = len(rows) - 1
        a = rows[min(first + lane, last)]
        b = rows[min(first + lane + 1, last)]
        c = rows[min(first + lane + 2, last)]
        d = rows[min(first + lane + 3, last)]
        for k in range(len(a)):
            # Unsigned indices spare Numba's check for negative ones.
            at = np.uintp(LANES * k + lane)
            buffer[at] = a[k]
            buffer[at + np.uintp(1)] = b[k]
            buffer[at + np.uintp(2)] = c[k]
            buffer[at + np.uintp(3)] = d[k]


@compiled
def _separate(buffer: Array, first: int, rows: Array) -> None:
    """The inverse of `_interleave`: copy the lanes of `buffer` to the rows from `first`."""
    for lane in range(min(LANES, len(rows) - first)):
        row = rows[first + lane]
        for k in range(len(row)):
            row[k] = buffer[np.uintp(LANES * k + lane)]


@inlined
def _fill_below_diagonal(buffer: Array, size: int, j: int, inverses: Array) -> None:
    """Compute column j of L below its diagonal."""
    row_j = _row(j)
    column = LANES * j
    inverse = load(inverses, column)
    for i in range(j + 1, size, 4):
        # Four rows share each load of row j. Past the end, the last row is repeated.
        row_a = _row(i)
        row_b = _row(min(i + 1, size - 1))
        row_c = _row(min(i + 2, size - 1))
        row_d = _row(min(i + 3, size - 1))
        a = load(buffer, row_a + column)
        b = load(buffer, row_b + column)
        c = load(buffer, row_c + column)
        d = load(buffer, row_d + column)
        for k in range(0, column, LANES):
            x = load(buffer, row_j + k)
            a = a - x * load(buffer, row_a + k)
            b = b - x * load(buffer, row_b + k)
            c = c - x * load(buffer, row_c + k)
            d = d - x * load(buffer, row_d + k)
        store(buffer, row_a + column, a * inverse)
        store(buffer, row_b + column, b * inverse)
        store(buffer, row_c + column, c * inverse)
        store(buffer, row_d + column, d * inverse)


@compiled
def _factor(buffer: Array, size: int, counts: Array, first: int, inverses: Array) -> None:
    """Overwrite `buffer` with L, but with the conditional variances on the diagonal.

    A variable that is redundant, or not among its group's first `counts`, gets 0 in `inverses`,
    which removes it from the regression.
    """
    for j in range(size):
        row_j = _row(j)
        column = LANES * j
        variances = load(buffer, row_j + column)
        store(inverses, column, variances)  # The marginal variances, for the test of redundancy.
        for k in range(0, column, LANES):
            variances = variances - load(buffer, row_j + k) * load(buffer, row_j + k)
        store(buffer, row_j + column, variances)
        for lane in range(LANES):
            variance = buffer[row_j + column + lane]
            is_used = j < counts[min(first + lane, len(counts) - 1)]
            is_used &= variance > _REDUNDANT * inverses[column + lane]
            inverses[column + lane] = 1 / math.sqrt(variance) if is_used else 0.0
        _fill_below_diagonal(buffer, size, j, inverses)


@compiled
def _solve(buffer: Array, inverses: Array, values: Array, size: int) -> None:
    """Overwrite the interleaved `values` with L^-1 values."""
    for i in range(size):
        total = load(values, LANES * i)
        for k in range(0, LANES * i, LANES):
            total = total - load(buffer, _row(i) + k) * load(values, k)
        store(values, LANES * i, total * load(inverses, LANES * i))


@compiled
def _solve_transposed(buffer: Array, inverses: Array, values: Array, size: int) -> None:
    """Overwrite the interleaved `values` with L^-T values."""
    for i in range(size - 1, -1, -1):
        value = load(values, LANES * i) * load(inverses, LANES * i)
        store(values, LANES * i, value)
        for k in range(0, LANES * i, LANES):
            store(values, k, load(values, k) - value * load(buffer, _row(i) + k))


@compiled
def regress(packed: Array, counts: Array, size: int) -> tuple[Array, Array]:
    """Weights and residual variance of each group's last member on its first ``counts[g]``.

    `packed` holds triangles of ``size + 1`` rows. The results have the shapes (n_groups, size) and
    (n_groups,).
    """
    weights = np.empty((len(packed), size))
    variances = np.empty((len(packed), 1))
    buffer = np.empty(_row(size + 1))
    inverses = np.empty(LANES * (size + 1))
    for first in range(0, len(packed), LANES):
        _interleave(packed, first, buffer)
        _factor(buffer, size + 1, counts, first, inverses)
        _solve_transposed(buffer, inverses, buffer[_row(size) :], size)
        _separate(buffer[_row(size) :], first, weights)
        _separate(buffer[-LANES:], first, variances)
    return weights, variances[:, 0].copy()


@compiled
def innovations(packed: Array, values: Array) -> Array:
    """L^-1 times each group's values, of shape (n_groups, size): the values whitened in order."""
    size = values.shape[1]
    whitened = np.empty(values.shape)
    counts = np.full(1, size)
    buffer = np.empty(_row(size))
    inverses = np.empty(LANES * size)
    interleaved = np.empty(LANES * size)
    for first in range(0, len(packed), LANES):
        _interleave(packed, first, buffer)
        _interleave(values, first, interleaved)
        _factor(buffer, size, counts, first, inverses)
        _solve(buffer, inverses, interleaved, size)
        _separate(interleaved, first, whitened)
    return whitened


@compiled
def regress_adjoint(packed: Array, counts: Array, whitener: Array, by_whitener: Array) -> Array:
    """Turn derivatives by rows of the inverse factor into derivatives by `packed`, in place.

    `whitener` and `by_whitener` have shape (n_groups, size). A row a = (-weights, 1) / std moves by
    -(a' D a) a / 2 - K^-1 D a under a change D of the covariance, with K that of the neighbours.
    So, for a derivative g by a, the result moves by b' D a, where b = -(g' a) a / 2 - K^-1 g.
    """
    size = whitener.shape[1]
    buffer = np.empty(_row(size))
    inverses = np.empty(LANES * size)
    a = np.empty(LANES * size)
    b = np.empty(LANES * size)  # It holds g, then K^-1 g, and then b.
    for first in range(0, len(packed), LANES):
        _interleave(packed, first, buffer)
        _interleave(whitener, first, a)
        _interleave(by_whitener, first, b)
        _factor(buffer, size - 1, counts, first, inverses)
        g_dot_a = splat(0.0)
        for k in range(0, LANES * size, LANES):
            g_dot_a = g_dot_a + load(b, k) * load(a, k)
        _solve(buffer, inverses, b, size - 1)
        _solve_transposed(buffer, inverses, b, size - 1)
        b[-LANES:] = 0.0
        for k in range(0, LANES * size, LANES):
            store(b, k, splat(-0.5) * g_dot_a * load(a, k) - load(b, k))
        # A packed entry off the diagonal stands for two entries of D.
        for i in range(size):
            a_i = load(a, LANES * i)
            b_i = load(b, LANES * i)
            for k in range(0, LANES * i, LANES):
                store(buffer, _row(i) + k, b_i * load(a, k) + a_i * load(b, k))
            store(buffer, _row(i) + LANES * i, a_i * b_i)
        _separate(buffer, first, packed)
    return packed


def packed_diagonal(size: int) -> Array:
    """Where the diagonal lies in a packed lower triangle."""
    return np.cumsum(np.arange(1, size + 1)) - 1
