"""The public moments of a law cut to a box."""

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
from skmvn._probability.constraints import BYTES_WITH_CONSTRAINTS, CutLaw, combined, cut_law
from skmvn._probability.inputs import count_variables, read_df, read_question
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
    cov : ndarray of shape (n, n)
        The covariance.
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
    """Each direction that is bounded on both sides adds a degree of freedom to the others."""
    if law.df is None or law.df > 2:
        return
    bounded = np.flatnonzero(np.isfinite(law.box.width))
    rank = np.linalg.matrix_rank(law.cov.block(bounded, bounded)) if len(bounded) else 0
    if law.df + rank <= 2 and (law.residual.size or len(bounded) < len(law.box)):
        raise ValueError(
            f"With df={law.df:g} and these limits the covariance is infinite; give df above "
            f"{2 - rank}, or limits on both sides."
        )


def _check_size(size: int, bytes_per_entry: float, work: str) -> None:
    """This function has no ``max_memory``, so the limit is stated in variables."""
    most = math.isqrt(int(DEFAULT_MAX_MEMORY / bytes_per_entry))
    if size > most:
        raise MemoryLimitError(
            f"cov has {size:,} variables, and {work} take dense matrices that allow at most "
            f"{most:,}. Ask about fewer variables, such as each independent block in turn."
        )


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
    degrees, seed = read_df(df), draw_seed(random_state)
    _check_size(count_variables(cov), BYTES_PER_ENTRY, "truncated moments")
    question = read_question(cov, lower, upper, mean, constraints)
    if constraints is not None or np.any(question.lower == question.upper):
        _check_size(question.cov.size, BYTES_WITH_CONSTRAINTS, "constraints or equal limits")
    with single_threaded_blas():
        law = cut_law(question, degrees, DEFAULT_MAX_MEMORY)
        _check_existence(law)
        found = Moments(np.empty(0), np.empty((0, 0)), np.empty((0, 1)), 0.0, True)
        if len(law.box):
            found = cut_moments(Problem(law.cov, law.box, law.df, rtol, seed=child_seed(seed, 0)))
        mean, cov = law.lift_moments(found.mean, found.cov)
        error, (source, centre) = found.mean_error(law.gain), combined(question)
    limits = question.lower, question.upper, centre
    probability = solve_quietly(source, *limits, Auto(), df=degrees, rtol=rtol, seed=seed)
    warn_unless_converged(probability, rtol, None, Auto())
    if not found.converged:
        message = f"The moments fell short of rtol={rtol:g}; mean_error is up to {error.max():.2g}."
        warn(f"{message} Raise rtol.", ConvergenceWarning)
    if (labels := question.labels) is not None:
        import pandas as pd

        mean, error = pd.Series(mean, labels), pd.Series(error, labels)
        cov = pd.DataFrame(cov, labels, labels)
    return TruncatedMoments(mean, cov, error, probability, bool(found.converged))
