"""Condition a normal or Student-t vector on the variables that are held at a value."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from skmvn._core.checks import check_memory
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.sources import Covariance, MatrixCovariance, UpdatedCovariance
from skmvn._linalg.sparse.precision import MarkovField, PrecisionCovariance


class Conditional(NamedTuple):
    """The distribution of all n variables, given the held ones."""

    #: Shape (n,). Where the values that are held contradict each other, it differs from some.
    mean: Array
    #: The variables that still vary, and their covariance.
    varying: Array
    cov: Covariance
    df: float | None


def condition_on_held(
    cov: Covariance, mean: Array, is_held: Array, values: Array, df: float | None, max_memory: float
) -> Conditional:
    """Condition on ``x[is_held] == values[is_held]``.

    A Student-t vector gains a degree of freedom for each direction that is fixed, and is rescaled.
    """
    varies = cov.diagonal() > 0
    held = np.flatnonzero(varies & is_held)
    free = np.flatnonzero(varies & ~is_held)
    if not len(held):
        return Conditional(mean, free, cov.take(free), df)
    condition = _by_precision if isinstance(cov, PrecisionCovariance) else _by_covariance
    given, rank, squared_norm = condition(cov, held, free, (values - mean)[held], max_memory)
    given = given._replace(mean=mean + given.mean)
    if df is None:
        return given
    scale = np.full(given.cov.size, np.sqrt((df + squared_norm) / (df + rank)))
    return given._replace(cov=given.cov.rescaled(scale), df=df + rank)


def _by_precision(
    cov: Covariance, held: Array, free: Array, values: Array, max_memory: float
) -> tuple[Conditional, int, float]:
    """As `_by_covariance`. The free variables' precision is their own block of the whole."""
    assert isinstance(cov, PrecisionCovariance)
    matrix = cov.field.matrix
    mean = np.zeros(cov.size)
    mean[held] = values
    remainder: Covariance = MatrixCovariance(np.empty((0, 0)))
    if len(free):
        field = MarkovField(matrix[free][:, free], max_memory)
        mean[free] = -field.solve((matrix @ mean)[free])
        remainder = PrecisionCovariance(field)
    return Conditional(mean, free, remainder, None), len(held), float(mean @ (matrix @ mean))


def _by_covariance(
    cov: Covariance, held: Array, free: Array, values: Array, max_memory: float
) -> tuple[Conditional, int, float]:
    """Condition a normal vector with mean 0 on `values`, by kriging.

    Also returns the rank of the held variables, and the values' squared Mahalanobis norm.
    """
    work = f"Holding {len(held):,} of {cov.size:,} variables at a value"
    check_memory(24 * cov.size * len(held) + 8 * len(free) ** 2, max_memory, work, "Use fewer")
    std = np.sqrt(cov.diagonal())
    correlations = cov.block(held, held) / std[held, None] / std[held]
    factor, pivots, rank, _ = dpstrf(correlations.T, RANK_TOLERANCE, lower=True, overwrite_a=True)
    pivots = pivots[:rank] - 1
    factor = factor[:rank, :rank] * std[held[pivots], None]
    whitened = solve_triangular(factor, values[pivots], lower=True, check_finite=False)
    cross = cov.block(np.arange(cov.size), held[pivots]).T
    loadings = solve_triangular(factor, cross, lower=True, overwrite_b=True, check_finite=False).T
    remainder = UpdatedCovariance(cov.take(free), loadings[free])
    varies = np.flatnonzero(remainder.diagonal() > RANK_TOLERANCE * std[free] ** 2)
    # Formed once, since each block of it would cost a product over all the held variables.
    source = remainder.take(varies)
    formed = MatrixCovariance(source.toarray())
    formed.sites = source.sites
    formed.is_local = source.is_local
    given = Conditional(loadings @ whitened, free[varies], formed, None)
    return given, int(rank), float(whitened @ whitened)
