"""Products with a sparse matrix whose row i holds ``coefficients[i]`` at ``groups[i]``.

Each works on 512 columns of the dense matrix at a time, which stay in the cache.
"""

import numpy as np

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array


@compiled
def combine_rows(coefficients: Array, groups: Array, matrix: Array) -> Array:
    """Row i is the sum over k of ``coefficients[i, k] * matrix[groups[i, k]]``."""
    out, width = np.zeros((len(groups), matrix.shape[1])), groups.shape[1]
    for start in range(0, matrix.shape[1], 512):
        for i in range(len(groups)):
            row, c = out[i, start : start + 512], coefficients[i]
            for k in range(0, width - 2, 3):
                u, v = matrix[groups[i, k], start:], matrix[groups[i, k + 1], start:]
                w, cu, cv, cw = matrix[groups[i, k + 2], start:], c[k], c[k + 1], c[k + 2]
                for j in range(len(row)):
                    row[j] += cu * u[j] + cv * v[j] + cw * w[j]
            for k in range(width - width % 3, width):
                u, cu = matrix[groups[i, k], start:], c[k]
                for j in range(len(row)):
                    row[j] += cu * u[j]
    return out


@reducing
def row_products(first: Array, groups: Array, matrix: Array) -> Array:
    """Entry (i, k) is ``first[i] @ matrix[groups[i, k]]``."""
    out = np.zeros(groups.shape)
    for start in range(0, matrix.shape[1], 512):
        for i in range(len(groups)):
            row = first[i, start : start + 512]
            for k in range(groups.shape[1]):
                other, total = matrix[groups[i, k], start:], 0.0
                for j in range(len(row)):
                    total += row[j] * other[j]
                out[i, k] += total
    return out


@compiled
def scatter_rows(coefficients: Array, groups: Array, matrix: Array, size: int) -> Array:
    """The transpose of `combine_rows`, onto `size` rows."""
    out = np.zeros((size, matrix.shape[1]))
    for start in range(0, matrix.shape[1], 512):
        for i in range(len(groups)):
            row = matrix[i, start : start + 512]
            for k in range(groups.shape[1]):
                target, weight = out[groups[i, k], start:], coefficients[i, k]
                for j in range(len(row)):
                    target[j] += weight * row[j]
    return out
