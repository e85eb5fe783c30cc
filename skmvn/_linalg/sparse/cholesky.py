"""A precision matrix on a `Pattern`, and its Cholesky factor. Both are in the pattern's order."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky
from scipy.linalg.lapack import dlauum

from skmvn._core.typing import Array
from skmvn._linalg.sparse import panels
from skmvn._linalg.sparse.pattern import Pattern
from skmvn._linalg.triangular import invert_lower


@dataclass(frozen=True)
class PanelMatrix:
    """A symmetric matrix, by its entries on a pattern."""

    pattern: Pattern
    values: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array, pattern: Pattern) -> "PanelMatrix":
        """Copy a matrix in the original order, whose graph the pattern was made for."""
        entries = matrix[pattern.order][:, pattern.order].tocoo()
        is_held = entries.row < pattern.edges[pattern.block_of[entries.col] + 1]
        values = np.zeros(pattern.n_entries)
        values[pattern.slots(entries.row[is_held], entries.col[is_held])] = entries.data[is_held]
        return cls(pattern, values)

    def __matmul__(self, vector: Array) -> Array:
        return panels.multiply(self.pattern, self.values, np.ascontiguousarray(vector))

    def diagonal(self) -> Array:
        return self.values[self.pattern.diagonal_slots()]

    def plus_diagonal(self, diagonal: Array | float) -> "PanelMatrix":
        values = self.values.copy()
        values[self.pattern.diagonal_slots()] += diagonal
        return PanelMatrix(self.pattern, values)


class SparseCholesky:
    """The factor of a precision matrix, as the L for which L L' is the covariance.

    It takes over the precision's memory, and raises LinAlgError if that is not positive definite.
    """

    def __init__(self, precision: PanelMatrix) -> None:
        self.pattern = precision.pattern
        self.values = precision.values
        if not panels.factorise(self.pattern, self.values):
            raise np.linalg.LinAlgError("the precision is not positive definite")

    @property
    def conditional_std(self) -> Array:
        """The standard deviation of each variable, given those before it."""
        return self.values[self.pattern.diagonal_slots()]

    @property
    def log_determinant(self) -> float:
        """That of the precision."""
        return -2 * float(np.log(self.conditional_std).sum())

    def apply(self, normals: Array) -> Array:
        """Return L @ normals, for a matrix with one column a sample."""
        vectors = np.array(normals, dtype=np.float64, order="C")
        panels.colour(self.pattern, self.values, vectors)
        return vectors

    def apply_transpose(self, values: Array) -> Array:
        """Return L.T @ values."""
        vectors = np.array(values, dtype=np.float64, order="C")
        panels.colour_transposed(self.pattern, self.values, vectors)
        return vectors

    def solve(self, values: Array) -> Array:
        """Return the covariance times a vector, or times a matrix."""
        vectors = self.apply_transpose(values.reshape(len(values), -1))
        panels.colour(self.pattern, self.values, vectors)
        return vectors.reshape(values.shape)

    def marginal(self, variables: Array) -> tuple["SparseCholesky", Array]:
        """The factor of only the blocks that these variables depend on, and their rows in it."""
        pattern, is_kept = self.pattern.ancestors(variables)
        marginal = copy.copy(self)
        marginal.pattern = pattern
        marginal.values = self.values[np.repeat(is_kept, np.diff(self.pattern.offsets))]
        return marginal, np.searchsorted(pattern.order, variables)

    def covariances(self) -> PanelMatrix:
        """The entries of the covariance that lie on the pattern, which include the variances."""
        values = self.values.copy()
        panels.invert(self.pattern, values)
        return PanelMatrix(self.pattern, values)

    def sandwich(self, covariances: PanelMatrix, middle: PanelMatrix) -> PanelMatrix:
        """The entries on the pattern of C @ middle @ C, with C the whole covariance."""
        values = -middle.values
        panels.differentiate_inverse(self.pattern, self.values, covariances.values, values)
        return PanelMatrix(self.pattern, values)

    def squares_times(self, covariances: PanelMatrix, vector: Array) -> Array:
        """Return ``(C * C) @ vector``."""
        zeros = PanelMatrix(self.pattern, np.zeros(self.pattern.n_entries))
        return self.sandwich(covariances, zeros.plus_diagonal(vector)).diagonal()


class DenseCholesky:
    """The solves and covariances of `SparseCholesky` for a pattern of one block, by LAPACK.

    `values` is an L for which L L' is the precision.
    """

    def __init__(self, precision: PanelMatrix) -> None:
        self.pattern = precision.pattern
        square = self._square(precision).T
        self.values = cholesky(square, lower=True, overwrite_a=True, check_finite=False)

    def _square(self, matrix: PanelMatrix) -> Array:
        return matrix.values.reshape(self.pattern.size, -1)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.values.diagonal()).sum())

    def solve(self, values: Array) -> Array:
        return cho_solve((self.values, True), values, check_finite=False)

    def covariances(self) -> PanelMatrix:
        triangle = dlauum(invert_lower(self.values), lower=True, overwrite_c=True)[0]
        matrix = triangle + triangle.T
        np.fill_diagonal(matrix, triangle.diagonal())
        return PanelMatrix(self.pattern, matrix.ravel(order="K"))

    def sandwich(self, covariances: PanelMatrix, middle: PanelMatrix) -> PanelMatrix:
        cov = self._square(covariances)
        return PanelMatrix(self.pattern, (cov @ self._square(middle) @ cov).ravel())

    def squares_times(self, covariances: PanelMatrix, vector: Array) -> Array:
        cov = self._square(covariances)
        return np.einsum("ij,ij,j->i", cov, cov, vector)


def cholesky_of(precision: PanelMatrix) -> SparseCholesky | DenseCholesky:
    """The faster factor for solves and covariances."""
    is_one_block = len(precision.pattern.edges) == 2
    return DenseCholesky(precision) if is_one_block else SparseCholesky(precision)
