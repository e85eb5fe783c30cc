"""Condition a normal or Student-t vector on the variables that are held at a value."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from skmvn._core.checks import check_memory
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance, MatrixCovariance, UpdatedCovariance
from skmvn._linalg.sparse.precision import MarkovField, PrecisionCovariance

#: If less than this share of a variance is left, rounding could make what is left indefinite.
_LEAST_SHARE = 1e-4
#: With more held variables, each block of what is left costs so much that it is formed once.
_MOST_IMPLICIT = 100


class Conditional(NamedTuple):
    """The distribution of all n variables, given the held ones."""

    #: Shape (n,).
    mean: Array
    #: The variables that still vary, and their covariance.
    varying: Array
    cov: Covariance
    df: float | None


class _Found(NamedTuple):
    """The same for a normal vector with mean 0."""

    mean: Array
    cov: Covariance
    #: The squared Mahalanobis norm of the values that are held.
    squared_norm: float


def condition_on_held(
    cov: Covariance, mean: Array, is_held: Array, values: Array, df: float | None, max_memory: float
) -> Conditional | None:
    """Condition on ``x[is_held] == values[is_held]``; None if those nearly determine a variable.

    A Student-t vector gains a degree of freedom for each variable that is held, and is rescaled.
    """
    varies = cov.diagonal() > 0
    held = np.flatnonzero(varies & is_held)
    free = np.flatnonzero(varies & ~is_held)
    if not len(held):
        return Conditional(mean, free, cov.take(free), df)
    condition = _by_precision if isinstance(cov, PrecisionCovariance) else _by_covariance
    found = condition(cov, held, free, (values - mean)[held], max_memory)
    if found is None:
        return None
    mean = mean + found.mean
    mean[held] = values[held]
    if df is None:
        return Conditional(mean, free, found.cov, None)
    scale = np.full(len(free), np.sqrt((df + found.squared_norm) / (df + len(held))))
    return Conditional(mean, free, found.cov.rescaled(scale), df + len(held))


def _by_precision(
    cov: Covariance, held: Array, free: Array, values: Array, max_memory: float
) -> _Found:
    """The free variables' precision is their own block of the whole."""
    assert isinstance(cov, PrecisionCovariance)
    matrix = cov.field.matrix
    mean = np.zeros(cov.size)
    mean[held] = values
    remainder: Covariance = MatrixCovariance(np.empty((0, 0)))
    if len(free):
        field = MarkovField(matrix[free][:, free], max_memory)
        mean[free] = -field.solve((matrix @ mean)[free])
        remainder = PrecisionCovariance(field)
    return _Found(mean, remainder, float(mean @ (matrix @ mean)))


def _by_covariance(
    cov: Covariance, held: Array, free: Array, values: Array, max_memory: float
) -> _Found | None:
    """Condition a normal vector with mean 0 on `values` by kriging, unless rounding spoils that."""
    work = f"Holding {len(held):,} of {cov.size:,} variables at a value"
    check_memory(24 * cov.size * len(held) + 8 * len(free) ** 2, max_memory, work, "Use fewer")
    factor, failed = dpotrf(cov.block(held, held).T, lower=True, overwrite_a=True)
    variances = cov.diagonal()
    if failed or np.any(factor.diagonal() ** 2 < _LEAST_SHARE * variances[held]):
        return None
    loadings = solve_triangular(factor, cov.block(free, held).T, lower=True, check_finite=False)
    weights = solve_triangular(factor, loadings, lower=True, trans="T", check_finite=False)
    remainder: Covariance = UpdatedCovariance(cov.take(free), loadings.T)
    # What is left of a variance is a difference of terms of this size.
    terms = variances[free] + variances[held] @ weights**2
    if np.any(remainder.diagonal() < _LEAST_SHARE * terms):
        return None
    if len(held) > _MOST_IMPLICIT:
        formed = MatrixCovariance(remainder.toarray())
        formed.sites = remainder.sites
        formed.is_local = remainder.is_local
        remainder = formed
    mean = np.zeros(cov.size)
    mean[held] = values
    mean[free] = values @ weights
    whitened = solve_triangular(factor, values, lower=True, check_finite=False)
    return _Found(mean, remainder, float(whitened @ whitened))
