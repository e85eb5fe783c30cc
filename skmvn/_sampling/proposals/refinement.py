"""Refine a compressed factor until its error is small, and say how large that is."""

import math

import numpy as np

from skmvn._sampling.estimators.stopping import Integrand, Sampler, default_budget, leverage
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import PILOT, Candidate, pilot_seed

#: What a factor's error may take of the tolerance.
_SHARE_OF_RTOL = 0.25


def _difference(coarse: Tally, fine: Tally) -> tuple[float, float]:
    """The change in log estimate on common random numbers, and its standard error."""
    if -math.inf in (coarse.log_mean, fine.log_mean):
        return math.inf, 0.0
    noise = math.sqrt(np.sum((fine.shares() - coarse.shares()) ** 2))
    return abs(fine.log_mean - coarse.log_mean), noise


def refine(candidate: Candidate, problem: Problem, rule: str) -> tuple[Integrand, float]:
    """Climb the ladder; return the last integrand and its relative error from the factor.

    Each rung cuts the error severalfold, so what is left is a known share of the last change.
    """
    expected = candidate.samples_expected(problem)
    # With a fixed or a spent budget, there is no use in going far below the sampling error.
    wanted = (problem.rtol or 0.0) / max(leverage(candidate.integrand, candidate.pilot), 1e-300)
    goal = _SHARE_OF_RTOL * max(wanted, candidate.noise_at_end(problem), 1e-7)
    budget = problem.max_samples or default_budget(candidate.integrand.cost)
    seed, error = pilot_seed(problem), 0.0
    coarse = Sampler(candidate.integrand, rule, seed, problem.n_jobs)
    coarse.tally = candidate.pilot
    # A guide's errors have either sign, so two of its factors can agree by chance. It takes three.
    needs_another = candidate.is_guided and problem._guide is None
    for factor in candidate.finer:
        fine = Sampler(candidate.build(factor), rule, seed, problem.n_jobs)
        if factor.is_exact:
            return fine.integrand, 0.0
        if factor.is_probe:
            coarse = fine
            continue
        error, is_enough = _compare(
            coarse, fine, factor.error_share, goal, expected / 6, min(16 * expected, budget / 4)
        )
        coarse = fine
        if is_enough and not needs_another:
            break
        needs_another = False
    return coarse.integrand, error


def _compare(
    coarse: Sampler, fine: Sampler, share: float, goal: float, cheap: float, most: float
) -> tuple[float, bool]:
    """The finer factor's error, and whether a finer one still would be of no use.

    Where only noise stands between the two, more samples are the remedy: up to `cheap` to meet
    the goal, and up to `most` to meet twice the goal.
    """
    size = max(coarse.tally.n_samples, PILOT)
    while True:
        change, noise = _difference(coarse.extend(size), fine.extend(size))
        error, is_real = share * (change + noise), 2 * share * change > goal + 2 * noise
        if error <= goal or (size > cheap and error <= 2 * goal and not is_real):
            return error, True
        if is_real or size > max(cheap, most):
            return error, False
        size *= 2
