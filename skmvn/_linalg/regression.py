"""Many small regressions at once: each variable on a few others.

A group's covariance is a lower triangle, packed row by row. Eight groups are worked side by side,
in a buffer that holds each entry's eight values together.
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
    """Copy eight rows in; past the last one, that again."""
    for lane in range(0, LANES, 4):
        last = len(rows) - 1
        a, b = rows[min(first + lane, last)], rows[min(first + lane + 1, last)]
        c, d = rows[min(first + lane + 2, last)], rows[min(first + lane + 3, last)]
        for k in range(len(a)):
            at = np.uintp(LANES * k + lane)
            buffer[at], buffer[at + np.uintp(1)] = a[k], b[k]
            buffer[at + np.uintp(2)], buffer[at + np.uintp(3)] = c[k], d[k]


@compiled
def _separate(buffer: Array, first: int, rows: Array) -> None:
    for lane in range(min(LANES, len(rows) - first)):
        row = rows[first + lane]
        for k in range(len(row)):
            row[k] = buffer[np.uintp(LANES * k + lane)]


@compiled
def _factor(buffer: Array, size: int, counts: Array, first: int, inverses: Array) -> None:
    """Cholesky's factor in place, with the conditional variances on its diagonal.

    A row that is redundant, or not among a group's first `counts`, gets an inverse deviation of 0.
    """
    for j in range(size):
        own, column = _row(j), LANES * j
        left = load(buffer, own + column)
        store(inverses, column, left)
        for k in range(0, column, LANES):
            left = left - load(buffer, own + k) * load(buffer, own + k)
        store(buffer, own + column, left)
        for lane in range(LANES):
            variance = buffer[own + column + lane]
            is_used = j < counts[min(first + lane, len(counts) - 1)]
            is_used &= variance > _REDUNDANT * inverses[column + lane]
            inverses[column + lane] = 1 / math.sqrt(variance) if is_used else 0.0
        inverse = load(inverses, column)
        for i in range(j + 1, size, 4):
            # Four rows share each load of row j. Past the end, the last row is done twice.
            p, q = _row(i), _row(min(i + 1, size - 1))
            r, s = _row(min(i + 2, size - 1)), _row(min(i + 3, size - 1))
            a, b = load(buffer, p + column), load(buffer, q + column)
            c, d = load(buffer, r + column), load(buffer, s + column)
            for k in range(0, column, LANES):
                x = load(buffer, own + k)
                a, b = a - x * load(buffer, p + k), b - x * load(buffer, q + k)
                c, d = c - x * load(buffer, r + k), d - x * load(buffer, s + k)
            store(buffer, p + column, a * inverse)
            store(buffer, q + column, b * inverse)
            store(buffer, r + column, c * inverse)
            store(buffer, s + column, d * inverse)


@compiled
def _solve(buffer: Array, inverses: Array, values: Array, size: int) -> None:
    for i in range(size):
        total = load(values, LANES * i)
        for k in range(0, LANES * i, LANES):
            total = total - load(buffer, _row(i) + k) * load(values, k)
        store(values, LANES * i, total * load(inverses, LANES * i))


@compiled
def _solve_transposed(buffer: Array, inverses: Array, values: Array, size: int) -> None:
    for i in range(size - 1, -1, -1):
        value = load(values, LANES * i) * load(inverses, LANES * i)
        store(values, LANES * i, value)
        for k in range(0, LANES * i, LANES):
            store(values, k, load(values, k) - value * load(buffer, _row(i) + k))


@compiled
def regress(packed: Array, counts: Array, size: int) -> tuple[Array, Array]:
    """Weights and residual variance of each group's last member on its first ``counts[g]``.

    `packed` holds triangles of ``size + 1`` rows.
    """
    weights, variances = np.empty((len(packed), size)), np.empty((len(packed), 1))
    buffer, inverses = np.empty(_row(size + 1)), np.empty(LANES * (size + 1))
    for first in range(0, len(packed), LANES):
        _interleave(packed, first, buffer)
        _factor(buffer, size + 1, counts, first, inverses)
        _solve_transposed(buffer, inverses, buffer[_row(size) :], size)
        _separate(buffer[_row(size) :], first, weights)
        _separate(buffer[-LANES:], first, variances)
    return weights, variances[:, 0].copy()


@compiled
def innovations(packed: Array, values: Array) -> Array:
    """Each group's values, whitened in their order."""
    out, size = np.empty(values.shape), values.shape[1]
    buffer, counts = np.empty(_row(size)), np.full(1, size)
    inverses, own = np.empty(LANES * size), np.empty(LANES * size)
    for first in range(0, len(packed), LANES):
        _interleave(packed, first, buffer)
        _interleave(values, first, own)
        _factor(buffer, size, counts, first, inverses)
        _solve(buffer, inverses, own, size)
        _separate(own, first, out)
    return out


@compiled
def regress_adjoint(packed: Array, counts: Array, whitener: Array, by_whitener: Array) -> Array:
    """Turn derivatives in rows of the inverse factor into derivatives in `packed`, in place.

    A row a = (-weights, 1) / deviation moves by -(a' D a) a / 2 - K^-1 D a under a change D,
    with K the neighbours' covariance.
    """
    size = whitener.shape[1]
    buffer, inverses = np.empty(_row(size)), np.empty(LANES * size)
    row, other = np.empty(LANES * size), np.empty(LANES * size)
    for first in range(0, len(packed), LANES):
        _interleave(packed, first, buffer)
        _interleave(whitener, first, row)
        _interleave(by_whitener, first, other)
        _factor(buffer, size - 1, counts, first, inverses)
        along = splat(0.0)
        for k in range(0, LANES * size, LANES):
            along = along + load(other, k) * load(row, k)
        _solve(buffer, inverses, other, size - 1)
        _solve_transposed(buffer, inverses, other, size - 1)
        other[-LANES:] = 0.0
        for k in range(0, LANES * size, LANES):
            store(other, k, splat(-0.5) * along * load(row, k) - load(other, k))
        for i in range(size):
            a, b = load(row, LANES * i), load(other, LANES * i)
            for k in range(0, LANES * i, LANES):
                store(buffer, _row(i) + k, b * load(row, k) + a * load(other, k))
            store(buffer, _row(i) + LANES * i, a * b)
        _separate(buffer, first, packed)
    return packed


def packed_diagonal(size: int) -> Array:
    """Where the diagonal lies in a packed lower triangle."""
    return np.cumsum(np.arange(1, size + 1)) - 1
