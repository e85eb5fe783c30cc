"""Many small regressions at once: each variable on a few others."""

import math

import numpy as np

from skmvn._core.jit import reducing
from skmvn._core.typing import Array

#: A neighbour is left out when nearer ones explain all but this share of its variance.
_REDUNDANT = 1e-9


@reducing
def _factor_packed(packed: Array, size: int, count: int, inverses: Array) -> float:
    """Cholesky in place of the first `count` rows and the last; return the last one's variance."""
    left = 0.0
    for step in range(count + 1):
        i = step if step < count else size
        row = packed[i * (i + 1) // 2 :]
        left = row[i]
        for j in range(step):
            other, total = packed[j * (j + 1) // 2 :], row[j]
            for k in range(j):
                total -= row[k] * other[k]
            row[j] = total * inverses[j]
            left -= row[j] * row[j]
        inverses[step] = 1 / math.sqrt(left) if left > _REDUNDANT * row[i] else 0.0
    return left


@reducing
def _solve_transposed(packed: Array, inverses: Array, values: Array) -> None:
    for i in range(len(values) - 1, -1, -1):
        value, row = values[i] * inverses[i], packed[i * (i + 1) // 2 :]
        values[i] = value
        for k in range(i):
            values[k] -= value * row[k]


@reducing
def regress(packed: Array, counts: Array, size: int) -> tuple[Array, Array]:
    """Weights and residual variance of each group's last member on its first ``counts[g]``.

    `packed` holds lower triangles of ``size + 1`` rows, and is overwritten.
    """
    weights, variances = np.zeros((len(packed), size)), np.empty(len(packed))
    inverses = np.empty(size + 1)
    for g in range(len(packed)):
        variances[g] = _factor_packed(packed[g], size, counts[g], inverses)
        for k in range(counts[g]):
            weights[g, k] = packed[g, size * (size + 1) // 2 + k]
        _solve_transposed(packed[g], inverses, weights[g, : counts[g]])
    return weights, variances


@reducing
def innovations(packed: Array, values: Array) -> Array:
    """Each group's values, whitened in their order. `packed` is overwritten."""
    out, size = values.copy(), values.shape[1]
    inverses = np.empty(size)
    for g in range(len(packed)):
        _factor_packed(packed[g], size - 1, size - 1, inverses)
        _solve_lower(packed[g], inverses, out[g])
    return out


@reducing
def _solve_lower(packed: Array, inverses: Array, values: Array) -> None:
    for i in range(len(values)):
        total, row = values[i], packed[i * (i + 1) // 2 :]
        for k in range(i):
            total -= row[k] * values[k]
        values[i] = total * inverses[i]


@reducing
def regress_adjoint(packed: Array, counts: Array, whitener: Array, by_whitener: Array) -> Array:
    """Turn derivatives in rows of the inverse factor into derivatives in `packed`, in place.

    A row a = (-weights, 1) / deviation moves by -(a' D a) a / 2 - K^-1 D a under a change D,
    with K the neighbours' covariance.
    """
    size = whitener.shape[1] - 1
    inverses, other = np.empty(size + 1), np.empty(size + 1)
    for g in range(len(packed)):
        row, count, along = whitener[g], counts[g], 0.0
        _factor_packed(packed[g], size, count, inverses)
        for k in range(size + 1):
            other[k] = by_whitener[g, k] if k < count else 0.0
            along += by_whitener[g, k] * row[k]
        _solve_lower(packed[g], inverses, other[:count])
        _solve_transposed(packed[g], inverses, other[:count])
        for k in range(size + 1):
            other[k] += 0.5 * along * row[k]
        for i in range(size + 1):
            out = packed[g, i * (i + 1) // 2 :]
            for k in range(i):
                out[k] = -(other[i] * row[k] + other[k] * row[i])
            out[i] = -other[i] * row[i]
    return packed


def packed_diagonal(size: int) -> Array:
    """Where the diagonal lies in a packed lower triangle."""
    return np.cumsum(np.arange(1, size + 1)) - 1
