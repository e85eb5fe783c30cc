"""Choose the proposal that will reach the tolerance soonest, of those that the pilots trust.

Work is in rough nanoseconds. It is counted and never timed, so that a seed repeats. A dearer
proposal is set up only if the work that is left is several times its price.
"""

import math
from enum import IntEnum

import numpy as np
from scipy.special import logsumexp

from skmvn._sampling.estimators.stopping import LOG_NEAR_ONE
from skmvn._sampling.proposals.candidates import MOST_SURROGATES, Candidate, Candidates, Proposal
from skmvn._sampling.proposals.propagation import BYTES_PER_ENTRY

PROPOSALS = ("auto", "plain", "tilted", "ep")
#: A set-up is tried when the work left is this many times its price.
_WORTH = 2.0
#: Below this chance of leaving the box, a plain pilot sees too little of the complement.
_RARE = 0.01
#: A plain pilot is trusted if it is this even, and within this much, in the log, of its bound.
_SAFE_EVENNESS, _SAFE_DEPTH = 0.25, 4.0
#: Weights this even leave a tilt nothing to gain, and a guide no heavy tail to fear.
_EVEN = 0.9
#: With fewer effective samples, a pilot's spread understates its error many times.
_LOST = 25
#: Below this evenness a particle filter may gain; its pilot takes so many samples to tell.
_UNEVEN, _FILTER_PILOT = 0.35, 2048
#: A pilot grows this many times to show how fast a lattice converges.
_GROWTH = 8
#: Were its variables independent, a box this unlikely, in the log, would leave a plain pilot no
#: hope. It gets none, unless some conditional deviation is so small that a tilt might fail.
_DEEP, _SMOOTH_DEVIATION = -15.0, 0.03
#: A guide divides by conditional deviations, and so needs them to be at least this.
_LEAST_DEVIATION = 1e-3


class Licence(IntEnum):
    """How far a choice may go. A particle filter takes a dense factor in an order of its own."""

    #: Stop where a guide would be worth its price, and set `wants_guide`.
    TILT, GUIDE, RESAMPLE = range(3)


def choose(candidates: Candidates, proposal: str, licence: Licence) -> Candidate:
    """The named proposal, or the best."""
    guide = candidates.problem._guide
    if guide is not None and proposal in ("auto", "ep"):
        return candidates.guided(guide)
    choice = _Choice(candidates, licence)
    named = {"plain": candidates.plain, "tilted": candidates.tilted, "ep": choice.by_ep}
    return named.get(proposal, choice.best)()


def choose_for_draws(candidates: Candidates) -> Candidate:
    """The best whose weighted draws follow the law within the box."""
    return _Choice(candidates, Licence.GUIDE).guided_if_better(candidates.tilted())


class _Choice:
    def __init__(self, candidates: Candidates, licence: Licence) -> None:
        self._candidates, self._problem = candidates, candidates.problem
        self._licence = licence
        cube = self._problem.size * min(self._problem.size, MOST_SURROGATES) ** 2
        self._guide_price = 3e6 + 2e4 * self._problem.size + 0.1 * cube
        self._ep_price = self._guide_price + (0.17 if self._problem.df is None else 0.34) * cube

    def _work(self, candidate: Candidate) -> float:
        return candidate.samples_needed(self._problem) * candidate.integrand.cost

    def _is_worth(self, price: float, best: Candidate) -> bool:
        problem = self._problem
        # A lost pilot understates what is left, so that counts four times.
        left = best.samples_expected(problem) * (4 if _is_lost(best) else 1)
        return min(left, problem.max_samples or math.inf) * best.integrand.cost > _WORTH * price

    def _better(self, best: Candidate, rival: Candidate, margin: float = 1.0) -> Candidate:
        """A lost pilot is too low, and is judged by that and by its effective size."""
        if _is_lost(best) or _is_lost(rival):
            lead = math.log((rival.evenness + 1e-9) / (best.evenness + 1e-9))
            lead += float(np.nan_to_num(rival.pilot.log_mean - best.pilot.log_mean))
            return rival if lead > math.log(margin) else best
        return rival if margin * self._work(rival) < self._work(best) else best

    def best(self) -> Candidate:
        problem, candidates = self._problem, self._candidates
        log_outside = problem._box.log_outside(problem.df)
        if logsumexp(log_outside) < math.log(_RARE):
            return self._near_one(candidates.union(), None)
        is_smooth = np.abs(candidates.factor.rows.slope).min() > _SMOOTH_DEVIATION
        if is_smooth and problem.df is None and problem._box.moments()[0].sum() < _DEEP:
            return self.guided_if_better(candidates.tilted())
        plain = candidates.plain()
        if plain.pilot.log_mean > LOG_NEAR_ONE - 0.02:
            return self._near_one(candidates.union(), plain)
        # No plain weight exceeds this, or for Student-t a bound of this mean. So near it, no mass
        # can hide from an even pilot.
        ceiling = max(-math.expm1(log_outside.max()), 1e-300)
        is_safe = plain.pilot.log_mean > math.log(ceiling) - _SAFE_DEPTH
        if not (is_safe and plain.evenness > _SAFE_EVENNESS):
            # Tilted weights are bounded, so in doubt they win.
            best = self._better(candidates.tilted(), plain, margin=3.0)
        elif plain.evenness < _EVEN and self._is_worth(self._tilt_price(), plain):
            best = self._better(plain, candidates.tilted())
        else:
            best = plain
        return self.guided_if_better(best)

    def _tilt_price(self) -> float:
        factor = self._candidates.factor
        return (2e6 + 3e3 * factor.size + 30 * factor.flops) * (
            1 if self._problem.df is None else 10
        )

    def _near_one(self, union: Candidate, plain: Candidate | None) -> Candidate:
        """The union converges as the root of its samples, and a lattice may do far better."""
        problem = self._problem
        fewest = 1 / max(math.exp(union.pilot.log_mean), 1e-300) / (problem.rtol or math.inf)
        if plain is None and fewest > union.samples_expected(problem):
            return union
        plain = plain or self._candidates.plain()
        if self._is_worth(_GROWTH * plain.pilot.n_samples * plain.integrand.cost, union):
            plain.measure_rate(_GROWTH)
        is_seen = plain.pilot.n_samples * math.exp(union.pilot.log_mean) > 10
        return min(plain, union, key=self._work) if is_seen else union

    def guided_if_better(self, best: Candidate) -> Candidate:
        """From the tilt's surrogates, then from EP's, and then as a particle filter."""
        candidates, size = self._candidates, self._problem.size
        factor = candidates.factor
        is_regular = factor.rank == size and np.abs(factor.rows.slope).min() > _LEAST_DEVIATION
        fits = size <= MOST_SURROGATES and BYTES_PER_ENTRY * size**2 <= candidates.max_memory
        if not (is_regular and fits and self._is_worth(self._guide_price, best)):
            return best
        if self._licence == Licence.TILT:
            best.wants_guide = True
            return best
        proposal, guided = self._guided(is_tempered=best.evenness < _EVEN, may_skip_ep=True)
        # Its weights have no bound, so unless they are nearly equal it must win by a margin.
        margin = 0.5 if guided.evenness > _EVEN or _is_lost(best) else 1.5
        if self._better(best, guided, margin) is best:
            return best
        price = self._guide_price / 2 + 2 * _FILTER_PILOT * guided.integrand.cost
        if (
            self._licence == Licence.RESAMPLE
            and guided.evenness < _UNEVEN
            and self._is_worth(price, guided)
        ):
            guided.sampler.extend(max(_FILTER_PILOT, guided.pilot.n_samples))
            # A short pilot flatters heavy tails, and the filter's are the lighter.
            return self._better(guided, candidates.resampled(proposal, _FILTER_PILOT), margin=0.7)
        return guided

    def _guided(self, is_tempered: bool, may_skip_ep: bool) -> tuple[Proposal, Candidate]:
        """By EP's surrogates, unless the tilt's own may be tried first, and will do."""
        candidates = self._candidates
        if may_skip_ep and is_tempered and self._ep_price > 1.5 * self._guide_price:
            proposal = candidates.tilts_guide.proposal(is_tempered)
            guided = candidates.guided(proposal)
            if not self._is_worth(self._ep_price, guided):
                return proposal, guided
        proposal = candidates.eps_guide.proposal(is_tempered)
        guided = candidates.guided(proposal)
        if is_tempered and guided.evenness > _EVEN and self._is_worth(self._guide_price, guided):
            guided = self._better(guided, candidates.guided(candidates.eps_guide.proposal(False)))
        return proposal, guided

    def by_ep(self) -> Candidate:
        return self._guided(is_tempered=True, may_skip_ep=False)[1]


def _is_lost(candidate: Candidate) -> bool:
    return candidate.pilot.effective_size < _LOST
