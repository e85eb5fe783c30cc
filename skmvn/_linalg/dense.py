"""The dense Cholesky factor."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dpotrf

from skmvn._core.checks import check_memory
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import Cholesky, reordered_cholesky
from skmvn._linalg.factor import Factor, to_single, triangular_rows
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box

#: The columns in a block of the sweep.
_BLOCK = 48
#: The matrix, its factor, and half of it again in float32.
BYTES_PER_ENTRY = 18


class DenseFactor(Factor):
    """A Cholesky factor held as strips of rows, each only as wide as it needs to be."""

    def __init__(self, cholesky: Cholesky) -> None:
        upper = cholesky.upper_factor
        last_columns = cholesky.last_column
        self.order = cholesky.order
        self.rank = len(upper)
        self._upper = upper
        self._own = last_columns
        self._first_columns = np.arange(0, self.rank, _BLOCK)
        self.edges = np.r_[np.searchsorted(last_columns, self._first_columns), len(last_columns)]
        spans = list(zip(self._first_columns, self.edges[:-1], self.edges[1:], strict=True))
        # A strip is the part of a block's rows to the left of its diagonal block, transposed.
        self._strips = [upper[:first, start:stop] for first, start, stop in spans]
        blocks = [upper[first : first + _BLOCK, start:stop].T for first, start, stop in spans]
        self.rows = triangular_rows(blocks, self._first_columns, last_columns)
        self.flops = 2.0 * last_columns.sum()

    @property
    def nbytes(self) -> int:
        return self._upper.nbytes

    def far_effect(self, block: int, state: Array) -> Array | None:
        strip = self._strips[block]
        return strip.T @ state[: len(strip)] if block else None

    def apply(self, normals: Array) -> Array:
        out = np.empty((self.size, normals.shape[1]))
        for part in chunks(self.size, 256):
            n_columns = self._own[part.stop - 1] + 1
            np.matmul(self._upper[:n_columns, part].T, normals[:n_columns], out=out[part])
        return out

    def apply_transpose(self, values: Array) -> Array:
        out = np.empty((self.rank, values.shape[1]))
        for part in chunks(self.rank, 256):
            np.matmul(self._upper[part, part.start :], values[part.start :], out=out[part])
        return out

    def single_precision(self) -> Factor:
        single = copy.copy(self)
        single._strips = [to_single(strip) for strip in self._strips]
        single.rows = replace(self.rows, values=to_single(self.rows.values))
        return single


def dense_factor(cov: Covariance, box: Box, reorder: bool, max_memory: float) -> DenseFactor:
    """Form the matrix and factor it."""
    work = f"A dense factor of {cov.size:,} variables"
    check_memory(BYTES_PER_ENTRY * cov.size**2, max_memory, work, "Use engine='vecchia' or 'tlr'")
    return DenseFactor(reordered_cholesky(cov.toarray(), box, reorder))


def ordered_root(cov: Covariance) -> Array:
    """An upper triangular R, of shape (rank, size), with R' R = cov. The order is kept exactly."""
    upper, failed = dpotrf(cov.toarray().T, overwrite_a=True)
    if not failed:
        return upper
    # Without pivoting, tiny pivots amplify rounding. Rotating a pivoted root does not.
    free = Box.between(np.full(cov.size, -np.inf), np.full(cov.size, np.inf))
    pivoted = reordered_cholesky(cov.toarray(), free, reorder=False)
    return qr(pivoted.upper_factor[:, np.argsort(pivoted.order)], mode="r", check_finite=False)[0]


def square_factor(root: Array) -> DenseFactor:
    """The factor of an `ordered_root`, padded so that each variable has a column of its own."""
    rank, size = root.shape
    upper = np.zeros((size, size))
    upper[:rank] = root
    return DenseFactor(Cholesky(np.arange(size), upper, np.arange(size), np.zeros(size), 0.0))
