"""Refine a compressed factor until its error is small, and estimate that error."""

import math

import numpy as np

from skmvn._sampling.estimators.stopping import (
    Sampler,
    default_budget,
    error_amplification,
)
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.base import Integrand
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import PILOT_SIZE, Candidate, pilot_seed

#: The share of the tolerance that a factor's error may take.
_SHARE_OF_RTOL = 0.25


def refine(candidate: Candidate, problem: Problem, rule: str) -> tuple[Integrand, float]:
    """Move to ever finer factors; return the last integrand and its factor's relative error.

    Each factor cuts the error severalfold, so what is left is a known share of the last change.
    """
    goal = _error_goal(candidate, problem)
    expected = candidate.samples_expected(problem)
    budget = problem.max_samples or default_budget(candidate.integrand.cost)
    cheap_size = expected / 6
    largest_size = min(16 * expected, budget / 4)
    seed = pilot_seed(problem)
    coarse = Sampler(candidate.integrand, rule, seed, problem.n_jobs)
    coarse.tally = candidate.pilot
    # A guide's errors have either sign, so two of its factors can agree by chance. It takes three.
    needs_another = candidate.is_guided and problem._guide is None
    error = 0.0
    for factor in candidate.finer:
        fine = Sampler(candidate.build(factor), rule, seed, problem.n_jobs)
        if factor.is_exact:
            return fine.integrand, 0.0
        if factor.is_probe:
            coarse = fine
            continue
        error, is_enough = _compare(
            coarse, fine, factor.error_share, goal, cheap_size, largest_size
        )
        coarse = fine
        if is_enough and not needs_another:
            break
        needs_another = False
    return coarse.integrand, error


def _error_goal(candidate: Candidate, problem: Problem) -> float:
    """Return the relative error of the mean weight that the factor may cause."""
    amplification = max(error_amplification(problem, candidate.integrand, candidate.pilot), 1e-300)
    wanted = (problem.rtol or 0.0) / amplification
    # With a fixed or a spent budget, there is no use in going far below the sampling error.
    return _SHARE_OF_RTOL * max(wanted, candidate.noise_at_end(problem), 1e-7)


def _compare(
    coarse: Sampler,
    fine: Sampler,
    error_share: float,
    goal: float,
    cheap_size: float,
    largest_size: float,
) -> tuple[float, bool]:
    """Return the finer factor's error, and whether it is small enough to stop at.

    While the change between the two may be only noise, the samples are doubled: up to `cheap_size`
    to meet the goal, and up to `largest_size` to meet twice the goal.
    """
    size = max(coarse.tally.n_samples, PILOT_SIZE)
    while True:
        change, noise = _difference(coarse.extend(size), fine.extend(size))
        error = error_share * (change + noise)
        is_significant = 2 * error_share * change > goal + 2 * noise
        if error <= goal or (size > cheap_size and error <= 2 * goal and not is_significant):
            return error, True
        if is_significant or size > max(cheap_size, largest_size):
            return error, False
        size *= 2


def _difference(coarse: Tally, fine: Tally) -> tuple[float, float]:
    """Return the change in log estimate on common random numbers, and its standard error."""
    if -math.inf in (coarse.log_mean, fine.log_mean):
        return math.inf, 0.0
    noise = math.sqrt(np.sum((fine.departures() - coarse.departures()) ** 2))
    return abs(fine.log_mean - coarse.log_mean), noise
