"""The search for the best parameters, in the steps that the manual lists under "How a fit runs".

It maximises the likelihood times the priors. Each candidate, such as one smoothness or one sign
of the skew, is fitted on a cheap stand-in for the data. The best is then followed to all of them.
"""

import math
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._field.fit import optimize, starts
from skmvn._field.fit.boundary import below_default_bounds, within_bounds
from skmvn._field.fit.objective import Counter, Objective, PartialFit
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.settings import Settings, sampling_engine
from skmvn._field.fit.space import Space
from skmvn._field.fit.stand_in import subset, with_few_knots
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.likelihood.propagated import likelihood_of
from skmvn._field.model.covariance.combination import Combination
from skmvn._field.model.knots import Knots
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, Values
from skmvn._field.solvers.algebra import Algebra
from skmvn.engines._base import Engine

#: The rows of the dense stand-in for the global search, and of that for the skewed candidates.
_GLOBAL_ROWS = 200
_SKEWED_ROWS = 450
#: Up to this many rows, a Gaussian candidate is fitted on all of them at once.
_FEW_ROWS = 875
#: Beyond, it starts on a sketch: Vecchia's approximation with few neighbours, on a subset.
SKETCH_ROWS = 2000
_SKETCH_NEIGHBOURS = 10
#: The parameters of a sum, or of counts, are fitted to at most so many rows.
_MOST_EXPENSIVE_ROWS = 10_000
#: Beyond so many labels or counts, the search takes them in independent blocks.
_FEW_COUNTS = 600
#: The rows of such a block. It takes larger ones to tell the field from covariates.
_BLOCK_ROWS = 320
_BLOCK_ROWS_WITH_COVARIATES = 640
#: Enough evaluations to see which mode a start leads to.
_TRIAL_EVALS = 7
#: An evaluation of the global search takes about so many, where an observation law needs EP.
_ROUNDS_OF_EP = 3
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
    #: Where an earlier fit ended. The Gaussian search then starts only there, at their smoothness.
    starts: tuple[Values, ...] = ()
    #: Whether it ends on the sketch, so that its likelihood compares with that of other terms.
    is_pilot: bool = False

    @property
    def is_small(self) -> bool:
        """Whether every Gaussian candidate is fitted on all the rows."""
        if self.data.counts is not None:
            return len(self.data) <= _FEW_COUNTS
        return len(self.data) <= _FEW_ROWS or not self.model.kernel.is_compiled

    @property
    def is_blocked(self) -> bool:
        return self.data.counts is not None and not self.is_small

    def run(self) -> tuple[list[PartialFit], Ending]:
        """The modes of the better model, Gaussian or skewed, best first; and the worse ending.

        On few rows every candidate is a mode, about which members are drawn. On many, only one is.
        """
        gaussian = replace(self, model=replace(self.model, knots=None))._fit_gaussian()
        if self.model.knots is None or self.choices.is_fixed_at_zero("skew"):
            return gaussian, gaussian[0].best.ending
        skewed = self._fit_skewed(gaussian[0].values, self.model.knots)
        if not skewed[0].objective.space.allows("skew", 0):
            return skewed, skewed[0].best.ending
        modes = gaussian if gaussian[0].value >= skewed[0].value else skewed
        return modes, max(gaussian[0].best.ending, skewed[0].best.ending)

    def space(self, nu: float) -> Space:
        """With as much solved for in closed form as the model and the user's bounds allow."""
        bounds = self.choices.bounds
        has_knots = self.model.knots is not None
        is_integrated = self.settings.is_bayesian
        solves_coef = is_integrated or not has_knots
        # A common factor of the variances can be solved for only if nothing else sets their size.
        solves_variance = (
            not has_knots
            and not self.data.noise.any()
            and not len(self.model.law.rows(self.data))
            and self.model.kernel.sole_scale not in (None, *bounds)
            and ("nugget" not in bounds or self.choices.is_fixed_at_zero("nugget"))
        )
        solves_location = solves_coef and "location" not in bounds
        form = ClosedForm(solves_coef, solves_location, solves_variance, is_integrated)
        return Space(self.model, self.data, self.choices, nu, form)

    def _fit_gaussian(self) -> list[PartialFit]:
        """One candidate for each smoothness."""
        nus = [self.starts[0]["nu"]] if self.starts else self.settings.smoothnesses
        spaces = [self.space(nu) for nu in nus]
        middle = spaces[len(spaces) // 2]
        points = list(self.starts) or [middle.start()]
        if self.settings.optimizer == "crs" and not self.starts:
            points.append(self._search_globally(middle, middle.start()))
        likelihood = self._first_stage(points[-1])
        if not self.starts and self._has_moving_neighbours(likelihood, points[-1]):
            # Under poor neighbours the wrong smoothness can win, so a first fit chooses them.
            points = [self._fit_from_best(likelihood, middle, points).values]
            likelihood = self._first_stage(points[-1])
        candidates = [self._fit_smoothness(likelihood, space, points) for space in spaces]
        if len(candidates) > 1 and len(self.data) > SKETCH_ROWS and self.settings.fills_gaps:
            candidates = self._at_full_density(candidates)
        best, *others = self._modes(candidates, self.is_small)
        best = within_bounds(best, self.choices, self._max_evals)
        return [below_default_bounds(best, self._max_evals), *others]

    def _at_full_density(self, candidates: list[PartialFit]) -> list[PartialFit]:
        """Each smoothness again, on compact windows alone.

        The likelihood of many rows is about the shortest distances. The sketch's scattered rows are
        about the long ones, which may want a rougher field. That choice is the safer one, unless
        thinned fits serve the long distances.
        """
        data = subset(self.data, SKETCH_ROWS, child_seed(self.seed, 0), window_share=1.0)
        likelihood = self._sparse(data, max(candidates, key=_VALUE).values)
        return [self._fit_from_best(likelihood, c.objective.space, [c.values]) for c in candidates]

    def _first_stage(self, near: Values) -> Likelihood:
        return self._likelihood(self.data, near) if self.is_small else self._sketch(near)

    def _has_moving_neighbours(self, likelihood: Likelihood, values: Values) -> bool:
        """Whether the solver's neighbours depend on the parameters: by a stretch, or greedily."""
        is_stretched = self.model.kernel.with_derived(values).keys() > values.keys()
        is_sparse = likelihood.algebra.approximation == "vecchia"
        return is_sparse and (is_stretched or self.algebra.is_greedy)

    def _fit_smoothness(
        self, likelihood: Likelihood, space: Space, points: list[Values]
    ) -> PartialFit:
        fit = self._fit_from_best(likelihood, space, points)
        if self.starts:
            return fit
        if short := starts.short_range_starts(fit.values, self.model.kernel, self.data):
            return max(fit, self._fit_from_best(likelihood, space, short), key=_VALUE)
        return fit

    def _fit_skewed(self, gaussian: Values, knots: Knots) -> list[PartialFit]:
        """One candidate for each sign of the skew, at a short range and at a long one."""
        space = self.space(gaussian["nu"])
        start = space.start() | gaussian | space.given
        is_global = self.settings.optimizer == "crs"
        points = [self._search_globally(space, start)] if is_global else []
        points += starts.skewed_starts(gaussian, knots, self.data, self.model.kernel)
        if not is_global or "skew" in space.given:
            points.append(start)
        by_mode: dict[tuple[bool, bool], list[Values]] = {}
        for values in points:
            by_mode.setdefault(starts.skew_mode(values, knots), []).append(values)
        likelihood = self._stand_in(_SKEWED_ROWS, gaussian)
        candidates = [self._fit_from_best(likelihood, space, own) for own in by_mode.values()]
        best, *others = self._modes(candidates, likelihood.data is self.data)
        best = below_default_bounds(best, self._max_evals)
        if engine := sampling_engine(self.settings.engine):
            best = self._polish_by_engine(best, engine)
        return [best, *others]

    def _modes(self, candidates: list[PartialFit], have_all_rows: bool) -> list[PartialFit]:
        """Best first. Of candidates on a stand-in, only the best is followed to all the rows."""
        candidates = sorted(candidates, key=_VALUE, reverse=True)
        if have_all_rows:
            return candidates
        best = candidates[0]
        if self.is_pilot:
            return [best]
        is_sum = isinstance(self.model.kernel, Combination)
        data = self._subset(_MOST_EXPENSIVE_ROWS) if is_sum or self.is_blocked else self.data
        if not self.is_blocked or self.settings.approximation == "dense":
            likelihood = self._likelihood(data, best.values)
        elif data is not best.objective.likelihood.data:
            likelihood = self._in_blocks(data, best.values)
        else:
            return [best]
        return [best.moved_to(likelihood).polished(self._max_evals)]

    @property
    def _max_evals(self) -> int:
        """For one polish. The default is several times what one takes."""
        return self.settings.max_evals or 200

    def _subset(self, size: int) -> Observations:
        return subset(self.data, size, child_seed(self.seed, 0))

    def _likelihood(self, data: Observations, near: Values) -> Likelihood:
        return likelihood_of(self.model, data, self.algebra, near, self.settings.n_jobs)

    def _stand_in(self, size: int, near: Values) -> Likelihood:
        """The dense likelihood on `size` rows and half as many knots, if there are more rows."""
        if len(self.data) <= size:
            return self._likelihood(self.data, near)
        data = self._subset(size)
        dense = replace(self.algebra, approximation="dense")
        return likelihood_of(with_few_knots(self.model, data, size // 2), data, dense, near, 1)

    def _in_blocks(self, data: Observations, near: Values) -> Likelihood:
        size = _BLOCK_ROWS_WITH_COVARIATES if self.model.mean.names else _BLOCK_ROWS
        blocks = replace(self.algebra, approximation="blocks", n_neighbors=size - 1)
        return likelihood_of(self.model, data, blocks, near, self.settings.n_jobs)

    def _sketch(self, near: Values) -> Likelihood:
        if self.is_blocked:
            return self._in_blocks(self._subset(SKETCH_ROWS), near)
        return self._sparse(self._subset(SKETCH_ROWS), near)

    def _sparse(self, data: Observations, near: Values) -> Likelihood:
        count = min(self.algebra.n_neighbors, _SKETCH_NEIGHBOURS)
        sparse = replace(self.algebra, approximation="vecchia", n_neighbors=count)
        return likelihood_of(self.model, data, sparse, near, self.settings.n_jobs)

    def _search_globally(self, space: Space, values: Values) -> Values:
        """Controlled random search on a stand-in. It only ranks points, so a rough EP serves."""
        start = space.point(values)
        is_free = space.is_free & (space.search_lower < space.search_upper)
        if not is_free.any():
            return values
        likelihood = self._stand_in(_GLOBAL_ROWS, values)
        objective = Objective(likelihood, space, self.counter, tolerance=0.1)
        lower = np.where(is_free, space.search_lower, start)
        upper = np.where(is_free, space.search_upper, start)
        # The budget grows as the square of the number of coordinates, up to six of them.
        budget = self.settings.max_evals or 8 * min(int(is_free.sum()), 6) ** 2 + 20
        if not self.settings.max_evals and len(self.model.law.rows(self.data)):
            budget //= _ROUNDS_OF_EP
        seed = child_seed(self.seed, 1)
        best = optimize.global_search(objective, start, (lower, upper), budget, seed)
        return objective.values(best.point) if best.value > -math.inf else values

    def _fit_from_best(
        self, likelihood: Likelihood, space: Space, values: list[Values]
    ) -> PartialFit:
        """Take a few steps from each of those `values`, and go on from the best."""
        objective = Objective(likelihood, space, self.counter)
        fits = [PartialFit.at(objective, space.point(start)) for start in values]
        if len(fits) > 1:
            trials = (fit.polished(min(self._max_evals, _TRIAL_EVALS)) for fit in fits)
            fits = [PartialFit.at(objective, max(trials, key=_VALUE).best.point)]
        return fits[0].polished(self._max_evals)

    def _polish_by_engine(self, fit: PartialFit, engine: Engine) -> PartialFit:
        """With its seed and sample size held fixed, the engine's likelihood is smooth."""
        space = fit.objective.space
        if not space.is_free.any() or fit.value == -math.inf:
            return fit
        function = fit.objective.by_engine(
            engine, rtol=None, max_samples=2048, seed=self.seed, n_jobs=self.settings.n_jobs
        )
        bounds = space.lower, space.upper
        best = optimize.polish_without_gradient(
            function, fit.best.point, bounds, fit.curvature_basis(), self._max_evals
        )
        return replace(fit, best=best)
