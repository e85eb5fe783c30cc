"""Maximum likelihood, in the steps that the manual lists under "How a fit runs"."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._field.fit import optimize, starts
from skmvn._field.fit.objective import Counter, Objective, PartialFit
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.settings import Settings, sampling_engine
from skmvn._field.fit.space import Space
from skmvn._field.fit.stand_in import subset, with_few_knots
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.likelihood.propagated import likelihood_of
from skmvn._field.model.knots import Knots
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, Values
from skmvn._field.solvers.algebra import Algebra
from skmvn.engines._base import Engine

#: Sizes of stand-ins: for hundreds of evaluations, for tens, and for a first stop on huge data.
_SMALL, _MEDIUM, _LARGE = 200, 450, 20_000
#: Up to this many sites, a Gaussian search needs no stand-in. Beyond, it starts on a sketch: up to
#: so many sites, with so few of Vecchia's neighbours.
_WHOLE, _SKETCH_SITES, _SKETCH_NEIGHBOURS = 875, 2000, 10
#: On a sketch, a smoothness that is further behind than this, and this much a site, cannot win.
_FAR_BEHIND, _FAR_BEHIND_A_SITE = 10.0, 0.01
#: A stand-in is not worth making for data that are less than this much larger.
_NEARLY_ALL = 1.25
#: The global search's budget grows as the square of the coordinates, up to this many.
_MOST_EXPLORED = 6
#: Enough steps to rank starts; and several times what a polish takes.
_TRIAL_EVALS, _POLISH_EVALS = 7, 200
#: After a trial on about 1,000 sites, a rival this near the leader may still win.
_CLOSE = 1.0
#: A share of y's variance that may be on its way to 0, and a gain beyond a polish's tolerance.
_SLIGHT, _WORTH_A_JUMP = 0.05, 0.02
#: The curvature comes from a stand-in, and may be this many times too large.
_OPTIMISM = 3.0
#: A jump that gains fewer of a polish's tolerances than this leaves the other parameters be.
_SLIGHT_JUMP = 5
_VALUE = attrgetter("value")


@dataclass(frozen=True)
class Search:
    model: Model
    data: Observations
    algebra: Algebra
    choices: Choices
    settings: Settings
    seed: int
    counter: Counter

    @property
    def is_small(self) -> bool:
        """Whether the data need no stand-in, so that every mode is found on all of them."""
        return len(self.data) <= _WHOLE or not self.model.kernel.is_compiled

    def run(self) -> tuple[list[PartialFit], Ending]:
        """The modes, the best first, and the worst ending among the finalists."""
        plain = replace(self, model=replace(self.model, knots=None))
        modes = plain._fit_gaussian()
        finalists = [plain._with_lower_nugget_bound(plain._within_bounds(modes[0]))]
        if self.model.knots and not self.choices.is_fixed_at_zero("skew"):
            modes = self._fit_skewed(modes[0].values, self.model.knots)
            skewed = self._with_lower_nugget_bound(modes[0])
            if engine := sampling_engine(self.settings.engine):
                skewed = self._polish_by_engine(skewed, engine)
            # Members come from the skewed model's posterior, in which no skew is one value of many.
            may_be_plain = skewed.objective.space.allows("skew", 0) and self.settings.n_members == 1
            finalists = [*finalists * may_be_plain, skewed]
        best = max(finalists, key=_VALUE)
        return [best, *modes[1:]], max(finalist.best.ending for finalist in finalists)

    def _fit_gaussian(self) -> list[PartialFit]:
        spaces = [self.space(nu) for nu in self.settings.smoothnesses]
        middle = spaces[len(spaces) // 2]
        points = [middle.start()]
        if self.settings.optimizer == "crs":
            points.append(self._explore(middle, middle.start()))
        likelihood = (
            self._likelihood(self.data, points[-1])
            if self.is_small
            else self._sketch(_SKETCH_SITES, points[-1])
        )
        candidates = []
        for space in spaces:
            found = [self._best_of(likelihood, space, points)]
            if others := starts.short_range_starts(found[0].values, self.model.kernel, self.data):
                found.append(self._best_of(likelihood, space, others))
            candidates.append(max(found, key=_VALUE))
        if not self.is_small:
            return self._race(self._on_larger_sketches(candidates), [len(self.data)])
        return self._race(candidates, [])

    def _on_larger_sketches(self, candidates: list[PartialFit]) -> list[PartialFit]:
        """Follow those that may still win to all the sites, which leaves few dear steps to take."""
        while (size := candidates[0].objective.size) < len(self.data) / 2:
            size = len(self.data) if 20 * size > len(self.data) else 10 * size
            larger = self._sketch(size, max(candidates, key=_VALUE).values)
            candidates = [self._trial(_moved(candidate, larger)) for candidate in candidates]
            candidates = list(map(self._finish, _within_reach(candidates)))
        return _within_reach(candidates) if size == len(self.data) else candidates

    def _fit_skewed(self, gaussian: Values, knots: Knots) -> list[PartialFit]:
        space = self.space(gaussian["nu"])
        start = space.start() | gaussian | space.given
        points = [self._explore(space, start)] if self.settings.optimizer == "crs" else []
        points += starts.skewed_starts(gaussian, knots, self.data, self.model.kernel)
        if self.settings.optimizer != "crs" or "skew" in space.given:
            points.append(start)
        modes: dict[tuple[bool, bool], list[Values]] = {}
        for values in points:
            modes.setdefault(starts.skew_mode(values, knots), []).append(values)
        likelihood = self._stand_in(_MEDIUM, gaussian)
        candidates = [self._best_of(likelihood, space, mode) for mode in modes.values()]
        total = len(self.data)
        sizes = [_LARGE] * (total > 2 * _LARGE) + [total] * (total > len(likelihood.data))
        return self._race(starts.distinct_skews(candidates), sizes)

    def space(self, nu: float, may_solve_variance: bool = True) -> Space:
        """With as much solved for in closed form as the model and the user's bounds allow."""
        choices, data, is_integrated = self.choices, self.data, self.settings.n_members > 1
        is_plain = self.model.knots is None
        coef = is_plain or is_integrated
        is_gaussian = not (data.noise.any() or len(self.model.law.rows(data)))
        variance = may_solve_variance and is_plain and is_gaussian
        variance &= self.model.kernel.sole_scale not in (None, *choices.bounds)
        variance &= "nugget" not in choices.bounds or choices.is_fixed_at_zero("nugget")
        form = ClosedForm(coef, coef and "location" not in choices.bounds, variance, is_integrated)
        return Space(self.model, data, choices, nu, form)

    def _subset(self, size: int) -> Observations:
        return subset(self.data, size, child_seed(self.seed, 0))

    def _likelihood(self, data: Observations, near: Values) -> Likelihood:
        return likelihood_of(self.model, data, self.algebra, near, self.settings.n_jobs)

    def _stand_in(self, size: int, near: Values) -> Likelihood:
        """The likelihood on about `size` sites, which is the real one if that is nearly all."""
        if len(self.data) <= _NEARLY_ALL * size:
            return self._likelihood(self.data, near)
        data, dense = self._subset(size), replace(self.algebra, approximation="dense")
        return likelihood_of(with_few_knots(self.model, data, size // 2), data, dense, near, 1)

    def _sketch(self, size: int, near: Values) -> Likelihood:
        count = min(self.algebra.n_neighbors, _SKETCH_NEIGHBOURS)
        sparse = replace(self.algebra, approximation="vecchia", n_neighbors=count)
        return likelihood_of(self.model, self._subset(size), sparse, near, self.settings.n_jobs)

    def _trial(self, candidate: PartialFit) -> PartialFit:
        return candidate.polished(min(self.settings.max_evals or _TRIAL_EVALS, _TRIAL_EVALS))

    def _finish(self, candidate: PartialFit) -> PartialFit:
        return candidate.polished(self.settings.max_evals or _POLISH_EVALS)

    def _explore(self, space: Space, values: Values) -> Values:
        """The global search. It only ranks points, so a rough EP serves."""
        start, free = space.point(values), space.is_free & (space.search_lower < space.search_upper)
        if not free.any():
            return values
        objective = Objective(self._stand_in(_SMALL, values), space, self.counter, tolerance=0.1)
        box = np.where(free, space.search_lower, start), np.where(free, space.search_upper, start)
        budget = self.settings.max_evals or 8 * min(int(free.sum()), _MOST_EXPLORED) ** 2 + 20
        best = optimize.global_search(objective, start, box, budget, child_seed(self.seed, 1))
        return objective.values(best.point) if best.value > -math.inf else values

    def _best_of(self, likelihood: Likelihood, space: Space, points: list[Values]) -> PartialFit:
        """Take a few steps from each start, and go on from the best."""
        objective = Objective(likelihood, space, self.counter)
        candidates = [PartialFit.at(objective, space.point(values)) for values in points]
        if len(candidates) > 1:
            leader = max(map(self._trial, candidates), key=_VALUE)
            candidates = [PartialFit.at(objective, leader.best.point)]
        return self._finish(candidates[0])

    def _race(self, candidates: list[PartialFit], sizes: list[int]) -> list[PartialFit]:
        """Give each candidate a few steps on more and more sites, and finish only the leaders."""
        for size in sizes:
            more = self._likelihood(self._subset(size), max(candidates, key=_VALUE).values)
            candidates = [_moved(candidate, more) for candidate in candidates]
            if len(candidates) > 1:
                candidates = list(map(self._trial, _hopeful(candidates)))
                least = max(map(_VALUE, candidates)) - _CLOSE * math.sqrt(1 + size / 1000)
                candidates = [candidate for candidate in candidates if candidate.value >= least]
            candidates = [max(map(self._finish, candidates), key=_VALUE)]
        return sorted(map(self._with_own_neighbours, candidates), key=_VALUE, reverse=True)

    def _with_own_neighbours(self, candidate: PartialFit) -> PartialFit:
        """Vecchia's neighbours are found again when the parameters have moved far from theirs."""
        for _ in range(3):
            if candidate.objective.likelihood.suits(candidate.values):
                break
            objective = replace(
                candidate.objective, likelihood=self._likelihood(self.data, candidate.values)
            )
            candidate = self._finish(
                PartialFit.at(objective, candidate.best.point, candidate.basis)
            )
        return candidate

    def _within_bounds(self, candidate: PartialFit) -> PartialFit:
        """A variance that was solved for knew nothing of the bounds on the scale and the nugget."""
        old = candidate.objective
        if not old.space.form.variance or old.space.form.is_integrated:
            return candidate
        space = self.space(old.space.nu, may_solve_variance=False)
        moved = PartialFit.at(replace(old, space=space), space.point(candidate.values))
        is_held = any(space.on_bounds(moved.best.point)) or any(
            old.space.on_bounds(candidate.best.point)
        )
        if is_held:
            return self._finish(moved)
        moved.objective.remember(
            moved.best.point, np.r_[0.0, old.solution(candidate.best.point)[1:]]
        )
        return replace(moved, best=candidate.best._replace(point=moved.best.point))

    def _with_lower_nugget_bound(self, candidate: PartialFit) -> PartialFit:
        """Go on below the nugget's default bound, which only keeps the earlier steps regular."""
        space, start = candidate.objective.space, candidate.best.point
        names = [name for name in space.may_vanish() if candidate.values[name] < _SLIGHT]
        # With a row that is repeated exactly, the likelihood has a false peak at no nugget.
        if not names or len(np.unique(self.data.inputs, axis=0)) < len(self.data):
            return candidate
        objective = replace(candidate.objective, space=space.lowered(names))
        # The slope in its log is too slight to lead far, so the very bottom is tried outright.
        bottom = objective.space.point(candidate.values | dict.fromkeys(names, 0.0))
        gain, is_held = objective(bottom, False)[0] - candidate.value, space.on_bounds(start)[0]
        if gain < _WORTH_A_JUMP and set(names).isdisjoint(is_held):
            return candidate
        if 0 < gain < _SLIGHT_JUMP * candidate.tolerance:
            best = candidate.best._replace(point=bottom, value=candidate.value + gain)
            return replace(candidate, objective=objective, best=best)
        lower = self._finish(PartialFit.at(objective, bottom if gain > 0 else start))
        # Down there the search ends in the likelihood's rounding, which is no failure.
        return replace(lower, best=lower.best._replace(ending=candidate.best.ending))

    def _polish_by_engine(self, candidate: PartialFit, engine: Engine) -> PartialFit:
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


def _hopeful(candidates: list[PartialFit]) -> list[PartialFit]:
    """Those that might pass the leader, were they to gain several times what a step promises."""
    values, gains = np.array([candidate.prospect() for candidate in candidates]).T
    is_hopeless = values + _OPTIMISM * gains + _FAR_BEHIND < values.max()
    return [each for each, is_out in zip(candidates, is_hopeless, strict=True) if not is_out]


def _within_reach(candidates: list[PartialFit]) -> list[PartialFit]:
    margin = _FAR_BEHIND + _FAR_BEHIND_A_SITE * candidates[0].objective.size
    least = max(map(_VALUE, candidates)) - margin
    return [candidate for candidate in candidates if candidate.value >= least]


def _moved(candidate: PartialFit, likelihood: Likelihood) -> PartialFit:
    """The same point on more data, whose curvature grows more slowly: they fill the same region."""
    old = candidate.objective
    basis = candidate.curvature_basis() * (old.size / len(likelihood.data)) ** 0.4
    return PartialFit.at(Objective(likelihood, old.space, old.counter), candidate.best.point, basis)
