"""Limits on linear combinations A x, and variables that are held at a value.

A probability needs only the distribution of A x, which `apply_constraints` gives. Draws and moments
are of x itself, so `cut_law` writes x = mean + root @ z with z standard normal, conditions z on the
combinations whose two limits are equal, and regresses x on the other limited combinations. For a
sparse precision the root is an operator. Without constraints no root is needed, unless the held
variables nearly determine others, as under a smooth kernel.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skmvn._core.checks import check_memory
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.sources import Covariance, MatrixCovariance
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._normal.box import Box
from skmvn._probability.held import Conditional, condition_on_held
from skmvn._probability.inputs import BoxQuery

#: A combination's standard deviation is rounding error if it is below this share of its terms'.
_NEGLIGIBLE_STD = RANK_TOLERANCE**0.5
#: The memory that `cut_law` needs for each entry of the covariance.
BYTES_WITH_CONSTRAINTS = 64


def _snapped_means(query: BoxQuery, rows: Array, mean: Array, slack: Array | float = 0.0) -> Array:
    """Return ``rows @ mean``, moved onto any limit that it exceeds by only rounding or `slack`."""
    centre = rows @ mean
    nearest = np.clip(centre, query.lower, query.upper)
    rounding_error = 1e-15 * len(mean) * (abs(rows) @ np.abs(mean))
    is_rounding = np.abs(nearest - centre) <= slack + rounding_error
    return np.where(is_rounding, nearest, centre)


def apply_constraints(query: BoxQuery) -> tuple[Covariance, Array]:
    """Return the covariance and the mean of A x, or those of x if there are no constraints.

    A combination whose variance is only rounding error becomes an exact constant.
    """
    cov = query.cov
    rows = query.constraints
    if rows is None:
        return cov, query.mean
    matrix = cov.of_combinations(rows)
    negligible_std = 0.1 * _NEGLIGIBLE_STD * np.abs(rows) @ np.sqrt(cov.diagonal())
    varies = matrix.diagonal() > negligible_std**2
    mean = np.where(varies, rows @ query.mean, _snapped_means(query, rows, query.mean))
    return MatrixCovariance(0.5 * (matrix + matrix.T) * np.outer(varies, varies)), mean


@dataclass(frozen=True)
class CutLaw:
    """A truncated distribution, written as x = centre + gain @ y + residual @ e.

    The k variables y have mean 0 and unit variances before they are truncated to `box`. Given y,
    the noise e is standard normal. With `df`, it is that divided by the square root of
    chi^2(df + rank) / (df + |whitener @ y|^2), where rank is the rank of `cov`.
    """

    #: The covariance of y, before truncation.
    cov: Covariance
    box: Box
    df: float | None
    #: Shape (n,).
    centre: Array
    #: Shape (n, k). It may be sparse.
    gain: Array
    #: Shape (n, m), where m is 0 if y determines x. It may be an operator.
    residual: Any
    #: Shape (rank, k). It maps y to uncorrelated variables, and is used only if m > 0.
    whitener: Array

    def lift(self, y: Array, rng: np.random.Generator) -> Array:
        """Turn draws of y, of shape (k, n_draws), into draws of x, of shape (n, n_draws)."""
        noise = rng.standard_normal((self.residual.shape[1], y.shape[1]))
        if self.df is not None and len(noise):
            squares = self.df + np.sum((self.whitener @ y) ** 2, axis=0)
            noise *= np.sqrt(squares / rng.chisquare(self.df + len(self.whitener), len(squares)))
        return self.centre[:, None] + self.gain @ y + self.residual @ noise

    def lift_covariance(self, mean: Array, cov: Array) -> Array:
        """Return the covariance of x, given the mean and the covariance of the truncated y."""
        noise_cov = self.residual @ self.residual.T
        if self.df is not None and self.residual.size:
            # The expectation of |whitener @ y|^2.
            squares = np.vdot(self.whitener @ (cov + np.outer(mean, mean)), self.whitener)
            noise_cov *= (self.df + squares) / (self.df + len(self.whitener) - 2)
        total = self.gain @ (self.gain @ cov).T + noise_cov
        return 0.5 * (total + total.T)


def _check_not_empty(query: BoxQuery, centre: Array, varies: Array) -> None:
    """Refuse equal limits on something that varies, and limits that exclude a constant."""
    lower = query.lower
    upper = query.upper
    is_empty = np.where(varies, lower == upper, (centre < lower) | (centre > upper))
    if is_empty.any():
        i = int(np.argmax(is_empty))
        kind = "variable" if query.constraints is None else "constraint"
        raise ValueError(
            f"lower={lower[i]:g} and upper={upper[i]:g} leave the {kind} at index {i} no "
            "probability; widen them."
        )


def _standard_box(query: BoxQuery, centre: Array, index: Array, std: Array) -> Box:
    """Return the limits at `index`, in standard deviations from `centre`."""
    box = Box.between(query.lower[index], query.upper[index])
    return box.shifted(centre[index]).scaled(1 / std[index])


def _cut_law_without_constraints(query: BoxQuery, given: Conditional) -> CutLaw:
    """Take as y every variable that still varies, standardised."""
    std = np.zeros(query.cov.size)
    std[given.varying] = np.sqrt(given.cov.diagonal())
    _check_not_empty(query, given.mean, std > 0)
    return CutLaw(
        cov=given.cov.rescaled(1 / std[given.varying]),
        box=_standard_box(query, given.mean, given.varying, std),
        df=given.df,
        centre=given.mean,
        gain=sparse.diags_array(std, format="csc")[:, given.varying],
        residual=np.empty((query.cov.size, 0)),
        whitener=np.empty((0, len(given.varying))),
    )


def _row_space(rows: Array) -> tuple[Array, Array]:
    """Find the directions of z that y = rows @ z determines.

    For `rows` of shape (k, m), return an orthonormal basis of the row space (m, rank), and the map
    from y to the coordinates of z in that basis (rank, k).
    """
    u, singular_values, vt = np.linalg.svd(rows, full_matrices=False)
    rank = int(np.sum(singular_values > _NEGLIGIBLE_STD))
    return vt[:rank].T, (u[:, :rank] / singular_values[:rank]).T


def _without_directions(root: Any, basis: Array) -> Any:
    """Return the root of what is left of x once z is fixed along the columns of `basis`."""
    if isinstance(root, LinearOperator):
        return root - aslinearoperator(root @ basis) @ aslinearoperator(basis.T)
    return root @ np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]


def _matrix_root(cov: Array) -> Array:
    """Return R of shape (n, rank) with R R' = cov, from the eigenvectors of the correlations."""
    std = np.sqrt(cov.diagonal())
    inverse_std = 1 / np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(cov * np.outer(inverse_std, inverse_std))
    is_kept = values > max(RANK_TOLERANCE, 1e-15 * values[-1] * len(values) ** 0.5)
    return std[:, None] * vectors[:, is_kept] * np.sqrt(values[is_kept])


def _root_of(cov: Covariance, n_constraints: int, max_memory: float) -> Any:
    """Return a matrix or an operator R for which R R' is the covariance."""
    is_sparse = isinstance(cov, PrecisionCovariance)
    n_bytes = BYTES_WITH_CONSTRAINTS * cov.size * (n_constraints if is_sparse else cov.size)
    check_memory(n_bytes, max_memory, f"Constraints on {cov.size:,} variables", "Use fewer")
    return cov.field.root() if isinstance(cov, PrecisionCovariance) else _matrix_root(cov.toarray())


def _condition(
    mean: Array, root: Any, df: float | None, loadings: Array, values: Array
) -> tuple[Array, Any, float | None]:
    """Condition x = mean + root @ z on ``loadings @ z == values``. Return the new mean, root, df.

    A Student-t vector gains a degree of freedom for each direction that is fixed, and is rescaled.
    """
    row_space, whitener = _row_space(loadings)
    fixed = whitener @ values
    mean = mean + root @ (row_space @ fixed)
    root = _without_directions(root, row_space)
    if df is not None:
        root = root * np.sqrt((df + fixed @ fixed) / (df + len(fixed)))
        df = df + len(fixed)
    return mean, root, df


def cut_law(query: BoxQuery, df: float | None, max_memory: float) -> CutLaw:
    """Condition on the limits that are equal, and express x through the other limited ones."""
    is_held = (query.lower == query.upper) & np.isfinite(query.lower)
    mean = query.mean
    if query.constraints is None:
        given = condition_on_held(query.cov, mean, is_held, query.lower, df, max_memory)
        if given is not None:
            return _cut_law_without_constraints(query, given)
    root = _root_of(query.cov, len(query.lower), max_memory)
    rows = np.eye(query.cov.size) if query.constraints is None else query.constraints
    negligible_std = _NEGLIGIBLE_STD * np.abs(rows) @ np.sqrt(query.cov.diagonal())

    std = np.linalg.norm(rows @ root, axis=1)
    held = np.flatnonzero(is_held & (std > negligible_std))
    if len(held):
        values = _standard_box(query, rows @ mean, held, std).lower
        mean, root, df = _condition(mean, root, df, (rows[held] @ root) / std[held, None], values)

    std = np.linalg.norm(rows @ root, axis=1)
    varies = (std > negligible_std) & ~is_held
    _check_not_empty(query, _snapped_means(query, rows, mean, negligible_std), varies)
    limited = np.flatnonzero(varies & (np.isfinite(query.lower) | np.isfinite(query.upper)))
    loadings = (rows @ root)[limited] / std[limited, None]
    row_space, whitener = _row_space(loadings)
    box = _standard_box(query, rows @ mean, limited, std)
    cov = MatrixCovariance(loadings @ loadings.T)
    gain = (root @ row_space) @ whitener
    return CutLaw(cov, box, df, mean, gain, _without_directions(root, row_space), whitener)
