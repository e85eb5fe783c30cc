"""Dense algebra, which is exact, and cubic in the number of sites."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dlauum, dtpttr, dtrttp

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.solvers.protocol import Entries, KernelAt, RowValues, check_regular
from skmvn._linalg.evaluated import EvaluatedKernel
from skmvn._linalg.regression import packed_diagonal
from skmvn._linalg.sources import Covariance, UpdatedCovariance, row_squares
from skmvn._linalg.triangular import invert_lower


def _whiten(factor: Array, columns: Array, transposed: bool = False) -> Array:
    """W @ columns, or W' @ columns, with W the inverse of `factor`. Rows stay contiguous."""
    return dtrsm(1.0, factor, columns.T, side=1, lower=True, trans_a=not transposed).T


class DenseSolver:
    """Has one block of all the rows, for which W is the inverse of K's Cholesky factor."""

    def __init__(self, inputs: Array) -> None:
        self._inputs = inputs

    def tasks(self) -> list[Array]:
        return [np.arange(len(self._inputs))]

    def block(self, task: Array, entries: Entries) -> "DenseBlock":
        return DenseBlock(task, entries)

    def kriging(
        self, kernel: KernelAt, noise: Array, blocks: list[Any], breadth: int, like: Any = None
    ) -> "_DenseKriging":
        return _DenseKriging(self._inputs, kernel, blocks[0])


class DenseBlock:
    def __init__(self, rows: Array, entries: Entries) -> None:
        # Read backwards, the packing of the reversed rows is LAPACK's for a lower triangle.
        packed, self._pull_back = entries(rows[None, ::-1])
        matrix = dtpttr(len(rows), packed[0, ::-1], uplo="L")[0]
        self.rows = rows
        variances = matrix.diagonal().copy()
        self.factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        check_regular(self.factor.diagonal() ** 2, variances)
        self.log_determinant = -float(np.log(self.factor.diagonal()).sum())

    def whiten(self, columns: Array) -> Array:
        return _whiten(self.factor, columns)

    def solve(self, columns: Array) -> Array:
        """K^-1 @ columns."""
        return _whiten(self.factor, self.whiten(columns), transposed=True)

    @cached_property
    def precisions(self) -> Array:
        """The diagonal of K^-1."""
        return row_squares(invert_lower(self.factor).T)

    def differentiate(
        self, columns: Array, white: Array, weigh: Callable[[Array], Array]
    ) -> tuple[Array, list[Any]]:
        solved = _whiten(self.factor, white, transposed=True)
        weighted = weigh(solved)
        # The derivative by K is (weighted @ solved' - K^-1) / 2. A packed entry off the diagonal
        # stands for two of K's, so only the diagonal keeps the half.
        negated = dlauum(invert_lower(self.factor), lower=True, overwrite_c=True)[0]
        for part in chunks(len(solved), 128):
            negated.T[part, part.start :] -= weighted[part] @ solved[part.start :].T
        by_entries = -dtrttp(negated, uplo="L")[0][::-1]
        by_entries[packed_diagonal(len(solved))] /= 2
        return -weighted, [self._pull_back(by_entries[None])]


class _DenseKriging:
    """Exact kriging. A plan is the covariance of old rows with new, and the new variances."""

    def __init__(self, inputs: Array, kernel: KernelAt, block: DenseBlock) -> None:
        self._inputs = inputs
        self._kernel = kernel
        self._block = block

    @cached_property
    def _known(self) -> EvaluatedKernel:
        return self._kernel(self._inputs)

    def cost(self, n_columns: int) -> int:
        return len(self._inputs) + n_columns

    def plan(self, inputs: Array) -> tuple[Array, Array]:
        new = self._kernel(inputs)
        return self._known.cross(new), new.diagonal()

    def _solve(self, values: RowValues) -> Array:
        """K^-1 times the values at all the rows."""
        return self._block.solve(values(self._block.rows))

    def interpolator(self, values: RowValues) -> Callable[[Any], Array]:
        solved = self._solve(values)
        return lambda plan: plan[0].T @ solved

    def error_variance(self, plan: tuple[Array, Array]) -> Array:
        cross, variances = plan
        return variances - row_squares(self._block.whiten(cross).T)

    def error_covariance(self, inputs: Array) -> Covariance:
        explained = self._block.whiten(self.plan(inputs)[0]).T
        return UpdatedCovariance(self._kernel(inputs), np.ascontiguousarray(explained))

    def leave_out(self, rows: Array) -> tuple[Callable[[RowValues], Array], Array]:
        """With Q the inverse of K, the error is (Q v)_i / Q_ii, of variance 1 / Q_ii."""
        variances = 1 / self._block.precisions[rows]
        return lambda values: self._solve(values)[rows] * variances[:, None], variances
