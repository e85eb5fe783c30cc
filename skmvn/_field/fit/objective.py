"""The function that a search maximises, and a local search that is under way on it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._field.fit import optimize
from skmvn._field.fit.optimize import Ending, Optimum
from skmvn._field.fit.space import Space
from skmvn._field.latent.propagation import UNCONVERGED_CHANGE
from skmvn._field.likelihood.measured import Evaluation, Likelihood
from skmvn._field.model.part import RowTerm
from skmvn._field.parameters import Values, sum_gradients
from skmvn.engines._base import Engine

#: Twelve halvings take a length from the sites' extent to below their spacing.
_MOST_RETREATS = 12
#: White noise has a log likelihood of -1.4 a row. Below this, K is singular, or nearly.
_SINGULAR_VALUE = -10.0


@dataclass
class Counter:
    """Counts the evaluations of a fit."""

    progress: Progress
    count: int = 0


@dataclass
class Objective:
    """The log likelihood plus the log prior, which is the full one where the mean is integrated."""

    likelihood: Likelihood
    space: Space
    counter: Counter
    #: Of expectation propagation, whose log value is then off by about its square.
    tolerance: float = 2e-3
    _best: float = -math.inf
    _solutions: dict[bytes, Array] = field(default_factory=dict, init=False)
    _slopes: dict[bytes, tuple[float, Array]] = field(default_factory=dict, init=False)

    @property
    def size(self) -> int:
        return len(self.likelihood.data)

    def _record(self, value: float) -> None:
        """Count an evaluation, and show the best value in the user's units."""
        log_unit = self.likelihood.model.warp.log_unit(self.likelihood.data)
        self._best = max(self._best, value + log_unit)
        self.counter.count += 1
        self.counter.progress.advance(
            1, f"best log likelihood {self._best:.2f}, {self.size:,} sites"
        )

    def log_prior(self, values: Values) -> RowTerm:
        space = self.space
        return self.likelihood.model.log_prior(values, space.data, space.form.is_integrated)

    def evaluate(self, point: Array) -> Evaluation:
        evaluation = self.likelihood.evaluate(
            self.space.values(point), self.space.form, self.tolerance
        )
        self.remember(point, evaluation.solution)
        return evaluation

    def remember(self, point: Array, solution: Array) -> None:
        self._solutions[point.tobytes()] = solution

    def solution(self, point: Array) -> Array:
        """What is solved for in closed form: the log of the variances' factor, then the step."""
        known = self._solutions.get(point.tobytes())
        return self.evaluate(point).solution if known is None else known

    def values(self, point: Array, solution: Array | None = None) -> Values:
        """All the parameters there, with those that are solved for."""
        values = self.space.values(point)
        form = self.space.form
        if not (form.coef or form.variance):
            return values
        if solution is None:
            solution = self.solution(point)
        return self.likelihood.solved(values, form, solution)

    def __call__(self, point: Array, needs_slope: bool) -> tuple[float, Array]:
        """The value, which is -inf where it cannot be computed, and on request its gradient."""
        if point.tobytes() in self._slopes:
            return self._slopes[point.tobytes()]
        value = -math.inf
        slope = np.zeros(len(point))
        try:
            evaluation = self.evaluate(point)
            # A search would seek out the points where an unconverged EP errs in its favour.
            if evaluation.change < UNCONVERGED_CHANGE:
                prior = self.log_prior(evaluation.terms.values)
                if needs_slope:
                    gradient = sum_gradients([self.likelihood.gradient(evaluation), prior.slopes])
                    slope = self.space.slope(point, gradient)
                value = evaluation.log_likelihood + prior.value
        except np.linalg.LinAlgError:
            pass  # Such a point is one that the search must leave; a final one is reported.
        self._record(value)
        if needs_slope:
            # One stage of a search starts where another ended.
            self._slopes[point.tobytes()] = value, slope
        return value, slope

    def by_engine(self, engine: Engine, **settings: Any) -> optimize.Function:
        """The same function with the orthant term from `engine`, and with no slope."""

        def function(point: Array, needs_slope: bool) -> tuple[float, Array]:
            values = self.space.values(point)
            try:
                value = self.likelihood.by_engine(values, self.space.form, engine, **settings)[0]
            except np.linalg.LinAlgError:
                value = -math.inf
            self._record(value)
            return value + self.log_prior(values).value, np.empty(0)

        return function


@dataclass(frozen=True)
class PartialFit:
    """A fit under way. Along each column of `basis` the curvature is thought to be about 1."""

    objective: Objective
    best: Optimum
    basis: Array

    @classmethod
    def at(cls, objective: Objective, point: Array, basis: Array | None = None) -> "PartialFit":
        """One that has taken no step yet."""
        if basis is None:
            # It takes about eight sites to pin a coordinate down to within 1.
            basis = np.eye(len(point))[:, objective.space.is_free] / (1 + objective.size / 8) ** 0.5
        return cls(objective, Optimum(point, -math.inf, Ending.OUT_OF_EVALUATIONS), basis)

    @property
    def value(self) -> float:
        return self.best.value

    @property
    def log_likelihood(self) -> float:
        """The value without the priors."""
        if self.value == -math.inf:
            return self.value
        return (
            self.value
            - self.objective.log_prior(self.objective.space.values(self.best.point)).value
        )

    @property
    def tolerance(self) -> float:
        """Far below a difference that matters, and above EP's noise, which grows with the data."""
        # Independent blocks miss the true likelihood by far more than this.
        least = 0.03 if self.objective.likelihood.algebra.approximation == "blocks" else 1e-3
        return least + 2e-6 * self.objective.size

    @property
    def values(self) -> Values:
        source = self.objective if self.value > -math.inf else self.objective.space
        return source.values(self.best.point)

    def curvature_basis(self) -> Array:
        space = self.objective.space
        return optimize.curvature_basis(self.objective, self.best.point, space.is_free, space.upper)

    def moved_to(self, likelihood: Likelihood) -> "PartialFit":
        """The same point on more rows, with the curvature that was measured on these."""
        old = self.objective
        # More rows in the same region add less than independent ones, whose power would be 0.5.
        basis = self.curvature_basis() * (old.size / len(likelihood.data)) ** 0.4
        return PartialFit.at(Objective(likelihood, old.space, old.counter), self.best.point, basis)

    def _polish(self, start: Array, max_evals: int) -> Optimum:
        objective = self.objective
        space = objective.space
        if not space.is_free.any():
            return Optimum(start, objective(start, False)[0])
        bounds = space.lower, space.upper
        return optimize.polish(objective, start, bounds, self.basis, self.tolerance, max_evals)

    def polished(self, max_evals: int) -> "PartialFit":
        """After that many more evaluations at most, unless it has converged already."""
        if self.best.ending == Ending.CONVERGED:
            return self
        best = self._polish(self.best.point, max_evals)
        if best.ending == Ending.FAILED:
            # A line search also fails at the optimum itself, but there a fresh one does not.
            best = max(self._polish(best.point, max_evals), best, key=lambda run: run.value)
        start = best.point
        for _ in range(_MOST_RETREATS):
            if best.value < _SINGULAR_VALUE * self.objective.size:
                start = self.objective.space.retreat(start)
                best = max(self._polish(start, max_evals), best, key=lambda run: run.value)
        return replace(self, best=best)
