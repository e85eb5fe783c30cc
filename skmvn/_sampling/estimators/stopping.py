"""Spend samples on an integrand until its error is small enough."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from skmvn._core.parallel import Workers
from skmvn._core.result import Probability, log_one_minus
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.base import Integrand
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.problem import Problem

#: The samples that are taken before the error is first looked at.
FIRST_ROUND = 512
#: The default budget is at least this many samples, whatever they cost.
LEAST_BUDGET = 2**15
#: The work of the default budget: about half a minute of one core.
_DEFAULT_WORK = 3e10
#: A run may take this many times the default budget, if that would meet the tolerance.
_OVERRUN = 4
#: The work that one task of a worker should stay under.
_TASK_WORK = 1e8
#: A round with this much work takes far longer than its overhead.
_SLOW_ROUND_WORK = 1e7
#: The cost of a sample of about 300 variables.
_MANY_DIMENSIONS_COST = 5e3


def default_budget(cost: float) -> int:
    """Return the default ``max_samples``, a power of 2, for samples of this cost."""
    return max(2 ** int(min(math.log2(_DEFAULT_WORK / cost), 24)), LEAST_BUDGET)


def _run_task(shared: tuple[Integrand, Points], task: slice) -> Array:
    """Return the log weights of the samples in `task`, without the last batch's padding."""
    integrand, points = shared
    starts = range(task.start, task.stop, integrand.lanes)
    batches = [points.batch(slice(s, min(s + integrand.lanes, task.stop))) for s in starts]
    return np.concatenate(integrand.log_weights(batches))[: task.stop - task.start]


class Sampler:
    """Evaluates an integrand along one sequence of points, and tallies the weights.

    The split into tasks does not depend on `n_jobs`, so neither does the result.
    """

    def __init__(self, integrand: Integrand, rule: str, seed: int, n_jobs: int | None = 1) -> None:
        self.integrand = integrand
        self.tally = Tally(integrand.population)
        self._workers = Workers((integrand, Points(rule, integrand.n_dimensions, seed)), n_jobs)

    def extend(self, n_samples: int, after_task: Callable[[int], None] | None = None) -> Tally:
        """Sample until the tally holds `n_samples`. `after_task` gets each task's sample count."""
        start = self.tally.n_samples
        lanes = self.integrand.lanes
        longest = min(_TASK_WORK / self.integrand.cost, (n_samples - start) / 8, 2**17)
        length = lanes * max(int(longest / lanes), 1)
        tasks = [slice(s, min(s + length, n_samples)) for s in range(start, n_samples, length)]
        for log_weights in self._workers.map(_run_task, tasks):
            self.tally.add(log_weights)
            if after_task is not None:
                after_task(len(log_weights))
        return self.tally


def log_value_and_complement(integrand: Integrand, log_mean: float) -> tuple[float, float]:
    """Return log p and log(1 - p), from the log of the integrand's mean weight."""
    log_mean = min(log_mean, 0.0)
    log_complement = integrand.log_complement(log_mean)
    if log_complement is None:
        return log_mean, log_one_minus(log_mean)
    return log_one_minus(log_complement), log_complement


def log_error_scale(problem: Problem, log_value: float, log_complement: float) -> float:
    """Return the log of what ``rtol`` is relative to: p, or near 1 its complement."""
    return log_complement if log_value > problem._log_near_one else log_value


def exp_difference(log_top: float, log_bottom: float) -> float:
    """Return exp(log_top - log_bottom), where 0 / 0 is 0 and an overflow is infinite."""
    if log_top == -math.inf:
        return 0.0
    return math.exp(log_top - log_bottom) if log_top - log_bottom < 700 else math.inf


def error_amplification(problem: Problem, integrand: Integrand, tally: Tally) -> float:
    """Return the factor from a relative error of the mean weight to the error that `rtol` limits.

    For a sweep it is 1, or p / (1 - p) near p = 1.
    """
    if tally.log_mean == -math.inf:
        return 1.0
    log_scale = log_error_scale(problem, *log_value_and_complement(integrand, tally.log_mean))
    return exp_difference(tally.log_mean, log_scale)


def next_round(n_samples: int, shortfall: float, cost: float) -> int:
    """Return the total number of samples after the next round.

    `shortfall` is the present error over the goal. It is noisy, so slow rounds grow in smaller
    steps, for fear of overshooting.
    """
    is_slow = cost * n_samples > _SLOW_ROUND_WORK
    growth = min(shortfall, 10) ** (1.2 if is_slow else 1.7)
    most_growth = 4 if n_samples < 4096 and not is_slow else 2
    wanted = n_samples * min(max(growth, 1.1), most_growth)
    power = 2 ** math.floor(math.log2(wanted))
    # Sizes of the form 2^k and 3 * 2^k are whole lattices, which matters in few dimensions.
    quarters = (4, 5, 6, 7, 8) if cost > _MANY_DIMENSIONS_COST else (4, 6, 8)
    return next(power * k // 4 for k in quarters if power * k >= 4 * wanted)


def _noise_and_bias(
    sampler: Sampler, log_bias: Callable[[float], float], log_scale: Callable[[float, float], float]
) -> tuple[float, float]:
    """Return the standard error and the bound on the bias, both divided by a scale.

    `log_scale` gives the log of that from log p and log(1 - p).
    """
    tally = sampler.tally
    if tally.log_mean == -math.inf:
        return math.inf, 0.0
    log_value, log_complement = log_value_and_complement(sampler.integrand, tally.log_mean)
    log_unit = log_scale(log_value, log_complement)
    noise = exp_difference(math.log(tally.rel_error) + tally.log_mean, log_unit)
    return noise, exp_difference(log_bias(log_value), log_unit)


def _budget_after(n_samples: int, shortfall: float, usual: int) -> int:
    """Return the usual budget, or a few times that if it would make up the shortfall."""
    is_in_reach = n_samples * min(shortfall, 1e3) ** 2 < _OVERRUN * usual
    return _OVERRUN * usual if is_in_reach else usual


def sample_to_tolerance(
    sampler: Sampler, problem: Problem, log_bias: Callable[[float], float], engine: str
) -> Probability:
    """Sample in growing rounds until noise plus bias meets ``problem.rtol``, or the budget ends.

    `log_bias` maps log p to the log of a bound on the absolute bias. A result whose weights have
    collapsed is never marked as converged.
    """
    integrand = sampler.integrand
    tally = sampler.tally
    rtol = problem.rtol
    usual_budget = default_budget(integrand.cost)
    budget = problem.max_samples or usual_budget

    def result(converged: bool) -> Probability:
        log_value, _ = log_value_and_complement(integrand, tally.log_mean)
        return Probability.from_log(
            log_value,
            rel_error=sum(_noise_and_bias(sampler, log_bias, lambda log_p, _: log_p)),
            engine=engine,
            n_samples=tally.n_samples,
            converged=converged,
        )

    with Progress(problem.verbose, engine, "samples") as progress:

        def report(count: int) -> None:
            progress.advance(count, repr(result(True)))

        population = integrand.population
        size = budget if rtol is None else max(FIRST_ROUND, REPLICATES * population)
        while True:
            size = min(size, budget)
            progress.expect(size - tally.n_samples)
            sampler.extend(size, report if problem.verbose else None)
            if rtol is None:
                return result(not tally.is_collapsed)
            noise, bias = _noise_and_bias(sampler, log_bias, partial(log_error_scale, problem))
            # More samples cannot remove a bias. If it takes up the tolerance, stop at half of it.
            goal = rtol - bias if bias < 0.9 * rtol else 0.5 * min(bias, 1.0)
            if problem.max_samples is None and size >= budget and bias < 0.9 * rtol:
                budget = _budget_after(size, noise / goal, usual_budget)
            if (noise <= goal and not tally.is_collapsed) or size >= budget:
                return result(noise + bias <= rtol and not tally.is_collapsed)
            size = next_round(size, noise / goal, integrand.cost)
            size += -size % population
