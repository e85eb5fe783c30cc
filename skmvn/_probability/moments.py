"""The mean and the covariance of a normal or Student-t distribution truncated to a box."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, MemoryLimitError, check_between
from skmvn._core.result import Probability
from skmvn._core.runtime import child_seed, draw_seed, warn
from skmvn._core.typing import RandomState
from skmvn._linalg.dense import BYTES_PER_ENTRY
from skmvn._linalg.sparse.precision import PrecisionCovariance, SparsePrecision
from skmvn._probability.constraints import (
    BYTES_WITH_CONSTRAINTS,
    CutLaw,
    apply_constraints,
    cut_law,
)
from skmvn._probability.inputs import count_variables, read_df, read_query
from skmvn._probability.solve import solve_quietly, warn_unless_converged
from skmvn._sampling.problem import Problem
from skmvn._sampling.truncated.moments import Moments, cut_moments
from skmvn.engines._auto import Auto


@dataclass(frozen=True, eq=False)
class TruncatedMoments:
    """The mean and the covariance of a law cut to a box.

    If the covariance that was given has labels, the vectors are Series and `cov` is a DataFrame.

    Attributes
    ----------
    mean : ndarray of shape (n,)
        The mean.
    cov : ndarray of shape (n, n) or None
        The covariance. For a :class:`SparsePrecision` it would be dense, and is None.
    mean_error : ndarray of shape (n,)
        One standard error of each entry of `mean`.
    probability : Probability
        That of the box before the cut. It is 0 if a variable is held at a value.
    converged : bool
        Whether the moments met the tolerance.

    Examples
    --------
    >>> from skmvn import truncated_moments
    >>> half = truncated_moments([[1.0]], lower=0)
    >>> half.mean.round(4), half.probability.value
    (array([0.7979]), 0.5)
    """

    mean: Any
    cov: Any
    mean_error: Any
    probability: Probability
    converged: bool


def _check_existence(law: CutLaw) -> None:
    """Refuse a truncated Student-t distribution whose covariance is infinite.

    An unbounded direction needs more than 2 degrees of freedom. Each direction that is bounded on
    both sides adds one to `df`.
    """
    if law.df is None or law.df > 2:
        return
    bounded = np.flatnonzero(np.isfinite(law.box.width))
    rank = len(bounded)
    if rank and not isinstance(law.cov, PrecisionCovariance):
        rank = np.linalg.matrix_rank(law.cov.block(bounded, bounded))
    has_unbounded_direction = law.residual.shape[1] > 0 or len(bounded) < len(law.box)
    if law.df + rank <= 2 and has_unbounded_direction:
        raise ValueError(
            f"With df={law.df:g} and these limits the covariance is infinite; give df above "
            f"{2 - rank}, or limits on both sides."
        )


def _check_size(size: int, bytes_per_entry: float, work: str) -> None:
    """Refuse too many variables. The error counts those, as the caller has no ``max_memory``."""
    max_size = math.isqrt(int(DEFAULT_MAX_MEMORY / bytes_per_entry))
    if size > max_size:
        raise MemoryLimitError(
            f"cov has {size:,} variables, and {work} take dense matrices that allow at most "
            f"{max_size:,}. Ask about fewer variables, such as each independent block in turn, "
            "or give a SparsePrecision for the mean alone."
        )


def _box_moments(law: CutLaw, rtol: float, seed: int) -> Moments:
    """Estimate the moments of the standardised variables in the box, of which there may be none."""
    if not len(law.box):
        return Moments(np.empty(0), np.empty((0, 0)), np.empty((0, 1)), 0.0, True)
    return cut_moments(Problem(law.cov, law.box, law.df, rtol, seed=child_seed(seed, 0)))


def truncated_moments(
    cov: Any,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    df: float | None = None,
    constraints: Any = None,
    rtol: float = 0.005,
    random_state: RandomState = None,
) -> TruncatedMoments:
    """Compute the mean and the covariance of a normal or Student-t law cut to a box.

    Parameters
    ----------
    cov, lower, upper, mean, df, constraints
        As in :func:`sample_truncated`.
    rtol : float, default=0.005
        Sample until the errors of each limited variable's mean and deviation are at most this share
        of that deviation. The probability meets it too.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    TruncatedMoments
        The moments, the errors of the mean, and the probability of the box.

    Warns
    -----
    ConvergenceWarning
        If `rtol` was not met in about half a minute.

    Examples
    --------
    >>> from skmvn import truncated_moments
    >>> truncated_moments([[1, 0.5], [0.5, 1]], lower=0, random_state=0).mean.round(2)
    array([0.9, 0.9])
    """
    check_between("rtol", rtol, 0)
    degrees = read_df(df)
    seed = draw_seed(random_state)
    is_dense = not isinstance(cov, SparsePrecision)
    if is_dense:
        _check_size(count_variables(cov), BYTES_PER_ENTRY, "truncated moments")
    query = read_query(cov, lower, upper, mean, constraints)
    if is_dense and (constraints is not None or np.any(query.lower == query.upper)):
        _check_size(query.cov.size, BYTES_WITH_CONSTRAINTS, "constraints or equal limits")
    with single_threaded_blas():
        law = cut_law(query, degrees, DEFAULT_MAX_MEMORY)
        _check_existence(law)
        moments = _box_moments(law, rtol, seed)
        mean = law.centre + law.gain @ moments.mean
        cov = law.lift_covariance(moments.mean, moments.cov) if is_dense else None
        error = moments.mean_error(law.gain)
        source, centre = apply_constraints(query)
    probability = solve_quietly(
        source, query.lower, query.upper, centre, Auto(), df=degrees, rtol=rtol, seed=seed
    )
    warn_unless_converged(probability, rtol, None, Auto())
    if not moments.converged:
        message = f"The moments fell short of rtol={rtol:g}; mean_error is up to {error.max():.2g}."
        warn(f"{message} Raise rtol.", ConvergenceWarning)
    if query.labels is not None:
        import pandas as pd

        mean = pd.Series(mean, query.labels)
        error = pd.Series(error, query.labels)
        cov = pd.DataFrame(cov, query.labels, query.labels) if is_dense else None
    return TruncatedMoments(mean, cov, error, probability, bool(moments.converged))
