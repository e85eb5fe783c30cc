"""The public call."""

import math
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_between, check_choice
from skmvn._core.runtime import child_seed, draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._probability.inputs import read_covariance, read_df, read_vectors
from skmvn._probability.quantile.result import QuantileBatch
from skmvn._probability.quantile.search import QuantileSearch
from skmvn._probability.quantile.shared import shared_quantiles
from skmvn._sampling.estimators.exact import LARGEST_EXACT

#: Shared draws take a dense factor, which is slower than the engines' above this size.
_LARGEST_SHARED = 3000


def _read_levels(q: Any) -> Array:
    levels = np.asarray(q, dtype=object)
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"q must be one number or a list of them; got shape {levels.shape}.")
    for level in levels.flat:
        check_between("q", level, 0, 1)
    return levels.astype(float).ravel()


def _quantiles(
    cov: Covariance,
    mean: Array,
    levels: Array,
    df: float | None,
    two_sided: bool,
    atol: float,
    seed: int,
) -> QuantileBatch:
    """Find the quantiles at distinct, rising levels. Every variance must be positive."""
    found = {}
    can_share = LARGEST_EXACT < cov.size <= _LARGEST_SHARED and not isinstance(
        cov, PrecisionCovariance
    )
    if len(levels) > 1 and can_share:
        with single_threaded_blas():
            found = shared_quantiles(cov, mean, levels, df, two_sided, atol, child_seed(seed, 0, 0))
    search = QuantileSearch(cov, mean, df, two_sided, seed)
    results = [found[q] if q in found else search.run(q, atol) for q in levels.tolist()]
    # Noise may put close levels out of order. Sorting them can only bring them nearer the truth.
    values = np.sort([result.value for result in results])
    errors = np.array([result.error for result in results])
    return QuantileBatch(values, errors, np.array([result.converged for result in results]))


def equicoordinate_quantile(
    cov: Any,
    q: Any,
    *,
    tail: str = "lower",
    df: float | None = None,
    mean: Any = 0.0,
    atol: float = 1e-3,
    random_state: RandomState = None,
) -> Any:
    """Find the one limit that all the variables keep with probability q.

    With a correlation matrix, this is the critical value of a multiple test such as Dunnett's.

    Parameters
    ----------
    cov : array-like of shape (n, n), DataFrame, KernelCovariance or SparsePrecision
        The covariance, or with `df` the shape matrix. It may be singular.
    q : float or array-like of shape (n_levels,)
        The probability, between 0 and 1. Several levels share their work.
    tail : {"lower", "upper", "both"}, default="lower"
        The event for the limit c: all X <= c, all X >= c, or all ``|X|`` <= c.
    df : float, optional
        The degrees of freedom of a Student-t law.
    mean : float or array-like of shape (n,), default=0.0
        The mean, or with `df` the location.
    atol : float, default=0.001
        The standard error wanted, in the units of X.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    Quantile or QuantileBatch
        The limit, with its error; or for several levels the limits, in the same order.

    Warns
    -----
    ConvergenceWarning
        If `atol` was not met.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import equicoordinate_quantile
    >>> cov = 0.5 + 0.5 * np.eye(3)
    >>> round(equicoordinate_quantile(cov, 0.95, tail="both", df=20, random_state=0), 2)
    2.54
    """
    levels, place = np.unique(_read_levels(q), return_inverse=True)
    check_choice("tail", tail, ("lower", "upper", "both"))
    check_between("atol", atol, 0)
    degrees = read_df(df)
    seed = draw_seed(random_state)
    source, labels = read_covariance(cov)
    two_sided = tail == "both"
    # All X >= c is the same event as all -X <= -c.
    sign = -1.0 if tail == "upper" else 1.0
    mean = sign * read_vectors(source.size, labels, mean=mean)[0]
    varies = source.diagonal() > 0
    # The limit can be no lower than any constant variable.
    constants = np.abs(mean[~varies]) if two_sided else mean[~varies]
    floor = float(constants.max(initial=-math.inf))
    found = QuantileBatch(np.full(len(levels), floor), 0 * levels, levels > 0)
    if varies.any():
        varying = source if varies.all() else source.take(np.flatnonzero(varies))
        found = _quantiles(varying, mean[varies], levels, degrees, two_sided, atol, seed)
    if not found.converged.all():
        message = f"The quantile reached error={found.error.max():.2g}, against atol={atol:g}."
        warn(f"{message} Raise atol.", ConvergenceWarning)
    result = QuantileBatch(sign * np.maximum(found.value, floor), found.error, found.converged)
    return result[place if np.ndim(q) else 0]
