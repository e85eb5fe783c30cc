"""Choose the proposal that will reach the tolerance soonest, of those whose pilots look reliable.

1. If p is near 1, the choice is between the plain sweep and two samplers of the complement.
2. Otherwise it is between the plain sweep and the tilted one.
3. The winner of step 2 is then compared with a guided sweep, and that with a particle filter.

Work is in rough nanoseconds. It is counted and never timed, so that a seed repeats. An optional
proposal is set up only if the sampling that is left would take more work than that set-up.
"""

import math
from enum import IntEnum

import numpy as np
from scipy.special import logsumexp

from skmvn._linalg.factor import Factor
from skmvn._sampling.estimators.stopping import log_error_scale
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import Candidate, CandidateBuilder
from skmvn._sampling.proposals.guides import GuideGaussian
from skmvn._sampling.proposals.leaders import leaders_setup
from skmvn._sampling.proposals.propagation import EP_BYTES_PER_ENTRY

PROPOSALS = ("auto", "plain", "tilted", "ep")
#: A set-up is tried when the sampling that is left takes this many times its work.
_SETUP_PAYOFF = 2.0
#: Below this chance of leaving the box, a plain pilot sees too little of the complement.
_RARE_COMPLEMENT = 0.01
#: Counting clusters is tried only if the log of its mean weight is within this of log(1 - p).
_MOST_LOG_LEADERS = 1.0
#: A plain pilot is trusted only if its effective share is above this,
_TRUSTED_SHARE = 0.25
#: and its estimate is within this much, in the log, of the bound on its weights.
_TRUSTED_LOG_GAP = 4.0
#: Above this effective share a tilt has nothing to gain, and a guide's weights have no heavy tail.
_EVEN_SHARE = 0.9
#: Below this effective share a particle filter may gain.
_UNEVEN_SHARE = 0.35
#: The samples in the pilots that compare a particle filter with its sweep.
_FILTER_PILOT_SIZE = 2048
#: A pilot grows this many times to show how fast a lattice converges.
_PILOT_GROWTH = 8
#: If log p would be below this for independent variables, a plain pilot is skipped as useless,
_DEEP_TAIL = -15.0
#: unless some conditional standard deviation is below this, where a tilt might fail.
_LEAST_TILT_DEVIATION = 0.03
#: A guide divides by conditional standard deviations, and so needs them to be above this.
_LEAST_GUIDE_DEVIATION = 1e-3


class ProposalScope(IntEnum):
    """The most elaborate proposal that ``proposal="auto"`` may set up."""

    #: No guide.
    TILT = 0
    GUIDE = 1
    #: A particle filter too, which takes a dense factor in an order of its own.
    RESAMPLE = 2


def choose(builder: CandidateBuilder, proposal: str, scope: ProposalScope) -> Candidate:
    """Return the named proposal, or for ``"auto"`` the best one."""
    given_guide = builder.problem._guide
    if given_guide is not None and proposal in ("auto", "ep"):
        return builder.guided(given_guide)
    if proposal == "plain":
        return builder.plain()
    if proposal == "tilted":
        return builder.tilted()
    chooser = _Chooser(builder, scope)
    return chooser.guided_by_ep() if proposal == "ep" else chooser.best()


def choose_for_draws(builder: CandidateBuilder) -> Candidate:
    """Return the tilted or a guided sweep, whose weighted draws follow the truncated vector."""
    return _Chooser(builder, ProposalScope.GUIDE).guided_if_better(builder.tilted())


class _Chooser:
    """Compares the candidates for one problem by the work that their pilots predict."""

    def __init__(self, builder: CandidateBuilder, scope: ProposalScope) -> None:
        self._builder = builder
        self._problem = builder.problem
        self._scope = scope
        size = self._problem.size
        self._guide_setup = dense_guide_setup(size)
        self._ep_setup = self._guide_setup + (0.17 if self._problem.df is None else 0.34) * size**3

    def best(self) -> Candidate:
        """Take the steps in the module's docstring."""
        problem = self._problem
        builder = self._builder
        log_outside = problem._box.log_outside(problem.df)
        if logsumexp(log_outside) < math.log(_RARE_COMPLEMENT):
            return self._near_one(None)
        can_tilt = np.abs(builder.factor.rows.slope).min() > _LEAST_TILT_DEVIATION
        if can_tilt and problem.df is None and problem._box.moments()[0].sum() < _DEEP_TAIL:
            return self.guided_if_better(builder.tilted())
        plain = builder.plain()
        if plain.pilot.log_mean > problem._log_near_one - 0.02 - 2 * min(plain.pilot.spread, 0.03):
            return self._near_one(plain)
        return self.guided_if_better(self._plain_or_tilted(plain, log_outside.max()))

    def _near_one(self, plain: Candidate | None) -> Candidate:
        """Choose near p = 1, where `plain` may not have been piloted yet."""
        union = self._builder.union()
        # At p = 0.9 the tolerance becomes nine times as strict, so all must assume the same side.
        union.log_scale = log_error_scale(self._problem, *union.log_value_and_complement())
        best = self._union_or_plain(union, plain)
        if not self._is_worth(leaders_setup(self._problem), best):
            return best
        clusters = self._builder.clusters()
        # Without neighbours that matter, a cluster has many leaders, and nothing is gained.
        if clusters is None or clusters.pilot.log_mean > union.pilot.log_mean + _MOST_LOG_LEADERS:
            return best
        clusters.log_scale = union.log_scale
        return min(best, clusters, key=self._work)

    def _union_or_plain(self, union: Candidate, plain: Candidate | None) -> Candidate:
        """Choose between those two.

        The union sampler's error falls only as the root of its samples. The plain sweep on a
        lattice may do far better, but only if its samples reach the complement.
        """
        problem = self._problem
        complement = math.exp(union.pilot.log_mean)
        fewest_plain_samples = 1 / max(complement, 1e-300) / (problem.rtol or math.inf)
        if plain is None:
            if fewest_plain_samples > union.samples_expected(problem):
                return union
            plain = self._builder.plain()
        plain.log_scale = union.log_scale
        if self._is_worth(_PILOT_GROWTH * plain.pilot.n_samples * plain.integrand.cost, union):
            plain.measure_rate(_PILOT_GROWTH)
        sees_complement = plain.pilot.n_samples * complement > 10
        return min(plain, union, key=self._work) if sees_complement else union

    def _plain_or_tilted(self, plain: Candidate, log_most_outside: float) -> Candidate:
        """Choose, given the largest log chance that one variable leaves its interval."""
        # No plain weight exceeds this, or for Student-t a bound of this mean. So if the estimate is
        # near it and the weights are even, the pilot cannot have missed much mass.
        ceiling = max(-math.expm1(log_most_outside), 1e-300)
        is_near_ceiling = plain.pilot.log_mean > math.log(ceiling) - _TRUSTED_LOG_GAP
        if not (is_near_ceiling and plain.effective_share > _TRUSTED_SHARE):
            # Tilted weights are bounded, so they are preferred in doubt.
            return self._better(self._builder.tilted(), plain, margin=3.0)
        if plain.effective_share < _EVEN_SHARE and self._is_worth(self._tilt_setup(), plain):
            return self._better(plain, self._builder.tilted())
        return plain

    def guided_if_better(self, best: Candidate) -> Candidate:
        """Return a guided sweep or a particle filter if one beats `best`, and else `best`."""
        if not (self._can_guide() and self._is_worth(self._guide_setup, best)):
            return best
        is_tempered = best.effective_share < _EVEN_SHARE
        gaussian, guided = self._guided(is_tempered, may_skip_ep=True)
        # Its weights have no bound, so unless they are nearly equal it must win by a margin.
        margin = 0.5 if guided.effective_share > _EVEN_SHARE or best.is_degenerate else 1.5
        if self._better(best, guided, margin) is best:
            return best
        return self._resampled_if_better(guided, gaussian)

    def guided_by_ep(self) -> Candidate:
        """Return the sweep for ``proposal="ep"``."""
        _, guided = self._guided(is_tempered=True, may_skip_ep=False)
        return guided

    def _can_guide(self) -> bool:
        """Whether the scope and the covariance allow a guide, and its dense matrices fit."""
        builder = self._builder
        size = self._problem.size
        fits = (
            size == builder.most_surrogates and EP_BYTES_PER_ENTRY * size**2 <= builder.max_memory
        )
        return self._scope > ProposalScope.TILT and fits and can_guide(builder.factor)

    def _guided(self, is_tempered: bool, may_skip_ep: bool) -> tuple[GuideGaussian, Candidate]:
        """Return a guide's Gaussian, and a sweep that is guided by the same surrogates.

        They come from EP, unless `may_skip_ep` and the tilt's leave too little work to repay it.
        """
        builder = self._builder
        if may_skip_ep and is_tempered and self._ep_setup > 1.5 * self._guide_setup:
            gaussian = builder.tilt_guide.gaussian(is_tempered)
            guided = builder.guided(gaussian)
            if not self._is_worth(self._ep_setup, guided):
                return gaussian, guided
        gaussian = builder.ep_guide.gaussian(is_tempered)
        guided = builder.guided(gaussian)
        is_even = guided.effective_share > _EVEN_SHARE
        if is_tempered and is_even and self._is_worth(self._guide_setup, guided):
            untempered = builder.guided(builder.ep_guide.gaussian(is_tempered=False))
            guided = self._better(guided, untempered)
        return gaussian, guided

    def _resampled_if_better(self, guided: Candidate, gaussian: GuideGaussian) -> Candidate:
        setup = self._guide_setup / 2 + 2 * _FILTER_PILOT_SIZE * guided.integrand.cost
        may_gain = self._scope == ProposalScope.RESAMPLE and guided.effective_share < _UNEVEN_SHARE
        if not (may_gain and self._is_worth(setup, guided)):
            return guided
        guided.sampler.extend(max(_FILTER_PILOT_SIZE, guided.pilot.n_samples))
        resampled = self._builder.resampled(gaussian, _FILTER_PILOT_SIZE)
        # A short pilot understates the error of heavy-tailed weights, and the filter's tails are
        # the lighter, so the margin favours it.
        return self._better(guided, resampled, margin=0.7)

    def _tilt_setup(self) -> float:
        """Return the work of solving for the tilt, which Student-t needs at several scales."""
        factor = self._builder.factor
        one_solve = 2e6 + 3e3 * factor.size + 30 * factor.flops
        return one_solve if self._problem.df is None else 10 * one_solve

    def _work(self, candidate: Candidate) -> float:
        """Return the predicted work of sampling to the tolerance."""
        return candidate.samples_needed(self._problem) * candidate.integrand.cost

    def _is_worth(self, setup: float, best: Candidate) -> bool:
        return is_worth(setup, best, self._problem)

    def _better(self, best: Candidate, rival: Candidate, margin: float = 1.0) -> Candidate:
        """Return `rival` if it beats `best` by the factor `margin`, and else `best`.

        A degenerate pilot cannot predict work, and its estimate tends to be too low. If there is
        one, the larger product of estimate and effective share wins.
        """
        if best.is_degenerate or rival.is_degenerate:
            lead = math.log((rival.effective_share + 1e-9) / (best.effective_share + 1e-9))
            lead += float(np.nan_to_num(rival.pilot.log_mean - best.pilot.log_mean))
            return rival if lead > math.log(margin) else best
        return rival if margin * self._work(rival) < self._work(best) else best


def dense_guide_setup(size: int) -> float:
    """Return the work of setting up a dense guide, without expectation propagation."""
    return 3e6 + 2e4 * size + 0.1 * size**3


def is_worth(setup: float, best: Candidate, problem: Problem) -> bool:
    """Whether sampling with `best` would take long enough to justify this set-up work."""
    # If its weights have collapsed and the budget is the default, no set-up is too slow.
    is_lost = best.pilot.rel_error == math.inf and problem.max_samples is None
    return is_lost or best.work_left(problem) > _SETUP_PAYOFF * setup


def can_guide(factor: Factor) -> bool:
    """Whether the covariance is far enough from singular."""
    is_full_rank = factor.rank == factor.size
    return bool(is_full_rank and np.abs(factor.rows.slope).min() > _LEAST_GUIDE_DEVIATION)
