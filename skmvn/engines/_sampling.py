"""The base classes of the engines that sweep over a factor.

`ScreeningEngine._plan` screens the variables, and has a subclass choose a proposal and refine its
factor. `ScreeningEngine._run` then samples. The docstring of `skmvn._sampling` outlines each step.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from skmvn._core.checks import check_between, check_choice, check_max_memory
from skmvn._core.naming import fill_docstring
from skmvn._core.result import Probability, log_one_minus
from skmvn._linalg.factor import Factor
from skmvn._linalg.low_rank import Builder, ladder
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.exact import exact_log_probability
from skmvn._sampling.estimators.screening import Screen
from skmvn._sampling.estimators.stopping import (
    Sampler,
    error_amplification,
    exp_difference,
    sample_to_tolerance,
)
from skmvn._sampling.integrands.base import Integrand
from skmvn._sampling.points.lattice import RULES
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import Candidate, CandidateBuilder
from skmvn._sampling.proposals.choice import PROPOSALS, ProposalScope, choose
from skmvn._sampling.proposals.levels import levelled_if_better
from skmvn._sampling.proposals.refinement import refine
from skmvn.engines._base import Engine

_SHARED_OPTIONS = """screen : bool, default=True
        Drop the variables that cannot matter, and count the bound on them in ``rel_error``.
    proposal : {"auto", "plain", "tilted", "ep"}, default="auto"
        The plain sweep, minimax tilting, or sampling guided by expectation propagation.
        ``"auto"`` lets a pilot choose, and near p = 1 samples the complement instead.
    points : {"lattice", "richtmyer"}, default="lattice"
        The quasi-Monte Carlo rule.
    max_memory : float, default=8 GiB
        The bytes that the factor may take. Larger work is refused."""
with_shared_options = fill_docstring({"shared options": _SHARED_OPTIONS})


@dataclass(frozen=True)
class Plan:
    """An integrand that is ready to be sampled."""

    integrand: Integrand
    #: The error from the factor, relative to what the integrand estimates.
    factor_error: float
    #: The factor's error on the scale of ``rtol``.
    scaled_factor_error: float
    #: The sampling error that the budget will leave, on the scale of ``rtol``.
    scaled_noise: float
    screen: Screen


class ScreeningEngine(Engine):
    """Drops the variables that cannot matter, and samples what a subclass plans for the others."""

    screen: bool
    points = "lattice"

    @abstractmethod
    def _plan_kept(self, kept: Problem, screen: Screen) -> Plan | Probability | None:
        """`_plan`, for the three or more variables that the screen keeps."""

    def integrate(self, problem: Problem) -> Probability:
        """Compute the probability; see :meth:`Engine.integrate`."""
        screen = Screen(problem, self.screen)
        while True:
            plan = self._plan(screen)
            if plan is not None:
                return self._run(problem, plan)

    def _plan(self, screen: Screen) -> Plan | Probability | None:
        """Return what to sample, or the answer itself if it needs no samples.

        Returns None if a first estimate made `screen` take variables back: plan again.
        """
        kept = screen.kept()
        if kept.size > 2:
            return self._plan_kept(kept, screen)
        log_value = exact_log_probability(kept)
        if screen.tighten(log_value, log_one_minus(log_value)):
            return None
        error = exp_difference(screen.log_bound(log_value), log_value)
        return Probability.from_log(log_value, rel_error=error, engine="exact")

    def _run(self, problem: Problem, plan: Plan | Probability) -> Probability:
        """Sample to the tolerance, counting the screen's bound and the factor's error as bias."""
        if isinstance(plan, Probability):
            return plan
        sampler = Sampler(plan.integrand, self.points, problem.seed, problem.n_jobs)

        def log_bias(log_value: float) -> float:
            error = plan.factor_error + plan.integrand.fixed_error
            log_error = math.log(error) if error else -math.inf
            log_factor_bias = log_error + sampler.tally.log_mean
            return float(np.logaddexp(plan.screen.log_bound(log_value), log_factor_bias))

        return sample_to_tolerance(sampler, problem, log_bias, self.name)


class SamplingEngine(ScreeningEngine):
    """Picks a proposal and refines its factor. A subclass supplies the factors."""

    reorder: bool | str
    proposal: str
    max_memory: float
    _reorderings: tuple[bool | str, ...] = (True, False)
    _advice = "With an explicit proposal, try proposal='auto'."

    @property
    def _proposal_scope(self) -> ProposalScope:
        return ProposalScope.GUIDE

    @abstractmethod
    def _factors(self, cov: Covariance, problem: Problem) -> Iterator[Factor]:
        """Yield one exact factor of `cov`, or at least two ever finer ones in the same order."""

    def _check_options(self) -> None:
        check_choice("reorder", self.reorder, self._reorderings)
        check_choice("screen", self.screen, (True, False))
        check_choice("proposal", self.proposal, PROPOSALS)
        check_choice("points", self.points, RULES)
        check_max_memory(self.max_memory)

    def _candidate(self, problem: Problem, scope: ProposalScope) -> Candidate:
        """Choose a proposal, on the coarsest of this engine's factors."""

        def factors(cov: Covariance, box: Box) -> Iterator[Factor]:
            return self._factors(cov, replace(problem, _box=box))

        builder = CandidateBuilder(problem, factors, self.points, self.max_memory)
        return choose(builder, self.proposal, scope)

    def _plan_kept(self, kept: Problem, screen: Screen) -> Plan | Probability | None:
        return self._plan_with(self._candidate(kept, self._proposal_scope), kept, screen)

    def _plan_with(
        self, candidate: Candidate, kept: Problem, screen: Screen
    ) -> Plan | Probability | None:
        """`_plan_kept`, once the proposal is chosen."""
        if candidate.pilot.log_mean == -math.inf and _misses_support(candidate.factor, kept):
            return Probability.from_log(-math.inf, rel_error=0.0, engine="exact")
        if screen.tighten(*candidate.log_value_and_complement()):
            return None
        integrand, error = refine(candidate, kept, self.points)
        if self.proposal == "auto" and self.points == "lattice" and self.reorder:
            integrand = levelled_if_better(integrand, candidate, kept)
        amplification = error_amplification(kept, integrand, candidate.pilot)
        scaled_error = error * amplification if error else 0.0  # The amplification may be infinite.
        scaled_noise = candidate.noise_at_end(kept) * amplification
        return Plan(integrand, error, scaled_error, scaled_noise, screen)


def _misses_support(factor: Factor, problem: Problem) -> bool:
    """Whether the covariance is singular, and its support has no volume within the box.

    A linear program finds the point of the support with the widest margin from all the limits.
    """
    if factor.rank == factor.size:
        return False
    box = problem._box.take(factor.order)
    loadings = factor.apply(np.eye(factor.rank))
    faces = np.r_[loadings, -loadings]
    limits = np.r_[box.upper, -box.lower]
    is_finite = np.isfinite(limits)
    # The unknowns are the independent normals and, last, the margin.
    constraints = np.column_stack([faces[is_finite], np.ones(is_finite.sum())])
    objective = np.r_[np.zeros(factor.rank), -1.0]
    bounds = [(None, None)] * factor.rank + [(None, 1.0)]
    solution = linprog(objective, constraints, limits[is_finite], bounds=bounds)
    return bool(solution.success and -solution.fun <= min(1e-13, 1e-3 * box.width.min()))


class LowRankEngine(SamplingEngine):
    """Compresses its factor to ever smaller tolerances. A subclass supplies the builder."""

    tol: float | None

    @abstractmethod
    def _builder(self, cov: Covariance, problem: Problem) -> Builder:
        """Return the builder that factors `cov` at any tolerance."""

    def _check_options(self) -> None:
        super()._check_options()
        if self.tol is not None:
            check_between("tol", self.tol, 0, 1)

    def _factors(self, cov: Covariance, problem: Problem) -> Iterator[Factor]:
        # The ladder corrects a start that is too coarse.
        first_tol = self.tol or min(problem.rtol or 1e-3, 3e-3)
        return ladder(self._builder(cov, problem), first_tol, self.tol is not None)
