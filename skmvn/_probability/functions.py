"""The probability of one box under a normal or Student-t distribution."""

import math
from typing import Any

from skmvn._core.result import Probability
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import RandomState
from skmvn._probability.constraints import apply_constraints
from skmvn._probability.inputs import read_budget, read_df, read_query, read_vectors
from skmvn._probability.noncentral import noncentral_probability
from skmvn._probability.solve import solve_quietly, warn_unless_converged
from skmvn.engines._base import Engine, resolve_engine


def mvn_probability(
    cov: Any,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    constraints: Any = None,
    engine: str | Engine = "auto",
    rtol: float | None = 0.005,
    max_samples: int | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Probability:
    """Compute the probability that a normal vector lies in a box.

    Parameters
    ----------
    cov : array-like of shape (n, n), DataFrame, KernelCovariance or SparsePrecision
        The covariance. It may be singular, sparse, a :class:`scipy.stats.Covariance`, or a vector
        of variances. One that is indefinite only through rounding is repaired.
    lower, upper : float or array-like of shape (n,), default=-inf and inf
        The limits; None is no limit. A Series is aligned with the labels of `cov`.
    mean : float or array-like of shape (n,), default=0.0
        The mean.
    constraints : array-like of shape (k, n), optional
        A matrix A, tall or wide. The limits then have length k, and apply to ``A @ x``.
    engine : str or Engine, default="auto"
        One of :func:`~skmvn.engines.available_engines`, or an engine object.
    rtol : float or None, default=0.005
        Sample until ``rel_error`` is at most this. Above p = 0.9 the complement must meet it too.
        None spends exactly `max_samples`.
    max_samples : int, optional
        The budget. The default allows about half a minute of one core, and at least 2^15
        samples; or four times that, if it would meet `rtol`.
    random_state : int, Generator or RandomState, optional
        The seed. The same seed gives the same bits for any `n_jobs`.
    n_jobs : int, optional
        The number of threads, or of workers of the active joblib backend.
    verbose : bool, default=False
        Show a progress bar with the current estimate.

    Returns
    -------
    Probability
        The estimate, with its error.

    Warns
    -----
    ConvergenceWarning
        If `rtol` was not met, or the weights collapsed. ``converged`` is then False.
    UserWarning
        If `cov` was repaired by more than machine precision.

    See Also
    --------
    mvt_probability : The same for a Student-t vector.
    batch_probability : Many boxes at once.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> p = mvn_probability(0.5 + 0.5 * np.eye(99), upper=0, random_state=0)
    >>> round(p.value, 3), p.rel_error <= 0.005
    (0.01, True)
    """
    return mvt_probability(
        cov,
        math.inf,
        lower=lower,
        upper=upper,
        mean=mean,
        constraints=constraints,
        engine=engine,
        rtol=rtol,
        max_samples=max_samples,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )


def mvt_probability(
    cov: Any,
    df: float,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    noncentrality: Any = 0.0,
    constraints: Any = None,
    engine: str | Engine = "auto",
    rtol: float | None = 0.005,
    max_samples: int | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Probability:
    """Compute the probability that a Student-t vector lies in a box.

    The vector is ``mean + (X + noncentrality) / sqrt(W / df)``, with X normal of covariance `cov`
    and W chi-squared with `df` degrees of freedom.

    Parameters
    ----------
    cov : array-like of shape (n, n), DataFrame, KernelCovariance or SparsePrecision
        The shape matrix. It may be singular.
    df : float
        The degrees of freedom: any positive number, or ``inf`` for the normal law.
    lower, upper : float or array-like of shape (n,), default=-inf and inf
        The limits.
    mean : float or array-like of shape (n,), default=0.0
        The location.
    noncentrality : float or array-like of shape (n,), default=0.0
        As in the power of a t test. The result is then a sum of some dozens of normal
        probabilities, and `max_samples` is the budget of each.
    constraints, engine, rtol, max_samples, random_state, n_jobs, verbose
        As in :func:`mvn_probability`.

    Returns
    -------
    Probability
        The estimate, with its error.

    Examples
    --------
    >>> from skmvn import mvt_probability
    >>> round(mvt_probability([[9.0]], df=1, upper=5, mean=2).value, 6)
    0.75
    """
    chosen_engine = resolve_engine(engine)
    degrees = read_df(df)
    seed = draw_seed(random_state)
    budget = read_budget(rtol, max_samples, n_jobs)
    query = read_query(cov, lower, upper, mean, constraints)
    (shift,) = read_vectors(query.cov.size, query.labels, noncentrality=noncentrality)
    if degrees is None or not shift.any():
        # For a normal vector, the non-centrality only adds to the mean.
        source, centre = apply_constraints(query._replace(mean=query.mean + shift))
        settings = {**budget, "df": degrees, "seed": seed, "verbose": verbose}
        result = solve_quietly(source, query.lower, query.upper, centre, chosen_engine, **settings)
    else:
        result = noncentral_probability(query, shift, degrees, chosen_engine, budget, seed, verbose)
    return warn_unless_converged(result, budget["rtol"], budget["max_samples"], chosen_engine)
