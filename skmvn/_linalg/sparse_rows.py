"""Products with a sparse matrix whose row i holds ``coefficients[i]`` at ``groups[i]``."""

import numpy as np

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array

#: The columns of the dense matrix that are processed at a time, so that they stay in the cache.
_STRIP = 512


@compiled
def combine_rows(coefficients: Array, groups: Array, matrix: Array) -> Array:
    """Row i is the sum over k of ``coefficients[i, k] * matrix[groups[i, k]]``."""
    out = np.zeros((len(groups), matrix.shape[1]))
    width = groups.shape[1]
    for start in range(0, matrix.shape[1], _STRIP):
        for i in range(len(groups)):
            row = out[i, start : start + _STRIP]
            weights = coefficients[i]
            # Three terms at a time, for fewer passes over `row`; then the terms left over.
            for k in range(0, width - 2, 3):
                u = matrix[groups[i, k], start:]
                v = matrix[groups[i, k + 1], start:]
                w = matrix[groups[i, k + 2], start:]
                u_weight = weights[k]
                v_weight = weights[k + 1]
                w_weight = weights[k + 2]
                for j in range(len(row)):
                    row[j] += u_weight * u[j] + v_weight * v[j] + w_weight * w[j]
            for k in range(width - width % 3, width):
                u = matrix[groups[i, k], start:]
                u_weight = weights[k]
                for j in range(len(row)):
                    row[j] += u_weight * u[j]
    return out


@reducing
def row_products(first: Array, groups: Array, matrix: Array) -> Array:
    """Entry (i, k) is ``first[i] @ matrix[groups[i, k]]``."""
    out = np.zeros(groups.shape)
    for start in range(0, matrix.shape[1], _STRIP):
        for i in range(len(groups)):
            row = first[i, start : start + _STRIP]
            for k in range(groups.shape[1]):
                other = matrix[groups[i, k], start:]
                total = 0.0
                for j in range(len(row)):
                    total += row[j] * other[j]
                out[i, k] += total
    return out


@compiled
def scatter_rows(coefficients: Array, groups: Array, matrix: Array, size: int) -> Array:
    """The transpose of `combine_rows`, onto `size` rows."""
    out = np.zeros((size, matrix.shape[1]))
    for start in range(0, matrix.shape[1], _STRIP):
        for i in range(len(groups)):
            row = matrix[i, start : start + _STRIP]
            for k in range(groups.shape[1]):
                target = out[groups[i, k], start:]
                weight = coefficients[i, k]
                for j in range(len(row)):
                    target[j] += weight * row[j]
    return out
