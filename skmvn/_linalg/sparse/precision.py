"""A covariance that is given by its sparse inverse."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, as_floats, check_max_memory, check_memory
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse.cholesky import PanelMatrix, SparseCholesky
from skmvn._linalg.sparse.ordering import least_fill_order
from skmvn._linalg.sparse.pattern import Pattern, pattern_of
from skmvn._tables.native import aligned_frame

#: Products of sparse matrices are asymmetric by far less than this, relative to the diagonal.
_SYMMETRY_TOLERANCE = 1e-9
#: With a unit diagonal and a smaller eigenvalue than this, rounding would decide the variances.
_LEAST_EIGENVALUE = 1e-13
#: Both of those, for a matrix that was given in single precision.
_SINGLE_ROUNDING = 5e-7
#: The entries in one batch of right-hand sides.
_SOLVE_ENTRIES = 2**23


class SparsePrecision:
    """The covariance whose inverse is a sparse matrix Q, as in a Gaussian Markov random field.

    Pass it wherever a covariance is taken. Q is checked and factored once, here, so reuse the
    object. Its inverse is never formed, but for the block of the variables that matter, where those
    are so few that this is faster.

    Parameters
    ----------
    Q : sparse matrix, array-like or DataFrame of shape (n, n)
        The precision matrix, with both its triangles. It must be symmetric and positive definite.
        Limits given as Series are aligned with a DataFrame's labels.
    max_memory : float, default=8 GiB
        The bytes that the sparse Cholesky factor and its working copy may take.

    Attributes
    ----------
    Q : scipy.sparse.csr_array of shape (n, n)
        A copy of the precision.
    shape : tuple of int
        Its shape.

    Examples
    --------
    A random walk of 100 steps stays positive with probability 0.056.

    >>> from scipy import sparse
    >>> from skmvn import SparsePrecision, mvn_probability
    >>> steps = sparse.eye_array(100) - sparse.eye_array(100, k=-1)
    >>> walk = SparsePrecision(steps.T @ steps)
    >>> walk.diagonal()[:3].round(6)
    array([1., 2., 3.])
    >>> round(mvn_probability(walk, lower=0, random_state=0).value, 2)
    0.06
    """

    def __init__(self, Q: Any, *, max_memory: float = DEFAULT_MAX_MEMORY) -> None:
        check_max_memory(max_memory)
        Q = aligned_frame(Q, "Q") if hasattr(Q, "columns") and hasattr(Q, "iloc") else Q
        rounding = _SINGLE_ROUNDING if getattr(Q, "dtype", None) == np.float32 else 0.0
        self.Q = _symmetric(_read_square(Q), max(_SYMMETRY_TOLERANCE, rounding))
        self.shape = self.Q.shape
        self._labels = Q.index if hasattr(Q, "iloc") else None
        with single_threaded_blas():
            self._source = PrecisionCovariance(MarkovField(self.Q, max_memory, rounding))

    def __repr__(self) -> str:
        return f"SparsePrecision({self.shape[0]} variables, {self.Q.nnz} entries)"

    def diagonal(self) -> Array:
        """Compute the variances, from the factor alone.

        Returns
        -------
        ndarray of shape (n,)
            The diagonal of the inverse of Q.
        """
        return self._source.diagonal()


def _read_square(Q: Any) -> sparse.csr_array:
    """Return a copy of Q as a square sparse matrix of finite floats."""
    if hasattr(Q, "sparse") and hasattr(Q, "iloc"):
        Q = Q.sparse.to_coo()
    if not sparse.issparse(Q):
        Q = as_floats("Q", Q)
    if len(Q.shape) != 2 or Q.shape[0] != Q.shape[1] or not Q.shape[0]:
        raise ValueError(f"Q must be a square matrix; got shape {Q.shape}.")
    entries = sparse.coo_array(Q)
    if np.iscomplexobj(entries.data):
        raise ValueError("Q must hold real numbers only; got complex ones.")
    matrix = entries.astype(np.float64).tocsr()
    for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        raise ValueError(
            f"Q contains {entries.data[k]} at index {entries.row[k]}, {entries.col[k]}; every "
            "entry must be finite."
        )
    matrix.eliminate_zeros()
    return matrix


def _symmetric(Q: sparse.csr_array, tolerance: float) -> sparse.csr_array:
    """Return Q without its rounding asymmetry, or raise a ValueError that says what to do."""
    diagonal = Q.diagonal()
    for i in np.flatnonzero(diagonal <= 0)[:1]:
        raise ValueError(
            f"Q is not positive definite: its diagonal is {diagonal[i]:g} at index {i}. Give that "
            "variable a positive precision, or leave it out, as for an island in a CAR model."
        )
    gaps = (Q - Q.T).tocoo()
    sizes = np.abs(gaps.data) / np.sqrt(diagonal[gaps.row]) / np.sqrt(diagonal[gaps.col])
    if sizes.max(initial=0.0) <= tolerance:
        return (0.5 * (Q + Q.T)).tocsr()
    i, j = gaps.row[np.argmax(sizes)], gaps.col[np.argmax(sizes)]
    if sparse.tril(Q, -1).nnz and sparse.triu(Q, 1).nnz:
        remedy = (
            "If that is rounding, pass (Q + Q.T) / 2. A CAR model with row-standardised weights "
            "needs each row multiplied by its number of neighbours."
        )
    else:
        remedy = "It holds one triangle only, so pass Q + Q.T - diags_array(Q.diagonal())."
    raise ValueError(
        f"Q is not symmetric: its entry ({i}, {j}) is {Q[i, j]:.12g} and ({j}, {i}) is "
        f"{Q[j, i]:.12g}. {remedy}"
    )


class MarkovField:
    """A symmetric sparse precision with its factor. Arrays are in the matrix's own order."""

    def __init__(self, matrix: sparse.csr_array, max_memory: float, rounding: float = 0.0) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]
        pattern = pattern_of(matrix, least_fill_order(matrix))
        work = f"The sparse factor of Q, with {self.size:,} variables,"
        check_memory(16 * pattern.n_entries, max_memory, work, "Use a coarser mesh")
        #: Where each variable is in the factor.
        self.position = np.argsort(pattern.order)
        try:
            self.cholesky = SparseCholesky(PanelMatrix.of(matrix, pattern))
        except np.linalg.LinAlgError:
            raise self._not_definite(is_singular=self._is_semidefinite(pattern, rounding)) from None
        if self._least_eigenvalue() < max(_LEAST_EIGENVALUE, rounding):
            raise self._not_definite(is_singular=True)

    def _is_semidefinite(self, pattern: Pattern, rounding: float) -> bool:
        lifted = self.matrix + max(1e-9, rounding) * sparse.diags_array(self.matrix.diagonal())
        try:
            SparseCholesky(PanelMatrix.of(lifted.tocsr(), pattern))
        except np.linalg.LinAlgError:
            return False
        return True

    def _least_eigenvalue(self) -> float:
        """Estimate that of Q scaled to a unit diagonal, by two steps of inverse iteration."""
        root = np.sqrt(self.matrix.diagonal())
        vector = np.random.default_rng(0).standard_normal(self.size)
        for _ in range(2):
            vector = root * self.solve(root * vector / np.linalg.norm(vector))
        return 1 / float(np.linalg.norm(vector))

    @staticmethod
    def _not_definite(is_singular: bool) -> ValueError:
        if is_singular:
            return ValueError(
                "Q is singular, or too nearly so for its rounding. An intrinsic CAR model or a "
                "random walk with no start defines no distribution. Add the precision of the data "
                "to it, or use a proper CAR model (D - rho W with rho < 1), or hold one variable "
                "of each connected part at 0 by dropping its row and column."
            )
        return ValueError(
            "Q is not positive definite: it has a negative eigenvalue. Check its signs, and that "
            "the rho of a CAR model is below 1."
        )

    @cached_property
    def variances(self) -> Array:
        with single_threaded_blas():
            return self.cholesky.covariances().diagonal()[self.position]

    def solve(self, values: Array) -> Array:
        """Return the covariance times a vector, or times a matrix."""
        return self.cholesky.solve(values[self.cholesky.pattern.order])[self.position]

    def root(self) -> LinearOperator:
        """An R, of shape (size, size), for which R R' is the covariance."""
        return _Root(self)


class _Root(LinearOperator):
    def __init__(self, field: MarkovField) -> None:
        super().__init__(float, (field.size, field.size))
        self._field = field

    def _matmat(self, normals: Array) -> Array:
        return self._field.cholesky.apply(normals)[self._field.position]

    def _rmatmat(self, values: Array) -> Array:
        return self._field.cholesky.apply_transpose(values[self._field.cholesky.pattern.order])


class FactorCovariance(Covariance):
    """The covariance of a factor's variables. A block takes a solve for each row or each column."""

    def __init__(self, cholesky: SparseCholesky) -> None:
        self._cholesky = cholesky
        self.size = cholesky.pattern.size

    def block(self, rows: Array, columns: Array) -> Array:
        if len(rows) < len(columns):
            return self.block(columns, rows).T.copy()
        out = np.empty((len(rows), len(columns)))
        for part in chunks(len(columns), min(_SOLVE_ENTRIES // self.size, 256)):
            units = np.zeros((self.size, part.stop - part.start))
            units[columns[part], np.arange(units.shape[1])] = 1.0
            out[:, part] = self._cholesky.solve(units)[rows]
        return out

    def diagonal(self) -> Array:
        return self._cholesky.covariances().diagonal()


class PrecisionCovariance(Covariance):
    """The variables `index` of a `MarkovField`, each times its `scale`."""

    def __init__(self, field: MarkovField) -> None:
        self.field = field
        self.index = np.arange(field.size)
        self.scale = np.ones(field.size)
        self.size = field.size

    def _view(self, index: Array, scale: Array) -> "PrecisionCovariance":
        view = copy.copy(self)
        view.index = index
        view.scale = scale
        view.size = len(index)
        return view

    def take(self, index: Array) -> "PrecisionCovariance":
        return self._view(self.index[index], self.scale[index])

    def rescaled(self, scale: Array) -> "PrecisionCovariance":
        return self._view(self.index, self.scale * scale)

    def diagonal(self) -> Array:
        return self.field.variances[self.index] * self.scale * self.scale

    def block(self, rows: Array, columns: Array) -> Array:
        position = self.field.position[self.index]
        out = FactorCovariance(self.field.cholesky).block(position[rows], position[columns])
        out *= self.scale[rows, None] * self.scale[columns]
        return out

    def of_combinations(self, weights: Array) -> Array:
        weights = weights * self.scale
        out = np.empty((len(weights), len(weights)))
        for part in chunks(len(weights), _SOLVE_ENTRIES // self.field.size):
            right_sides = np.zeros((self.field.size, part.stop - part.start))
            right_sides[self.index] = weights[part].T
            out[:, part] = weights @ self.field.solve(right_sides)[self.index]
        return out
