"""Choose a proposal by short pilots, and refine a compressed factor until its error is small."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from skmvn._core.runtime import child_seed
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import (
    LOG_NEAR_ONE,
    Integrand,
    Sampler,
    default_budget,
    leverage,
    log_pair,
)
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.integrands.union import Union
from skmvn._sampling.points.radial import RadialProposal
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.propagation import guided_proposal
from skmvn._sampling.proposals.tilting import Tilt

PROPOSALS = ("auto", "plain", "tilted", "ep")
#: Ever more accurate factors of a covariance, all in one order. An exact factor comes alone.
Ladder = Callable[[Covariance], Iterator[Factor]]
_MOST_SURROGATES = 2048
_PILOT = 256
FACTOR_SHARE_OF_RTOL = 0.25


@dataclass
class Candidate:
    """A proposal on a factor, with what is needed to move it to a finer one."""

    build: Callable[[Factor], Integrand]
    factor: Factor
    finer: Iterator[Factor]
    integrand: Integrand
    pilot: Tally

    def log_pair(self) -> tuple[float, float]:
        """The pilot's log probability and log complement."""
        return log_pair(self.integrand, self.pilot.log_mean)

    def samples_needed(self, problem: Problem) -> float:
        """What the pilot predicts, were the budget endless."""
        error = self.pilot.spread * leverage(self.integrand, self.pilot)
        rtol = problem.rtol or NOMINAL_RTOL
        # A tally's error is never below one sample's share.
        fewest = 2 * min(leverage(self.integrand, self.pilot), 1e100) / rtol
        return fewest + self.pilot.n_samples * min(error / rtol, 1e100) ** 2

    def samples_expected(self, problem: Problem) -> float:
        """What will probably be spent."""
        budget = problem.max_samples or default_budget(self.integrand.cost)
        return budget if problem.rtol is None else min(self.samples_needed(problem), budget)

    def noise_at_end(self, problem: Problem) -> float:
        """The relative sampling error that will probably be left."""
        share = self.pilot.n_samples / max(self.samples_expected(problem), self.pilot.n_samples)
        return min(self.pilot.spread * math.sqrt(share), 1.0)


class ProposalChooser:
    """Builds the candidates for one problem."""

    def __init__(self, problem: Problem, ladder: Ladder, rule: str) -> None:
        self._problem, self._box, self._ladder, self._rule = problem, problem._box, ladder, rule
        self._finer = ladder(problem.cov)
        self._coarsest: Factor | None = None
        self._rtol = problem.rtol or NOMINAL_RTOL
        self._tilt: Tilt | None = None

    @property
    def _factor(self) -> Factor:
        self._coarsest = self._coarsest or next(self._finer)
        return self._coarsest

    def _piloted(
        self, build: Callable[[Factor], Integrand], finer: Iterator[Factor] | None = None
    ) -> Candidate:
        factor = self._factor if finer is None else next(finer)
        integrand = build(factor)
        size = _PILOT * int(np.clip(1e4 // integrand.cost, 1, 8))
        pilot = Sampler(integrand, self._rule, pilot_seed(self._problem)).extend(size)
        return Candidate(build, factor, finer or self._finer, integrand, pilot)

    def _solved_tilt(self) -> Tilt:
        self._tilt = self._tilt or Tilt(self._factor, self._box, self._problem.df)
        return self._tilt

    def plain(self) -> Candidate:
        """The papers' sweep."""
        radial = None if self._problem.df is None else RadialProposal(self._problem.df)
        return self._piloted(lambda factor: Sweep(factor, self._box, None, radial, self._rtol))

    def tilted(self) -> Candidate:
        """Minimax tilting, whose weights are bounded."""
        tilts = [self._solved_tilt()]

        def build(factor: Factor) -> Sweep:
            if not tilts[-1].suits(factor):
                tilts.append(Tilt(factor, self._box, self._problem.df))
            return Sweep(
                factor, self._box, tilts[-1].surrogates(factor), tilts[-1].radial, self._rtol
            )

        return self._piloted(build)

    def ep(self) -> Candidate:
        """The sweep over EP's Gaussian."""
        radial = None
        scales: tuple[float, ...] = (1.0,)
        if self._problem.df is not None:
            radial, scales = self._solved_tilt().radial, self._solved_tilt().anchors
        active = np.argsort(-self._box.log_outside(), kind="stable")[:_MOST_SURROGATES]
        cov, surrogates = self._problem._guide or guided_proposal(
            self._problem.cov, self._box, active, scales
        )
        return self._piloted(
            lambda factor: Sweep(factor, self._box, surrogates, radial, self._rtol),
            self._ladder(cov),
        )

    def union(self) -> Candidate:
        """The sampler of the complement."""
        problem = self._problem
        return self._piloted(lambda factor: Union(factor, problem.cov, self._box, problem.df))

    def auto(self) -> Candidate:
        """The cheapest candidate that the pilots trust; tilting when in doubt."""
        if self._problem._guide is not None:
            return self.ep()
        log_outside = self._box.log_outside(self._problem.df)
        if logsumexp(log_outside) < math.log(0.01):
            return self.union()
        # No plain weight exceeds this, so near it no mass can hide from the pilot.
        log_ceiling = math.log(max(-math.expm1(log_outside.max()), 1e-300))
        if self._problem.df is not None:
            log_ceiling = 0.0
        plain = self.plain()
        if plain.pilot.log_mean > LOG_NEAR_ONE - 0.02:
            union = self.union()
            is_rare = union.pilot.log_mean < math.log(0.01)
            return union if is_rare else min(plain, union, key=self._work)
        is_safe = plain.pilot.log_mean > log_ceiling - 4
        is_safe &= plain.pilot.effective_size > 0.25 * plain.pilot.n_samples
        if is_safe and self._work(plain) < 3 * self._tilting_work():
            return plain
        if is_safe and plain.pilot.effective_size > 0.95 * plain.pilot.n_samples:
            # The weights are too even for a tilt to gain anything.
            return self._guided_if_better(plain)
        best = self.tilted()
        if is_safe:
            best = min(plain, best, key=self._work)
        elif _clearly_better(plain.pilot, best.pilot):
            best = plain
        return self._guided_if_better(best)

    def _work(self, candidate: Candidate) -> float:
        return candidate.samples_needed(self._problem) * candidate.integrand.cost

    def _tilting_work(self) -> float:
        one_solve = 4e6 + 3e3 * self._factor.size + 30 * self._factor.flops
        return one_solve * (1 if self._problem.df is None else 6)

    def _guided_if_better(self, best: Candidate) -> Candidate:
        size, problem = self._problem.size, self._problem
        is_regular = np.abs(self._factor.rows.slope).min() > 1e-3 and self._factor.rank == size
        work = best.samples_expected(problem) * best.integrand.cost
        if not is_regular or size > _MOST_SURROGATES or work < 4 * (1e7 + 0.5 * size**3):
            return best
        guided = self.ep()
        # Its weights have no bound, so unless they are nearly equal it must win by a margin.
        evenness = guided.pilot.effective_size / guided.pilot.n_samples
        margin = 0.5 if evenness > 0.98 else 2.0
        return guided if evenness > 0.4 and margin * self._work(guided) < self._work(best) else best


def _clearly_better(pilot: Tally, other: Tally) -> bool:
    is_higher = pilot.log_mean > other.log_mean - 0.5
    return is_higher and pilot.effective_size > max(3 * other.effective_size, 10)


def pilot_seed(problem: Problem) -> int:
    """Pilots have their own samples, so that choosing on them cannot bias the estimate."""
    return child_seed(problem.seed, 1)


def _difference(coarse: Tally, fine: Tally) -> tuple[float, float]:
    """The change in log estimate on common random numbers, and its standard error."""
    if -math.inf in (coarse.log_mean, fine.log_mean):
        return math.inf, 0.0
    noise = math.sqrt(np.sum((fine.shares() - coarse.shares()) ** 2))
    return abs(fine.log_mean - coarse.log_mean), noise


def refine(candidate: Candidate, problem: Problem, rule: str) -> tuple[Integrand, float]:
    """Climb the ladder; return the last integrand and its relative error from the factor.

    Each rung cuts the error to a third or less, so what is left is at most half the last change.
    """
    expected = candidate.samples_expected(problem)
    # With a fixed or a spent budget, there is no use in going far below the sampling error.
    wanted = (problem.rtol or 0.0) / max(leverage(candidate.integrand, candidate.pilot), 1e-300)
    goal = FACTOR_SHARE_OF_RTOL * max(wanted, candidate.noise_at_end(problem), 1e-7)
    budget = problem.max_samples or default_budget(candidate.integrand.cost)
    seed, error = pilot_seed(problem), 0.0
    coarse = Sampler(candidate.integrand, rule, seed, problem.n_jobs)
    coarse.tally = candidate.pilot
    for factor in candidate.finer:
        fine = Sampler(candidate.build(factor), rule, seed, problem.n_jobs)
        if factor.is_exact:
            return fine.integrand, 0.0
        if factor.is_probe:
            coarse = fine
            continue
        error, is_enough = _compare(
            coarse, fine, goal, expected / 6, min(16 * expected, budget / 4)
        )
        coarse = fine
        if is_enough:
            break
    return coarse.integrand, error


def _compare(
    coarse: Sampler, fine: Sampler, goal: float, cheap: float, most: float
) -> tuple[float, bool]:
    """The finer factor's error, and whether a finer one still would be of no use.

    Where only noise stands between the two, more samples are the remedy: up to `cheap` to meet
    the goal, and up to `most` to meet twice the goal.
    """
    size = max(coarse.tally.n_samples, _PILOT)
    while True:
        change, noise = _difference(coarse.extend(size), fine.extend(size))
        error, is_real = 0.5 * (change + noise), change > goal + 2 * noise
        if error <= goal or (size > cheap and error <= 2 * goal and not is_real):
            return error, True
        if is_real or size > max(cheap, most):
            return error, False
        size *= 2
