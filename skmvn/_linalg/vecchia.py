"""Vecchia's (1988) factor: each variable is regressed on a few earlier ones."""

import copy
from dataclasses import replace

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.factor import Factor, NotDefiniteError, SparseRows, to_single
from skmvn._linalg.neighbours import earlier_neighbours
from skmvn._linalg.regression import regress
from skmvn._linalg.sources import Covariance

#: An index and a weight in both precisions, for this factor and the coarser one beside it.
BYTES_PER_NEIGHBOUR = 36
#: The rows in a block of the sweep.
_BLOCK = 256


@compiled
def substitute(
    starts: Array, indices: Array, values: Array, state: Array, first: int, stop: int
) -> None:
    """Forward substitution with I - B, in place, in the rows ``first:stop`` of `state`.

    B is strictly lower triangular, in compressed sparse rows. `state` has shape (size, n_samples).
    """
    for i in range(first, stop):
        row = state[i]
        if len(row) == 1:
            # For a single sample, the sum stays in a register.
            total = row[0]
            for k in range(starts[i], starts[i + 1]):
                total += values[k] * state[indices[k], 0]
            row[0] = total
            continue
        for k in range(starts[i], starts[i + 1]):
            other = state[indices[k]]
            value = values[k]
            for s in range(len(row)):
                row[s] += value * other[s]


@compiled
def substitute_back(
    starts: Array, indices: Array, values: Array, vectors: Array, first: int, stop: int
) -> None:
    """Back substitution with (I - B)', in place, for the rows ``first:stop`` of B.

    B is as in `substitute`. `vectors` has shape (n_samples, size).
    """
    for vector in vectors:
        for i in range(stop - 1, first - 1, -1):
            value = vector[i]
            for k in range(starts[i], starts[i + 1]):
                vector[indices[k]] += values[k] * value


def _regress_on_neighbours(
    cov: Covariance, neighbours: Array, counts: Array
) -> tuple[Array, Array]:
    """Each variable's weights on its first `counts` neighbours, and its conditional variance."""
    size, width = neighbours.shape
    index = np.arange(size)
    weights = np.empty((size, width))
    variances = np.empty(size)
    for part in chunks(size, max(2**18 // width**2, 1)):
        packed = cov.packed_blocks(np.column_stack([neighbours[part], index[part]]))
        weights[part], variances[part] = regress(packed, counts[part], width)
    if not variances.min() > -1e-5:
        raise NotDefiniteError(variances.min())
    return weights, variances


class VecchiaFactor(Factor):
    """L = (I - B)^-1 D, with B the sparse weights and D the conditional standard deviations."""

    holds_variables = True

    def __init__(self, cov: Covariance, order: Array, n_neighbours: int) -> None:
        self.order = order
        self.rank = len(order)
        width = max(min(n_neighbours, self.rank - 1), 1)
        self.is_exact = width >= self.rank - 1
        ordered = cov.take(order)
        index = np.arange(self.rank)
        neighbours = earlier_neighbours(ordered, width)
        counts = np.minimum(index, width)
        weights, variances = _regress_on_neighbours(ordered, neighbours, counts)
        is_used = np.arange(width) < counts[:, None]
        # Below the rank tolerance a variance is rounding error, of either sign.
        slope = np.sqrt(np.maximum(variances, RANK_TOLERANCE))
        starts = np.r_[0, np.cumsum(counts)]
        self.rows = SparseRows(starts, neighbours[is_used], weights[is_used], slope, index)
        # B for `apply` and its transpose, which stay in float64 even in a single-precision copy.
        self._links = (starts, self.rows.indices, self.rows.values)
        self.edges = np.r_[np.arange(0, self.rank, _BLOCK), self.rank]
        # A gathered row costs about as much as six in a GEMM.
        self.flops = 12.0 * starts[-1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._links) + self.rows.slope.nbytes

    def far_effect(self, block: int, state: Array) -> None:
        return None

    def apply(self, normals: Array) -> Array:
        state = np.multiply(normals, self.rows.slope[:, None], order="C")
        substitute(*self._links, state, 0, self.rank)
        return state

    def apply_transpose(self, values: Array) -> Array:
        vectors = np.array(values.T, order="C", dtype=np.float64)
        substitute_back(*self._links, vectors, 0, self.rank)
        return vectors.T * self.rows.slope[:, None]

    def single_precision(self) -> Factor:
        single = copy.copy(self)
        single.rows = replace(self.rows, values=to_single(self.rows.values))
        return single
