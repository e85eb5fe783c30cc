"""Spend samples on an integrand until its error is small enough."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from skmvn._core.parallel import Workers
from skmvn._core.result import Probability, log_one_minus
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.points.lattice import Batch, Points
from skmvn._sampling.problem import Problem

LOG_NEAR_ONE = math.log(0.9)
FIRST_ROUND = 512
LEAST_BUDGET = 2**15
# In units of an integrand's cost, which are roughly nanoseconds.
_DEFAULT_WORK, _TASK_WORK = 3e10, 1e8
# A round that costs this much dwarfs its overhead; a sample that costs this has 300 variables.
_DEAR_ROUND, _MANY_DIMENSIONS_COST = 1e7, 5e3


class Integrand(Protocol):
    """Turns points into weights."""

    estimates_complement: bool
    n_dimensions: int
    cost: float
    lanes: int

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        """One log weight for each lane of each batch."""


def default_budget(cost: float) -> int:
    """The default ``max_samples``: about half a minute of one core."""
    return max(2 ** int(min(math.log2(_DEFAULT_WORK / cost), 24)), LEAST_BUDGET)


def _run_task(shared: tuple[Integrand, Points], task: slice) -> Array:
    integrand, points = shared
    starts = range(task.start, task.stop, integrand.lanes)
    batches = [points.batch(slice(s, min(s + integrand.lanes, task.stop))) for s in starts]
    return np.concatenate(integrand.log_weights(batches))[: task.stop - task.start]


class Sampler:
    """One stream of samples. How it is cut into tasks does not depend on the workers."""

    def __init__(self, integrand: Integrand, rule: str, seed: int, n_jobs: int | None = 1) -> None:
        self.integrand, self.tally = integrand, Tally()
        self._workers = Workers((integrand, Points(rule, integrand.n_dimensions, seed)), n_jobs)

    def extend(self, n_samples: int, after_task: Callable[[int], None] | None = None) -> Tally:
        """Go on until `n_samples` are spent in all."""
        start, lanes = self.tally.n_samples, self.integrand.lanes
        longest = min(_TASK_WORK / self.integrand.cost, (n_samples - start) / 8, 2**17)
        length = lanes * max(int(longest / lanes), 1)
        tasks = [slice(s, min(s + length, n_samples)) for s in range(start, n_samples, length)]
        for log_weights in self._workers.map(_run_task, tasks):
            self.tally.add(log_weights)
            if after_task is not None:
                after_task(len(log_weights))
        return self.tally


def log_pair(integrand: Integrand, log_mean: float) -> tuple[float, float]:
    """The log probability and its log complement."""
    log_mean = min(log_mean, 0.0)
    other = log_one_minus(log_mean)
    return (other, log_mean) if integrand.estimates_complement else (log_mean, other)


def log_yardstick(log_value: float, log_complement: float) -> float:
    """What the error must be small against: the probability, or near 1 its complement."""
    return log_complement if log_value > LOG_NEAR_ONE else log_value


def ratio(log_top: float, log_bottom: float) -> float:
    """exp(log_top - log_bottom), where nothing over nothing is 0 and an overflow is infinite."""
    if log_top == -math.inf:
        return 0.0
    return math.exp(log_top - log_bottom) if log_top - log_bottom < 700 else math.inf


def leverage(integrand: Integrand, tally: Tally) -> float:
    """The factor from a relative error of the tally to the error that `rtol` limits."""
    if tally.log_mean == -math.inf:
        return 1.0
    return ratio(tally.log_mean, log_yardstick(*log_pair(integrand, tally.log_mean)))


def _next_size(n_samples: int, shortfall: float, cost: float) -> int:
    """A size that should be enough. The shortfall is noisy, so dear samples come in small steps."""
    is_dear = cost * n_samples > _DEAR_ROUND
    growth = min(shortfall, 10) ** (1.2 if is_dear else 1.7)
    wanted = n_samples * min(max(growth, 1.1), 4 if n_samples < 4096 and not is_dear else 2)
    power = 2 ** math.floor(math.log2(wanted))
    # Sizes of the form 2^k and 3 * 2^k are whole lattices, which matters in few dimensions.
    quarters = (4, 5, 6, 7, 8) if cost > _MANY_DIMENSIONS_COST else (4, 6, 8)
    return next(power * k // 4 for k in quarters if power * k >= 4 * wanted)


def sample_to_tolerance(
    sampler: Sampler, problem: Problem, log_bias: Callable[[float], float], engine: str
) -> Probability:
    """Sample until ``problem.rtol`` is met. `log_bias` maps log p to a bound on the bias."""
    integrand, tally, rtol = sampler.integrand, sampler.tally, problem.rtol
    budget = problem.max_samples or default_budget(integrand.cost)

    def errors(log_against: float | None = None) -> tuple[float, float]:
        log_value, log_complement = log_pair(integrand, tally.log_mean)
        if tally.log_mean == -math.inf:
            return math.inf, 0.0
        if log_against is None:
            log_against = log_yardstick(log_value, log_complement)
        noise = ratio(math.log(tally.rel_error) + tally.log_mean, log_against)
        return noise, ratio(log_bias(log_value), log_against)

    def result(converged: bool) -> Probability:
        log_value = log_pair(integrand, tally.log_mean)[0]
        return Probability.from_log(
            log_value,
            rel_error=sum(errors(log_value)),
            engine=engine,
            n_samples=tally.n_samples,
            converged=converged,
        )

    with Progress(problem.verbose, engine, "samples") as progress:

        def report(count: int) -> None:
            progress.advance(count, repr(result(True)))

        size = budget if rtol is None else FIRST_ROUND
        while True:
            progress.expect(min(size, budget) - tally.n_samples)
            sampler.extend(min(size, budget), report if problem.verbose else None)
            if rtol is None:
                return result(not tally.is_collapsed)
            noise, bias = errors()
            # More samples cannot mend a bias above the tolerance.
            goal = rtol - bias if bias < 0.9 * rtol else 0.5 * min(bias, 1.0)
            if (noise <= goal and not tally.is_collapsed) or size >= budget:
                return result(noise + bias <= rtol and not tally.is_collapsed)
            size = _next_size(size, noise / goal, integrand.cost)
