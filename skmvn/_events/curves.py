"""The joint probability of the first k sites, for every k: in one pass, or by bisection."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv, ndtr

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.parallel import Workers, chunks
from skmvn._core.result import Probability
from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._events.joint import joint_probability
from skmvn._events.simulators import LadderSimulator, LowRankSimulator, Simulator, is_rough
from skmvn._law.excess import JointExcess
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense
from skmvn.engines._sampling import SamplingEngine
from skmvn.engines._vecchia import Vecchia

#: A set is chosen on a bound that lies this many standard errors below its estimate.
CAUTION = 2.6
#: Sampling goes on until the bound costs at most this share of the set.
_SIZE_TOLERANCE = 0.008
#: Or until it has drawn this many values, beyond which the last few sites cost seconds.
_MOST_VALUES = 2e7
_ALWAYS_LOW_RANK = 2500


@dataclass(frozen=True)
class Curve:
    """Indexed by k, from 0 to the number of sites."""

    lower_bounds: Array
    #: The estimate, for any k whose bound was computed.
    probability: Callable[[int], Probability]


@dataclass(frozen=True)
class Request:
    """What is asked of a curve."""

    confidence: float
    engine: Engine
    seed: int
    n_jobs: int | None
    verbose: bool

    @property
    def n_draws(self) -> int:
        """Enough for about 2,000 failures."""
        return round(min(max(2000 / (1 - self.confidence), 2**15), 2**21))

    @property
    def n_pilot_draws(self) -> int:
        return self.n_draws // 16

    @property
    def risk(self) -> float:
        """The chance that a low-rank factor may misread a draw."""
        return 1e-3 * (1 - self.confidence)

    @property
    def can_sample(self) -> bool:
        """Whether the draws would show enough failures to improve on Bonferroni's bound."""
        return (1 - self.confidence) * self.n_draws >= 20


def simulator_for(margins: JointExcess, request: Request) -> Simulator:
    engine, max_memory = request.engine, getattr(request.engine, "max_memory", DEFAULT_MAX_MEMORY)
    if isinstance(engine, Auto) and len(margins) > _ALWAYS_LOW_RANK and is_rough(margins):
        engine = Vecchia(max_neighbors=64, max_memory=max_memory)
    if isinstance(engine, SamplingEngine) and not isinstance(engine, Dense):
        return LadderSimulator(margins, request.seed, engine, request.verbose)
    return LowRankSimulator(margins, request.seed, request.risk, max_memory)


def _survivors(simulator: Simulator, workers: Workers, draws: range, progress: Progress) -> Array:
    """For each k, how many of the draws have no failure among the first k sites."""
    length = int(np.clip(2**20 // simulator.size, 256, 2048))
    tasks = [
        (draws.start + part.start, part.stop - part.start) for part in chunks(len(draws), length)
    ]
    progress.expect(len(draws))
    total = np.zeros((2, simulator.size + 1), dtype=np.int64)
    for counts in workers.map(type(simulator).count, tasks):
        total += counts
        share, done = total[0, -1] / total[0].sum(), total[0].sum()
        error = math.sqrt(share * (1 - share) / done)
        status = f"all {simulator.size:,} candidates: {share:.4f} +- {error:.4f}"
        progress.advance(int(counts[0].sum()), status)
    return np.cumsum(total[:, ::-1], axis=1)[:, ::-1]


def _lower_bounds(survivors: Array, total: int) -> Array:
    """Clopper and Pearson's."""
    counts, position = np.unique(survivors, return_inverse=True)
    bounds = betaincinv(np.maximum(counts, 1), total - counts + 1, ndtr(-CAUTION))
    return np.where(counts > 0, bounds, 0.0)[position]


def _pilot(simulator: Simulator, request: Request, progress: Progress) -> tuple[Array, int]:
    """The shares of a few draws that survive, and how many sites the set may reach."""
    total, whole = request.n_pilot_draws, simulator.leading(simulator.size)
    draws = range(2**40, 2**40 + total)
    shares = _survivors(whole, Workers(whole, request.n_jobs), draws, progress) / total
    least = request.confidence - 5 * math.sqrt((1 - request.confidence) / total)
    return shares, int(np.sum(shares[0] >= least))


def _piloted(margins: JointExcess, request: Request, progress: Progress) -> Simulator:
    """Leave out the sites that the set cannot reach, and refine the factor as needed."""
    # A set can be far smaller than its candidates, and then needs no factor of them all.
    size = _ALWAYS_LOW_RANK // 3
    while size < len(margins):
        _, reach = _pilot(simulator_for(margins.take(np.arange(size)), request), request, progress)
        if reach <= size:
            margins = margins.take(np.arange(reach))
            break
        size *= 3
    simulator = simulator_for(margins, request)
    while True:
        shares, reach = _pilot(simulator, request, progress)
        plain, cautious = shares[:, np.sum(shares[0] >= request.confidence) - 1]
        if plain - cautious <= 0.04 * (1 - request.confidence) or not simulator.refine():
            return simulator.leading(min(reach, simulator.size))


def one_pass(margins: JointExcess, request: Request, n_assured: int) -> Curve:
    """Count where each draw first fails. The set has `n_assured` sites besides these."""
    with Progress(request.verbose, "excursion set", "draws") as progress:
        simulator = _piloted(margins, request, progress)
        workers, total = Workers(simulator, request.n_jobs), 0
        survivors = np.zeros((2, simulator.size + 1), dtype=np.int64)
        for rounds in (1, 2, 4, 8):
            survivors += _survivors(
                simulator, workers, range(total, rounds * request.n_draws), progress
            )
            total = rounds * request.n_draws
            bounds = _lower_bounds(survivors[1], total) - request.risk
            # More draws cannot win back what the factor's own error costs.
            safe, likely = (
                int(np.sum(v >= request.confidence)) for v in (bounds, survivors[1] / total)
            )
            is_tight = likely - safe <= _SIZE_TOLERANCE * (safe + n_assured)
            if is_tight or total * simulator.rank > _MOST_VALUES:
                break

    def probability(k: int) -> Probability:
        share, cautious = survivors[:, k] / total
        error = math.sqrt((share * (1 - share) + 1 / total) / total) + share - cautious
        return Probability.from_log(
            math.log(share), rel_error=error / share, engine=simulator.engine, n_samples=total
        )

    return Curve(np.r_[bounds, np.zeros(len(margins) - simulator.size)], probability)


def bisection(margins: JointExcess, request: Request, sizes: Array, needed: float) -> Curve:
    """Algorithm 2 of Azzimonti and Ginsbourger (2018), over the increasing `sizes`."""
    bounds, results = np.zeros(len(margins) + 1), {}
    # Bonferroni's bound vouches for the start, whatever the signs of the correlations.
    assured = np.r_[1.0, 1 - np.cumsum(margins.failure_bounds())] >= needed
    low, high = int(np.sum(assured[sizes])) - 1, len(sizes)

    def estimate(k: int) -> Probability:
        if k not in results:
            settings = {"rtol": None, "max_samples": 2 * request.n_draws, "n_jobs": request.n_jobs}
            part = margins.take(np.arange(k))
            results[k] = joint_probability(
                part, request.engine, seed=child_seed(request.seed, k), **settings
            )
        return results[k]

    with Progress(request.verbose, "excursion set", "probabilities") as progress:
        middle = high - 1
        while high - low > 1:
            k = int(sizes[middle])
            result = estimate(k)
            bound = result.value * (1 - CAUTION * result.rel_error) if result.value else 0.0
            if bound >= needed:
                low, bounds[: k + 1] = middle, np.maximum(bounds[: k + 1], bound)
            else:
                high = middle
            progress.advance(status=f"{k:,} sites: {replace(result, converged=True)!r}")
            middle = (low + high) // 2
    return Curve(bounds, estimate)


def uses_one_pass(engine: Engine) -> bool:
    """Whether the engine has a factor to draw from."""
    return isinstance(engine, Auto | SamplingEngine)
