"""The probability that the first k variables keep their limits, for every k."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, MemoryLimitError
from skmvn._core.runtime import draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._linalg.dense import BYTES_PER_ENTRY, ordered_root, square_factor
from skmvn._linalg.sparse.factor import SparseFactor
from skmvn._linalg.sparse.ladder import Rung, ladder
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._normal.box import Box
from skmvn._probability.batch import ProbabilityBatch
from skmvn._probability.inputs import BoxQuery, read_budget, read_df, read_query
from skmvn._probability.solve import integrate
from skmvn._sampling.estimators.curve import SurvivalCurve, sample_curve
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.integrands.survival import SurvivalCount, SurvivalFilter
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.markov.choice import error_of, first_guide, refined
from skmvn._sampling.points.radial import RadialProposal
from skmvn._sampling.problem import Problem, restrict
from skmvn.engines import Auto

#: Up to this many variables, a dense factor is as fast as a sparse one.
_LARGEST_DENSE = 300
#: The share of the tolerance that a sparse approximation may take.
_SHARE_OF_RTOL = 0.25
#: Errors in this range are checked against a single probability. Larger ones allow for collapse.
_DOUBTFUL = (0.03, 0.3)


def _standardised(query: BoxQuery) -> tuple[Array, Box, int]:
    """Return the variables that matter, their box, and the first whose limits cannot be kept."""
    variance = query.cov.diagonal()
    std = np.sqrt(np.where(variance > 0, variance, 1.0))
    with np.errstate(invalid="ignore", over="ignore"):
        box = Box.between(query.lower, query.upper).shifted(query.mean).scaled(1 / std)
    is_empty = (query.lower == query.upper) | (box.lower == math.inf) | (box.upper == -math.inf)
    is_impossible = np.where(variance > 0, is_empty, (box.lower > 0) | (box.upper < 0))
    end = int(np.argmax(np.r_[is_impossible, True]))
    is_limited = np.isfinite(box.lower) | np.isfinite(box.upper)
    index = np.flatnonzero((is_limited & (variance > 0))[:end])
    return index, box.take(index), end


def _sparse_rung(problem: Problem, dense_fits: bool) -> tuple[Rung, float] | None:
    """A sparse precision in the variables' own order with its error, unless dense is better."""
    rungs = ladder(problem.cov, DEFAULT_MAX_MEMORY, float(problem.size) ** 3, keeps_order=True)
    if isinstance(problem.cov, PrecisionCovariance):
        return next(((rung, 0.0) for rung in rungs), None)
    # The filter does not follow this guide, which serves to measure the error.
    normal = replace(problem, df=None)
    guide = first_guide(normal, rungs)
    if guide is None:
        return None
    goal = _SHARE_OF_RTOL * (problem.rtol or NOMINAL_RTOL)
    guide = refined(guide, normal, rungs, goal)
    return (guide.rung, error_of(guide)) if error_of(guide) <= goal or not dense_fits else None


def _curve(problem: Problem) -> tuple[SurvivalCurve, str]:
    """Sample the curve, and name the kind of factor that served."""
    rtol = problem.rtol or NOMINAL_RTOL
    radial = None if problem.df is None else RadialProposal(problem.df)
    is_small = problem.size <= _LARGEST_DENSE
    dense_fits = BYTES_PER_ENTRY * problem.size**2 <= DEFAULT_MAX_MEMORY
    found = None if is_small else _sparse_rung(problem, dense_fits)
    if found is not None:
        rung, error = found
        sweep = Sweep(
            SparseFactor(rung.prior.cholesky()), rung.box(problem._box), None, radial, rtol
        )
        curve = sample_curve(SurvivalFilter(sweep), problem, error)
        return curve.take(rung.position), "sparse"
    if not dense_fits or (isinstance(problem.cov, PrecisionCovariance) and not is_small):
        raise MemoryLimitError(
            f"cov has {problem.size:,} limited variables, and in their order no factor fits in "
            "memory. Use fewer, or an order in which neighbours follow each other."
        )
    root = ordered_root(problem.cov)
    if 2 * len(root) < problem.size:
        return sample_curve(SurvivalCount(root, problem._box, problem.df), problem, 0.0), "dense"
    sweep = Sweep(square_factor(root), problem._box, None, radial, rtol)
    return sample_curve(SurvivalFilter(sweep), problem, 0.0), "dense"


def _checked(curve: SurvivalCurve, problem: Problem) -> SurvivalCurve:
    """Widen any large errors so that they cover a separate estimate of their last entry.

    The filter cannot look ahead, so far in a tail all its populations may miss the likely paths.
    """
    doubtful = np.flatnonzero((curve.rel_error > _DOUBTFUL[0]) & (curve.rel_error < _DOUBTFUL[1]))
    if not len(doubtful):
        return curve
    last = doubtful[-1]
    single = replace(restrict(problem, np.arange(last + 1)), rtol=curve.rel_error[last] / 2)
    check = integrate(single, Auto())
    gap = abs(check.log_value - curve.log_value[last])
    if not gap > 2 * math.hypot(check.rel_error, curve.rel_error[last]):
        return curve
    errors = curve.rel_error.copy()
    errors[doubtful] *= gap / errors[last]
    errors = np.maximum.accumulate(errors)
    is_met = errors <= (problem.rtol or math.inf)
    return curve._replace(rel_error=errors, converged=curve.converged & is_met)


def cumulative_probabilities(
    cov: Any,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    df: float | None = None,
    rtol: float | None = 0.005,
    max_samples: int | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> ProbabilityBatch:
    """Compute, for every k, the probability that the variables 0 to k all keep their limits.

    For a process in time this is its survival curve, and its falls are the chances of a first
    passage at each step. All entries come from the same samples, so the curve never rises.

    Parameters
    ----------
    cov, lower, upper, mean, max_samples, random_state, n_jobs, verbose
        As in :func:`mvn_probability`. The variables are taken in the order of `cov`.
    df : float, optional
        The degrees of freedom of a Student-t law.
    rtol : float or None, default=0.005
        Sample until every entry's ``rel_error`` is at most this. Near 1 too it is relative to the
        entry, and not to its complement. None spends `max_samples`.

    Returns
    -------
    ProbabilityBatch
        With an entry for each variable.

    Warns
    -----
    ConvergenceWarning
        Once, if any entry fell short. ``converged`` says which.

    Examples
    --------
    A random walk stays positive for one, two and three steps with the chances 1/2, 3/8 and 5/16.

    >>> import numpy as np
    >>> from skmvn import cumulative_probabilities
    >>> steps = np.arange(1, 101)
    >>> curve = cumulative_probabilities(np.minimum.outer(steps, steps), lower=0, random_state=0)
    >>> curve.value[[0, 2, 99]].round(2)
    array([0.5 , 0.31, 0.06])
    """
    degrees = read_df(df)
    seed = draw_seed(random_state)
    budget = read_budget(rtol, max_samples, n_jobs)
    query = read_query(cov, lower, upper, mean, None)
    index, box, end = _standardised(query)
    curve, engine = SurvivalCurve(np.empty(0), np.empty(0), np.empty(0, dtype=bool), 0), "exact"
    if len(index):
        source = query.cov.take(index).rescaled(1 / np.sqrt(query.cov.diagonal()[index]))
        problem = Problem(source, box, degrees, seed=seed, verbose=verbose, **budget)
        with single_threaded_blas():
            curve, engine = _curve(problem)
            curve = _checked(curve, problem)
    # A variable that cannot fail repeats the entry before it. Place 0 is for the certain entries at
    # the start, and the last place for the impossible ones at the end.
    place = np.searchsorted(index, np.arange(query.cov.size), side="right")
    place[end:] = len(index) + 1
    is_sampled = (place > 0) & (place <= len(index))
    batch = ProbabilityBatch._from_logs(
        np.r_[0.0, curve.log_value, -math.inf][place],
        rel_error=np.r_[0.0, curve.rel_error, 0.0][place],
        engine=np.array(["exact", engine], dtype=object)[is_sampled.astype(int)],
        n_samples=curve.n_samples * is_sampled,
        converged=np.r_[True, curve.converged, True][place],
        _index=query.labels,
    )
    if not batch.converged.all():
        warn(
            f"From index {np.argmin(batch.converged)} on, {np.sum(~batch.converged):,} entries of "
            f"the curve did not converge, with rel_error up to {batch.rel_error.max():.2g}. Raise "
            "max_samples, or rtol. For one small probability, mvn_probability needs fewer samples.",
            ConvergenceWarning,
        )
    return batch
