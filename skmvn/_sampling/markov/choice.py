"""Size a particle filter by a pilot, and refine its sparse model until that is accurate enough."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._linalg.sparse.factor import SparseFactor
from skmvn._linalg.sparse.ladder import Rung
from skmvn._linalg.sparse.precision import FactorCovariance
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import Sampler, default_budget
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.resampled import Resampled
from skmvn._sampling.integrands.union import Union
from skmvn._sampling.markov.guide import MarkovGuide
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import PILOT_SIZE, pilot_seed

_PILOT_POPULATION = 512
#: Doubling the neighbours cuts a rung's error three to five times, so less than this share of the
#: last change remains.
_ERROR_SHARE = 0.5
#: A population is this many times the variance of one particle, so that its estimate is not skewed.
_POPULATION_RATIO = 32
_POPULATIONS = (256, 512, 1024, 2048)


class FilterPilot(NamedTuple):
    """What one population of a filter showed."""

    #: The relative variance of the estimate, times the number of particles.
    variance: float
    log_value: float
    #: Rough nanoseconds a particle.
    cost: float

    def noise_at_end(self, problem: Problem) -> float:
        """Predict the relative standard error when sampling stops."""
        noise = math.sqrt(self.variance / (problem.max_samples or default_budget(self.cost)))
        return max(noise, problem.rtol or 0.0)

    def work(self, problem: Problem) -> float:
        """Predict the work of sampling to the tolerance, whatever the budget."""
        rtol = problem.rtol or NOMINAL_RTOL
        return self.cost * max(self.variance / rtol**2, REPLICATES * _POPULATIONS[0])

    def population(self, max_samples: int | None) -> int:
        """The particles that are resampled together. Each randomisation needs one population."""
        large_enough = (size for size in _POPULATIONS if size >= _POPULATION_RATIO * self.variance)
        size = next(large_enough, _POPULATIONS[-1])
        while size > REPLICATES and REPLICATES * size > (max_samples or math.inf):
            size //= 2
        return size


def run_pilot(guide: MarkovGuide, problem: Problem) -> FilterPilot:
    """Filter one population, whose weights show how much variance each block adds."""
    resampled = Resampled(guide.sweep(math.inf), _PILOT_POPULATION, shares_scale=True)
    points = Points("lattice", resampled.n_dimensions, pilot_seed(problem))
    run = resampled.run(points.batch(slice(0, _PILOT_POPULATION)))
    return FilterPilot(run.variance, run.log_mean, resampled.cost)


def correct_radial(guide: MarkovGuide, problem: Problem, n_populations: int = 32) -> None:
    """Correct a Student-t guide's proposal of the radial scale r, by filters at many scales.

    EP's error in log p grows with the number of variables, and differs from one scale to the next.
    Across the proposal it is about linear in log r.
    """
    if guide.radial is None:
        return
    resampled = Resampled(guide.sweep(math.inf), _POPULATIONS[0], shares_scale=True)
    log_scales, log_means = np.empty((2, n_populations))
    for k in range(n_populations):
        points = Points("lattice", resampled.n_dimensions, child_seed(pilot_seed(problem), k))
        run = resampled.run(points.batch(slice(0, resampled.population)))
        log_scales[k], log_means[k] = math.log(run.work[kernel.SCALE]), run.log_mean
    guide.radial = guide.radial.times_power(np.polyfit(log_scales, log_means, 1)[0])


def first_guide(problem: Problem, rungs: Iterator[Rung]) -> MarkovGuide | None:
    """The guide of the first rung whose error is known; None if there is no such rung."""
    guide = None
    for rung in rungs:
        guide = MarkovGuide(rung, problem._box, problem.df, guide)
        if error_of(guide) < math.inf:
            return guide
    return None


def error_of(guide: MarkovGuide) -> float:
    """The error that a guide's rung makes in log p."""
    return 0.0 if guide.rung.is_exact else _ERROR_SHARE * guide.change


def refined(
    guide: MarkovGuide, problem: Problem, rungs: Iterator[Rung], goal: float
) -> MarkovGuide:
    """Climb the remaining `rungs` until the error is at most `goal`."""
    while error_of(guide) > goal and (rung := next(rungs, None)):
        guide = MarkovGuide(rung, problem._box, problem.df, guide)
    return guide


def filter_of(guide: MarkovGuide, pilot: FilterPilot, problem: Problem) -> Resampled:
    correct_radial(guide, problem)
    sweep = guide.sweep(pilot.noise_at_end(problem))
    return Resampled(sweep, pilot.population(problem.max_samples), shares_scale=True)


def union_of(rung: Rung, problem: Problem) -> Union:
    """The sampler of the complement."""
    cholesky = rung.prior.cholesky()
    return Union(
        SparseFactor(cholesky), FactorCovariance(cholesky), rung.box(problem._box), problem.df
    )


def small_complement(guide: MarkovGuide, pilot: FilterPilot, problem: Problem) -> float | None:
    """A pilot's log(1 - p), if p is so near 1 that the tolerance is relative to that."""
    if pilot.log_value < 2 * problem._log_near_one:
        return None
    sampler = Sampler(union_of(guide.rung, problem), "lattice", pilot_seed(problem))
    log_complement = sampler.extend(PILOT_SIZE).log_mean
    return (
        log_complement
        if log_complement < math.log(-1.2 * math.expm1(problem._log_near_one))
        else None
    )
