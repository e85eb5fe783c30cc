"""Find a conservative excursion set: sites of which none fails, with a stated confidence.

`find_set` takes these steps:

1. Sort the sites by decreasing coverage. Each level set of the coverage is then the first k sites,
   for some k. Only sites whose own coverage reaches the confidence are *candidates*.
2. Bound P(k), the probability that none of the first k fails, from below for every k
   (`_joint_curve`). Sites that can hardly fail are dealt with by Bonferroni's inequality, and the
   others by `curves.one_pass`, `curves.bisection` or, for a sparse precision, `first_failure`.
3. Take the largest level set whose bound reaches the confidence.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.parallel import chunks
from skmvn._core.result import Probability
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._events.curves import (
    Curve,
    bisection,
    bonferroni_bounds,
    one_pass,
    simulator_for,
    uses_one_pass,
)
from skmvn._events.first_failure import first_failure_curve
from skmvn._events.request import SIDES, Request, check_event, read_request
from skmvn._law.excess import JointExcess
from skmvn._law.given import GivenLaw
from skmvn._law.protocol import EventLaw
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine
from skmvn.engines._sparse import Sparse

#: The share of 1 - confidence that may be spent on sites which are left out of the sampling.
_NEGLIGIBLE_SHARE = 2e-3
#: The most sites that `level_set_probability` draws.
_MOST_CHECKED = 2400
_CERTAIN = Probability.from_log(0.0, rel_error=0.0, engine="exact")


@dataclass(frozen=True, eq=False)
class ExcursionSet:
    """A conservative excursion set, with the quantities around it.

    Attributes
    ----------
    mask : ndarray of bool
        The sites in the set.
    level : float
        The lowest coverage in the set; ``inf`` if it is empty.
    probability : Probability
        The probability that all of the set lies past the threshold.
    coverage : ndarray
        Each site's own probability of lying past it.
    excursion_function : ndarray
        The highest confidence at which each site is in the set, and NaN where that is below the
        confidence asked for. ``excursion_function >= c`` is the set at any higher confidence c.
    vorobev_level : float
        The lowest coverage in the Vorob'ev expectation.
    vorobev_mask : ndarray of bool
        The Vorob'ev expectation: the coverage's level set whose size is nearest to the expected
        size of the excursion. For either side, it is that of the side above.
    sign : ndarray of int
        1 at the set's sites above the threshold, -1 at those below, and 0 outside it.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import conservative_set
    >>> conservative_set([4, 2, 0], np.eye(3), threshold=0, random_state=0).mask
    array([ True,  True, False])
    """

    mask: Array
    level: float
    probability: Probability
    coverage: Array
    excursion_function: Array
    vorobev_level: float
    vorobev_mask: Array
    sign: Any = None


def find_set(law: EventLaw, threshold: float, sign: float, request: Request) -> ExcursionSet:
    """Find the largest level set of the coverage whose joint probability reaches the confidence."""
    coverage, signs = side_coverage(law, threshold, sign)
    order = np.argsort(-coverage, kind="stable")
    # levels[k] is the lowest coverage among the first k sites.
    levels = np.r_[math.inf, coverage[order]]
    sizes = _level_set_sizes(levels[1:])
    sizes = sizes[levels[sizes] >= request.confidence]
    candidates = order[: sizes[-1]]

    set_size = 0
    probability = _CERTAIN
    excursion_function = np.full(len(coverage), np.nan)
    if len(candidates):
        excess = law.joint(threshold, signs, candidates).settled()
        curve = _joint_curve(excess, sizes, request)
        # P(k) is at most the lowest coverage, and cannot increase with k.
        bounds = np.minimum.accumulate(np.minimum(curve.lower_bounds[sizes], levels[sizes]))
        is_confident = bounds >= request.confidence
        sizes = sizes[is_confident]
        set_size = sizes[-1]
        probability = curve.probability(set_size)
        # Each site takes the bound of the smallest level set that holds it.
        excursion_function[order[:set_size]] = np.repeat(bounds[is_confident][1:], np.diff(sizes))

    level = float(levels[set_size])
    mask = coverage >= level
    vorobev_coverage = law.chance(threshold, 1.0) if sign == 0 else coverage
    vorobev_level, vorobev_mask = _vorobev_expectation(vorobev_coverage)
    return ExcursionSet(
        mask=mask,
        level=level,
        probability=probability,
        coverage=coverage,
        excursion_function=excursion_function,
        vorobev_level=vorobev_level,
        vorobev_mask=vorobev_mask,
        sign=(signs * mask).astype(int),
    )


def level_set_probability(
    law: EventLaw, threshold: float, sign: float, level: float, request: Request
) -> tuple[float, bool]:
    """The probability that no site fails whose coverage reaches `level`, from a pilot's draws.

    Also whether that counts all the sites at risk. If not, it is that of the riskiest alone.
    """
    coverage, signs = side_coverage(law, threshold, sign)
    sites = np.flatnonzero(coverage >= level)
    active = sites[~_negligible_sites(1 - coverage[sites], request)]
    if not len(active):
        return max(1 - float(np.sum(1 - coverage[sites])), 0.0), True
    riskiest = active[np.argsort(coverage[active], kind="stable")[:_MOST_CHECKED]]
    simulator = simulator_for(law.joint(threshold, signs, riskiest).settled(), request)
    count = 2 * request.n_pilot_draws
    tasks = ((part.start, part.stop - part.start) for part in chunks(count, 2048))
    n_held = sum(simulator.failure_histograms(task)[0, -1] for task in tasks)
    return n_held / count, len(riskiest) == len(active)


def side_coverage(law: EventLaw, threshold: float, sign: float) -> tuple[Array, Array]:
    """Each site's coverage and the sign of its side. With a sign of 0, each takes its likelier."""
    if sign != 0:
        return law.chance(threshold, sign), np.full(law.size, sign)
    above = law.chance(threshold, 1.0)
    below = law.chance(threshold, -1.0)
    return np.maximum(above, below), np.where(above >= below, 1.0, -1.0)


def _level_set_sizes(descending: Array) -> Array:
    """The sizes that a level set can have, from 0 up. Sites with equal coverage enter together."""
    return np.r_[0, np.flatnonzero(np.diff(descending, append=-1.0)) + 1]


def _joint_curve(excess: JointExcess, sizes: Array, request: Request) -> Curve:
    """The curve P(k) over all candidates, of which `sizes` are the level sets.

    Only the *active* sites are sampled. For the others, which can hardly fail, Bonferroni's
    inequality gives P(k) >= P(no active one of the k fails) - sum of their failure probabilities.
    """
    failure_bounds = excess.failure_bounds()
    is_negligible = _negligible_sites(failure_bounds, request)
    # Among the first k sites: the total risk of the negligible ones, and the number of active ones.
    negligible_risk = np.r_[0.0, np.cumsum(failure_bounds * is_negligible)]
    n_active = np.r_[0, np.cumsum(~is_negligible)]

    active = np.flatnonzero(~is_negligible)
    n_negligible = len(excess) - len(active)
    if len(active) == 0:
        active_curve = Curve(np.ones(1), lambda k: _CERTAIN)
    elif isinstance(excess.cov, PrecisionCovariance) and isinstance(request.engine, Auto | Sparse):
        cov = excess.cov.take(active)
        active_curve = first_failure_curve(cov, excess.base[active], request, n_negligible)
    elif uses_one_pass(request.engine):
        active_curve = one_pass(excess.take(active), request, n_negligible)
    else:
        target = request.confidence + negligible_risk[-1]
        active_curve = bisection(excess.take(active), request, np.unique(n_active[sizes]), target)

    def probability(k: int) -> Probability:
        risk = negligible_risk[k]
        if n_active[k] > 0:
            result = active_curve.probability(int(n_active[k]))
            return replace(result, rel_error=result.rel_error + risk / result.value)
        # 1 - P(k) is at most `risk`. For Gaussian excesses it is at least the largest term of that.
        least_risk = failure_bounds[:k].max(initial=0.0) if excess.latent is None else 0.0
        rel_error = (risk - least_risk) / (1 - risk)
        return Probability.from_log(math.log1p(-risk), rel_error=rel_error, engine="exact")

    sampled_bounds = active_curve.lower_bounds[n_active] - negligible_risk
    return Curve(np.maximum(sampled_bounds, bonferroni_bounds(failure_bounds)), probability)


def _negligible_sites(failure_bounds: Array, request: Request) -> Array:
    """A mask of the safest sites, as many as have a negligible total probability of failure.

    Where the confidence is too high for sampling to help, it holds all sites.
    """
    allowance = _NEGLIGIBLE_SHARE * (1 - request.confidence) if request.can_sample else math.inf
    order = np.argsort(failure_bounds, kind="stable")
    is_negligible = np.zeros(len(failure_bounds), dtype=bool)
    is_negligible[order] = np.cumsum(failure_bounds[order]) <= allowance
    return is_negligible


def _vorobev_expectation(coverage: Array) -> tuple[float, Array]:
    """The level and mask of the level set whose size is nearest to the excursion's mean size."""
    levels = np.r_[math.inf, np.sort(coverage)[::-1]]
    sizes = _level_set_sizes(levels[1:])
    nearest_size = sizes[np.argmin(np.abs(sizes - coverage.sum()))]
    level = float(levels[nearest_size])
    return level, coverage >= level


def conservative_set(
    mean: Any,
    cov: Any,
    *,
    threshold: float,
    side: str = "above",
    confidence: float = 0.95,
    engine: str | Engine = "auto",
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> ExcursionSet:
    """Find the sites of a Gaussian vector that are all past a threshold, with a stated confidence.

    Parameters
    ----------
    mean : float or array-like of shape (n,)
        The posterior mean.
    cov : array-like of shape (n, n), DataFrame, KernelCovariance or SparsePrecision
        The posterior covariance. It may be singular, or indefinite from rounding.
    threshold : float
        The threshold.
    side, confidence, engine, random_state, n_jobs, verbose
        As in :class:`ConservativeExcursionSet`.

    Returns
    -------
    ExcursionSet
        The set, its joint probability, the coverage and the Vorob'ev expectation.

    Examples
    --------
    Each of these 50 sites is above 0 with probability 0.977, and they move as one.

    >>> import numpy as np
    >>> from skmvn import conservative_set
    >>> int(conservative_set(2.0, np.ones((50, 50)), threshold=0, random_state=0).mask.sum())
    50
    """
    check_event(threshold, side, n_jobs)
    request = read_request(confidence, engine, draw_seed(random_state), n_jobs, verbose)
    with single_threaded_blas():
        law = GivenLaw(mean, cov, threshold, SIDES[side])
        return find_set(law, threshold, SIDES[side], request)
