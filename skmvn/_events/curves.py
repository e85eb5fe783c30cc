"""Lower bounds on P(k), the probability that none of the first k sites fails, for every k.

`one_pass` draws the excesses and records the first site at which each draw fails. A draw
*survives* k sites if that comes later, so one set of draws estimates P(k) for every k.
`bisection` is for engines that cannot draw, and asks them for P(k) at a few k.

Counts of survivors have shape (2, n_sites + 1) and are indexed by k. Their two rows are the plain
and the cautious count; the second allows for the error of the factor (see `simulators`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv, ndtr

from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_memory
from skmvn._core.parallel import Workers, chunks
from skmvn._core.result import Probability
from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._events.joint import joint_probability
from skmvn._events.request import N_STANDARD_ERRORS, Request
from skmvn._events.simulators import (
    LadderSimulator,
    LowRankSimulator,
    RankError,
    Simulator,
    is_rough,
)
from skmvn._law.excess import JointExcess
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense
from skmvn.engines._sampling import SamplingEngine
from skmvn.engines._vecchia import Vecchia

#: Sampling stops once the use of a lower bound shrinks the set by at most this share.
SIZE_TOLERANCE = 0.008
#: It also stops after this many normal numbers, beyond which the last few sites cost seconds.
_MAX_NORMALS = 2e7
#: Up to this many sites, "auto" uses a low-rank factor even for a rough posterior.
_ALWAYS_LOW_RANK = 2500
#: A factor is refined while its error in P(k) is above this share of 1 - confidence.
_FACTOR_TOLERANCE = 0.04
#: The pilot's draws are numbered from here, so that they are independent of the main draws.
_FIRST_PILOT_DRAW = 2**40


@dataclass(frozen=True)
class Curve:
    """P(k) as a function of k, from 0 to the number of sites."""

    #: Lower confidence bounds, of shape (n_sites + 1,); 0 where nothing is known.
    lower_bounds: Array
    #: Gives the estimate of P(k), for any k whose bound was computed.
    probability: Callable[[int], Probability]


def uses_one_pass(engine: Engine) -> bool:
    """Whether the engine has a factor to draw from."""
    return isinstance(engine, Auto | SamplingEngine)


def simulator_for(excess: JointExcess, request: Request) -> Simulator:
    """Build the simulator that suits the requested engine."""
    engine = request.engine
    max_memory = getattr(engine, "max_memory", DEFAULT_MAX_MEMORY)
    if isinstance(engine, Auto) and len(excess) > _ALWAYS_LOW_RANK and is_rough(excess):
        engine = Vecchia(max_neighbors=64, max_memory=max_memory)
    if isinstance(engine, SamplingEngine) and not isinstance(engine, Dense):
        return LadderSimulator(excess, request.seed, engine, request.verbose)
    max_rank = int(max_memory / 24 / len(excess))
    try:
        return LowRankSimulator(excess, request.seed, request.truncation_risk, max_rank)
    except RankError:
        work = f"A factor of {len(excess):,} sites with a rank above {max_rank:,}"
        # The true need is unknown. Any figure above the limit raises the usual error.
        check_memory(1.5 * max_memory, max_memory, work, "Use engine='vecchia' or a smaller domain")
        raise


def one_pass(excess: JointExcess, request: Request, n_negligible: int) -> Curve:
    """Estimate the whole curve from one set of draws, doubled until the bounds are tight.

    `n_negligible` is the number of candidates that the caller left out of `excess`. They count
    towards the size of the set, to which the tolerance is relative.
    """
    with Progress(request.verbose, "excursion set", "draws") as progress:
        simulator = _tuned_simulator(excess, request, progress)
        workers = Workers(simulator, request.n_jobs)
        survivors = np.zeros((2, simulator.size + 1), dtype=np.int64)
        n_draws = 0
        for multiple in (1, 2, 4, 8):
            new_draws = range(n_draws, multiple * request.n_draws)
            survivors += _count_survivors(simulator, workers, new_draws, progress)
            n_draws = new_draws.stop
            cautious = survivors[1]
            bounds = _clopper_pearson(cautious, n_draws) - request.truncation_risk
            n_by_bound = int(np.sum(bounds >= request.confidence))
            # Compare with the cautious estimate, since more draws do not reduce a factor's error.
            n_by_estimate = int(np.sum(cautious / n_draws >= request.confidence))
            is_tight = n_by_estimate - n_by_bound <= SIZE_TOLERANCE * (n_by_bound + n_negligible)
            if is_tight or n_draws * simulator.rank > _MAX_NORMALS:
                break

    def probability(k: int) -> Probability:
        share, cautious_share = survivors[:, k] / n_draws
        # The term 1 / n_draws keeps the error positive when no draw fails.
        sampling_error = math.sqrt((share * (1 - share) + 1 / n_draws) / n_draws)
        error = sampling_error + share - cautious_share
        return Probability.from_log(
            math.log(share), rel_error=error / share, engine=simulator.engine, n_samples=n_draws
        )

    n_unreachable = len(excess) - simulator.size
    return Curve(np.r_[bounds, np.zeros(n_unreachable)], probability)


def _tuned_simulator(excess: JointExcess, request: Request, progress: Progress) -> Simulator:
    """Build a simulator for only the sites that the set may reach, with a fine enough factor."""
    simulator = simulator_for(_trim_candidates(excess, request, progress), request)
    while True:
        shares, n_reachable = _pilot(simulator, request, progress)
        set_size = np.sum(shares[0] >= request.confidence) - 1
        plain, cautious = shares[:, set_size]
        is_accurate = plain - cautious <= _FACTOR_TOLERANCE * (1 - request.confidence)
        if is_accurate or not simulator.refine():
            return simulator.leading(min(n_reachable, simulator.size))


def _trim_candidates(excess: JointExcess, request: Request, progress: Progress) -> JointExcess:
    """Run pilots on ever more leading sites, and drop the rest once the set ends among those.

    A set can be far smaller than its candidates, and then needs no factor of them all.
    """
    size = _ALWAYS_LOW_RANK // 3
    while size < len(excess):
        leading = excess.take(np.arange(size))
        _, n_reachable = _pilot(simulator_for(leading, request), request, progress)
        if n_reachable <= size:
            return excess.take(np.arange(n_reachable))
        size *= 3
    return excess


def _pilot(simulator: Simulator, request: Request, progress: Progress) -> tuple[Array, int]:
    """Return the surviving shares of a few draws, and the number of sites that the set may reach.

    That number is the first k at which P(k) is about five standard errors below the confidence,
    or ``simulator.size + 1`` if there is none.
    """
    n_draws = request.n_pilot_draws
    # `leading` returns a copy that can be sent to workers.
    sendable = simulator.leading(simulator.size)
    workers = Workers(sendable, request.n_jobs)
    draws = range(_FIRST_PILOT_DRAW, _FIRST_PILOT_DRAW + n_draws)
    shares = _count_survivors(sendable, workers, draws, progress) / n_draws
    cutoff = request.confidence - 5 * math.sqrt((1 - request.confidence) / n_draws)
    return shares, int(np.sum(shares[0] >= cutoff))


def _count_survivors(
    simulator: Simulator, workers: Workers, draws: range, progress: Progress
) -> Array:
    """For each k, count the draws that have no failure among the first k sites."""
    batch_size = int(np.clip(2**20 // simulator.size, 256, 2048))
    # A batch is seeded by the number of its first draw, so the result is the same for any n_jobs.
    tasks = [
        (draws.start + part.start, part.stop - part.start)
        for part in chunks(len(draws), batch_size)
    ]
    progress.expect(len(draws))
    histograms = np.zeros((2, simulator.size + 1), dtype=np.int64)
    for batch in workers.map(type(simulator).failure_histograms, tasks):
        histograms += batch
        n_done = histograms[0].sum()
        share = histograms[0, -1] / n_done
        error = math.sqrt(share * (1 - share) / n_done)
        status = f"all {simulator.size:,} candidates: {share:.4f} +- {error:.4f}"
        progress.advance(int(batch[0].sum()), status)
    # A draw survives k sites if its first failure has an index of k or more.
    return np.cumsum(histograms[:, ::-1], axis=1)[:, ::-1]


def _clopper_pearson(successes: Array, n_trials: int) -> Array:
    """The one-sided Clopper-Pearson lower bound on a binomial probability, for each count."""
    counts, position = np.unique(successes, return_inverse=True)
    bounds = betaincinv(np.maximum(counts, 1), n_trials - counts + 1, ndtr(-N_STANDARD_ERRORS))
    return np.where(counts > 0, bounds, 0.0)[position]


def bisection(excess: JointExcess, request: Request, sizes: Array, target: float) -> Curve:
    """Search the increasing `sizes` for the largest k whose bound on P(k) reaches `target`.

    This is Algorithm 2 of Azzimonti and Ginsbourger (2018). It starts from Bonferroni's bound,
    which holds whatever the signs of the correlations.
    """
    estimates: dict[int, Probability] = {}

    def estimate(k: int) -> Probability:
        if k not in estimates:
            estimates[k] = joint_probability(
                excess.take(np.arange(k)),
                request.engine,
                seed=child_seed(request.seed, k),
                rtol=None,
                max_samples=2 * request.n_draws,
                n_jobs=request.n_jobs,
            )
        return estimates[k]

    bounds = np.zeros(len(excess) + 1)
    # sizes[low] reaches the target. sizes[high] does not, or lies past the end.
    low = int(np.sum(bonferroni_bounds(excess.failure_bounds())[sizes] >= target)) - 1
    high = len(sizes)
    with Progress(request.verbose, "excursion set", "probabilities") as progress:
        middle = high - 1
        while high - low > 1:
            k = int(sizes[middle])
            result = estimate(k)
            bound = _lower_bound(result)
            if bound >= target:
                low = middle
                # P(k) decreases with k, so the bound holds for all smaller sets.
                bounds[: k + 1] = np.maximum(bounds[: k + 1], bound)
            else:
                high = middle
            progress.advance(status=f"{k:,} sites: {replace(result, converged=True)!r}")
            middle = (low + high) // 2
    return Curve(bounds, estimate)


def _lower_bound(result: Probability) -> float:
    if result.value == 0:
        return 0.0
    return result.value * (1 - N_STANDARD_ERRORS * result.rel_error)


def bonferroni_bounds(failure_bounds: Array) -> Array:
    """For each k from 0, ``1 - sum(failure_bounds[:k])``, which is at most P(k)."""
    return np.r_[1.0, 1 - np.cumsum(failure_bounds)]
