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
def _solve(packed: Array, inverses: Array, values: Array) -> None:
    for i in range(len(values)):
        total, row = values[i], packed[i * (i + 1) // 2 :]
        for k in range(i):
            total -= row[k] * values[k]
        values[i] = total * inverses[i]
    _solve_transposed(packed, inverses, values)


@reducing
def regress_with_slopes(
    packed: Array, slopes: Array, counts: Array, size: int
) -> tuple[Array, Array]:
    """As `regress`, with derivatives: in the direction `slopes`, then in that of the identity.

    The first axis of both results is the value and the two derivatives.
    """
    weights, variances = np.zeros((3, len(packed), size)), np.empty((3, len(packed)))
    inverses, full, product = np.empty(size + 1), np.empty(size + 1), np.empty(size + 1)
    for g in range(len(packed)):
        count = counts[g]
        variances[0, g] = _factor_packed(packed[g], size, count, inverses)
        for k in range(count):
            weights[0, g, k] = packed[g, size * (size + 1) // 2 + k]
        _solve_transposed(packed[g], inverses, weights[0, g, :count])
        # With u = (-weights, 1), a change D moves the variance by u'Du and the weights by K^-1 Du.
        for k in range(size + 1):
            full[k] = -weights[0, g, k] if k < size else 1.0
        for i in range(size + 1):
            row, total = slopes[g, i * (i + 1) // 2 :], 0.0
            for k in range(i):
                total += row[k] * full[k]
                product[k] += row[k] * full[i]
            product[i] = total + row[i] * full[i]
        variances[1, g] = variances[2, g] = 0.0
        for k in range(size + 1):
            variances[1, g] += full[k] * product[k]
            variances[2, g] += full[k] * full[k]
        for k in range(count):
            weights[1, g, k], weights[2, g, k] = product[k], full[k]
        _solve(packed[g], inverses, weights[1, g, :count])
        _solve(packed[g], inverses, weights[2, g, :count])
    return weights, variances
