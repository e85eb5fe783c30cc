"""Maximum likelihood, in the steps that the manual lists under "How a fit runs"."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._field.fit import optimize, starts
from skmvn._field.fit.objective import Candidate, Objective, Tally
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.settings import Settings, sampling_engine
from skmvn._field.fit.space import Space
from skmvn._field.fit.stand_in import subset, with_few_knots
from skmvn._field.likelihood import Likelihood
from skmvn._field.model.knots import Knots
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, Values
from skmvn._field.solvers.algebra import Algebra
from skmvn.engines._base import Engine

#: Sizes of stand-ins: for hundreds of evaluations, for tens, and for a first stop on huge data.
_SMALL, _MEDIUM, _LARGE = 200, 700, 20_000
#: Enough steps to rank starts; and several times what a polish takes.
_TRIAL_EVALS, _POLISH_EVALS = 7, 200
#: After a trial on about 1,000 sites, a rival this near the leader may still win.
_CLOSE = 1.0
#: A share of y's variance that may be on its way to 0, and a gain beyond a polish's tolerance.
_SLIGHT, _WORTH_A_JUMP = 0.05, 0.02
_VALUE = attrgetter("value")


@dataclass(frozen=True)
class Search:
    model: Model
    data: Observations
    algebra: Algebra
    choices: Choices
    settings: Settings
    seed: int
    tally: Tally

    def run(self) -> tuple[Candidate, Ending]:
        """The best fit, and the worst ending among the finalists."""
        gaussian = replace(self, model=replace(self.model, knots=None))._fit_gaussian()
        finalists = [self._let_vanish(gaussian)]
        if self.model.knots and not self.choices.is_fixed_at_zero("skew"):
            skewed = self._let_vanish(self._fit_skewed(gaussian.values, self.model.knots))
            if engine := sampling_engine(self.settings.engine):
                skewed = self._polish_by_engine(skewed, engine)
            finalists = (
                [*finalists, skewed] if skewed.objective.space.allows("skew", 0) else [skewed]
            )
        return max(finalists, key=_VALUE), max(finalist.best.ending for finalist in finalists)

    def _fit_gaussian(self) -> Candidate:
        spaces = [self._space(nu) for nu in self.settings.smoothnesses]
        middle = spaces[len(spaces) // 2]
        points = [middle.start()]
        if self.settings.optimizer == "crs":
            points.append(self._explore(middle))
        likelihood = self._stand_in(_MEDIUM)
        candidates = []
        for space in spaces:
            found = [self._best_of(likelihood, space, points)]
            if others := starts.short_range_starts(found[0].values, self.data):
                found.append(self._best_of(likelihood, space, others))
            candidates.append(max(found, key=_VALUE))
        return self._race(candidates)

    def _fit_skewed(self, gaussian: Values, knots: Knots) -> Candidate:
        space = self._space(gaussian["nu"])
        points = [self._explore(space)] if self.settings.optimizer == "crs" else []
        points += starts.skewed_starts(gaussian, knots, self.data)
        if self.settings.optimizer != "crs" or "skew" in space.given:
            points.append(space.start())
        modes: dict[tuple[bool, bool], list[Values]] = {}
        for values in points:
            modes.setdefault(starts.skew_mode(values, knots), []).append(values)
        likelihood = self._stand_in(_MEDIUM)
        candidates = [self._best_of(likelihood, space, mode) for mode in modes.values()]
        return self._race(starts.distinct_skews(candidates))

    def _space(self, nu: float) -> Space:
        return Space(self.model, self.data, self.choices, nu)

    def _subset(self, size: int) -> Observations:
        return subset(self.data, size, child_seed(self.seed, 0))

    def _stand_in(self, size: int) -> Likelihood:
        """The likelihood on about `size` sites, which is the real one if that is nearly all."""
        if len(self.data) <= 1.25 * size:
            return Likelihood(self.model, self.data, self.algebra, self.settings.n_jobs)
        data, dense = self._subset(size), replace(self.algebra, approximation="dense")
        return Likelihood(with_few_knots(self.model, data, size // 2), data, dense, 1)

    def _trial(self, candidate: Candidate) -> Candidate:
        return candidate.polished(min(self.settings.max_evals or _TRIAL_EVALS, _TRIAL_EVALS))

    def _finish(self, candidate: Candidate) -> Candidate:
        return candidate.polished(self.settings.max_evals or _POLISH_EVALS)

    def _explore(self, space: Space) -> Values:
        """The global search. It only ranks points, so a rough EP serves."""
        start, free = space.point(space.start()), space.is_free
        if not free.any():
            return space.values(start)
        objective = Objective(self._stand_in(_SMALL), space, self.tally, tolerance=0.1)
        box = np.where(free, space.search_lower, start), np.where(free, space.search_upper, start)
        budget = self.settings.max_evals or 8 * int(free.sum()) ** 2 + 20
        best = optimize.global_search(objective, start, box, budget, child_seed(self.seed, 1))
        return space.values(best.point)

    def _best_of(self, likelihood: Likelihood, space: Space, points: list[Values]) -> Candidate:
        """Take a few steps from each start, and go on from the best."""
        objective = Objective(likelihood, space, self.tally)
        candidates = [Candidate.at(objective, space.point(values)) for values in points]
        if len(candidates) > 1:
            leader = max(map(self._trial, candidates), key=_VALUE)
            candidates = [Candidate.at(objective, leader.best.point)]
        return self._finish(candidates[0])

    def _race(self, candidates: list[Candidate]) -> Candidate:
        """Give each candidate a few steps on more and more sites, and finish only the leaders."""
        total = len(self.data)
        for size in [_LARGE, total] if total > 2 * _LARGE else [total]:
            if candidates[0].objective.size == size:
                break
            more = Likelihood(self.model, self._subset(size), self.algebra, self.settings.n_jobs)
            candidates = [_moved(candidate, more) for candidate in candidates]
            if len(candidates) > 1:
                candidates = list(map(self._trial, candidates))
                least = max(map(_VALUE, candidates)) - _CLOSE * math.sqrt(1 + size / 1000)
                candidates = [candidate for candidate in candidates if candidate.value >= least]
            candidates = [max(map(self._finish, candidates), key=_VALUE)]
        return max(candidates, key=_VALUE)

    def _let_vanish(self, candidate: Candidate) -> Candidate:
        """Go on below the nugget's default bound, which only keeps the earlier steps regular."""
        space, start = candidate.objective.space, candidate.best.point
        names = [name for name in space.may_vanish() if candidate.values[name] < _SLIGHT]
        # With a row that is repeated exactly, the likelihood has a false peak at no nugget.
        if not names or len(np.unique(self.data.sites, axis=0)) < len(self.data):
            return candidate
        objective = replace(candidate.objective, space=space.lowered(names))
        # The slope in its log is too slight to lead far, so the very bottom is tried outright.
        bottom = objective.space.point(candidate.values | dict.fromkeys(names, 0.0))
        gain, is_held = objective(bottom, False)[0] - candidate.value, space.on_bounds(start)[0]
        if gain < _WORTH_A_JUMP and set(names).isdisjoint(is_held):
            return candidate
        lower = self._finish(Candidate.at(objective, bottom if gain > 0 else start))
        # Down there the search ends in the likelihood's rounding, which is no failure.
        return replace(lower, best=lower.best._replace(ending=candidate.best.ending))

    def _polish_by_engine(self, candidate: Candidate, engine: Engine) -> Candidate:
        """With its seed and sample size held fixed, the engine's likelihood is smooth."""
        objective, space = candidate.objective, candidate.objective.space
        if not space.is_free.any() or candidate.value == -math.inf:
            return candidate
        function = objective.by_engine(
            engine, rtol=None, max_samples=2048, seed=self.seed, n_jobs=self.settings.n_jobs
        )
        best = optimize.polish_without_gradient(
            function,
            candidate.best.point,
            (space.lower, space.upper),
            candidate.curvature_basis(),
            self.settings.max_evals or _POLISH_EVALS,
        )
        return replace(candidate, best=best)


def _moved(candidate: Candidate, likelihood: Likelihood) -> Candidate:
    """The same point on more data, whose curvature grows more slowly: they fill the same region."""
    old = candidate.objective
    basis = candidate.curvature_basis() * (old.size / len(likelihood.data)) ** 0.4
    return Candidate.at(Objective(likelihood, old.space, old.tally), candidate.best.point, basis)
