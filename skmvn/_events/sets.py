"""Conservative excursion sets, from a posterior's coverage and margins."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_between, check_choice, check_n_jobs
from skmvn._core.result import Probability
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._events.curves import Curve, Request, bisection, one_pass, uses_one_pass
from skmvn._events.given import GivenLaw
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import Law
from skmvn.engines._base import Engine, resolve_engine

SIDES = {"above": 1.0, "below": -1.0, "either": 0.0}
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


def check_event(threshold: Any, side: Any, n_jobs: Any, sides: Any = SIDES) -> None:
    """Validate what every event has."""
    check_between("threshold", threshold)
    check_choice("side", side, sides)
    check_n_jobs(n_jobs)


def read_request(
    confidence: Any, engine: Any, seed: int, n_jobs: int | None, verbose: bool
) -> Request:
    """Validate what a guarantee needs."""
    check_between("confidence", confidence, 0, 1)
    chosen = resolve_engine(engine)
    if not chosen.has_error_estimate:
        raise ValueError(
            f"engine={chosen.name!r} has no error estimate, so it cannot back a guarantee. "
            "Use engine='auto' or 'anmc'."
        )
    return Request(float(confidence), chosen, seed, n_jobs, verbose)


def _level_set_sizes(descending: Array) -> Array:
    """The sizes that a level set can have: sites with equal coverage enter together."""
    return np.r_[0, np.flatnonzero(np.diff(descending, append=-1.0)) + 1]


def _split_negligible(bounds: Array, allowance: float) -> tuple[Array, Array]:
    """The sites that matter, in order, and a mask of those whose bounds add up to `allowance`."""
    order = np.argsort(bounds, kind="stable")
    is_negligible = np.zeros(len(bounds), dtype=bool)
    is_negligible[order] = np.cumsum(bounds[order]) <= allowance
    return np.flatnonzero(~is_negligible), is_negligible


def _joint_bounds(margins: JointExcess, sizes: Array, request: Request) -> Curve:
    """The curve over all candidates. Those that can hardly fail enter by Bonferroni's bound."""
    chances = margins.failure_bounds()
    allowance = 2e-3 * (1 - request.confidence) if request.can_sample else math.inf
    active, is_negligible = _split_negligible(chances, allowance)
    slack = np.r_[0.0, np.cumsum(chances * is_negligible)]
    n_active, curve = np.r_[0, np.cumsum(~is_negligible)], Curve(np.ones(1), lambda k: _CERTAIN)
    if len(active) and uses_one_pass(request.engine):
        curve = one_pass(margins.take(active), request, int(is_negligible.sum()))
    elif len(active):
        curve = bisection(
            margins.take(active),
            request,
            np.unique(n_active[sizes]),
            request.confidence + slack[-1],
        )

    def probability(k: int) -> Probability:
        if not n_active[k]:
            # For Gaussian margins the likeliest failure is a lower bound on the complement.
            least = chances[:k].max(initial=0.0) if margins.latent is None else 0.0
            return Probability.from_log(
                math.log1p(-slack[k]), rel_error=(slack[k] - least) / (1 - slack[k]), engine="exact"
            )
        result = curve.probability(int(n_active[k]))
        return replace(result, rel_error=result.rel_error + slack[k] / result.value)

    bonferroni = np.r_[1.0, 1 - np.cumsum(chances)]
    return Curve(np.maximum(curve.lower_bounds[n_active] - slack, bonferroni), probability)


def side_coverage(law: Law, threshold: float, sign: float) -> tuple[Array, Array]:
    """Each site's chance of being on the side, and its sign. A sign of 0 takes the likelier."""
    if sign:
        return law.chance(threshold, sign), np.full(law.size, sign)
    above, below = law.chance(threshold, 1.0), law.chance(threshold, -1.0)
    return np.maximum(above, below), np.where(above >= below, 1.0, -1.0)


def _vorobev(coverage: Array) -> tuple[float, Array]:
    """The level, and the level set, whose size is nearest to the expected one."""
    descending = np.r_[math.inf, np.sort(coverage)[::-1]]
    sizes = _level_set_sizes(descending[1:])
    level = float(descending[sizes[np.argmin(np.abs(sizes - coverage.sum()))]])
    return level, coverage >= level


def find_set(law: Law, threshold: float, sign: float, request: Request) -> ExcursionSet:
    """The largest level set of the coverage whose joint probability reaches the confidence."""
    coverage, signs = side_coverage(law, threshold, sign)
    order = np.argsort(-coverage, kind="stable")
    descending = np.r_[math.inf, coverage[order]]
    sizes = _level_set_sizes(descending[1:])
    sizes = sizes[descending[sizes] >= request.confidence]
    function, size, probability = np.full(len(coverage), np.nan), 0, _CERTAIN
    if sizes[-1]:
        margins = law.joint(threshold, signs, order[: sizes[-1]]).settled()
        curve = _joint_bounds(margins, sizes, request)
        bounds = np.minimum.accumulate(np.minimum(curve.lower_bounds[sizes], descending[sizes]))
        sizes, bounds = sizes[bounds >= request.confidence], bounds[bounds >= request.confidence]
        size, probability = sizes[-1], curve.probability(sizes[-1])
        function[order[:size]] = np.repeat(bounds[1:], np.diff(sizes))
    level = float(descending[size])
    mask, vorobev = coverage >= level, _vorobev(coverage if sign else law.chance(threshold, 1.0))
    return ExcursionSet(
        mask, level, probability, coverage, function, *vorobev, (signs * mask).astype(int)
    )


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
    cov : array-like of shape (n, n), DataFrame or KernelCovariance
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
