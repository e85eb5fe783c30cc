"""Maximum likelihood: a global search on a stand-in, then polishes on ever more of the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._field import optimize
from skmvn._field.dense_likelihood import DenseLikelihood
from skmvn._field.likelihood import Likelihood
from skmvn._field.model import LENGTH, SCALE, SKEW, SKEW_LENGTH, Data
from skmvn._field.optimize import Objective, Optimum
from skmvn._field.space import Space
from skmvn._field.stand_in import subset, with_few_knots
from skmvn._linalg.matern import matern
from skmvn.engines._base import Engine

SMOOTHNESSES = (0.5, 1.5, 2.5)
_STAND_IN, _MEDIUM, _LARGE = 200, 700, 20_000
_POLISH_EVALS, _TRIAL_EVALS = 200, 7
#: A rival this near the leader's log likelihood, at about 1,000 sites, may still win.
_CLOSE = 1.0
#: One this far behind on the medium stand-in is given up.
_FAR_BEHIND = 20.0


@dataclass(frozen=True)
class _Runner:
    """A fit under way, on some of the data."""

    likelihood: Likelihood
    fit: Optimum
    basis: Array | None


@dataclass
class Search:
    """One fit. Points are those of `space`; a Gaussian point has a skew of 0."""

    data: Data
    space: Space
    #: Builds the likelihood that the estimator's settings ask for.
    likelihood: Callable[[Data, float], Likelihood]
    is_global: bool
    max_evals: int | None
    seed: int
    progress: Progress
    #: What turns a log density of one observation into the user's units.
    log_unit: float
    n_evals: int = 0

    def _objective(self, likelihood: Likelihood, tolerance: float = 2e-3) -> Objective:
        best, size, nu = [-math.inf], len(likelihood.data.y), likelihood.nu

        def objective(point: Array, gradient: bool) -> tuple[float, Array]:
            params = self.space.parameters(point, nu)
            try:
                value, slope = likelihood.evaluate(params, tolerance, gradient)
            except np.linalg.LinAlgError:
                # Such a point is one that the search must leave; a final one is reported.
                value, slope = -math.inf, np.zeros(6)
            self.n_evals, best[0] = self.n_evals + 1, max(best[0], value - size * self.log_unit)
            self.progress.advance(status=f"best log likelihood {best[0]:.2f} on {size:,} sites")
            return value, self.space.pull_back(params, slope, nu) if gradient else slope

        return objective

    def _free(self, skewed: bool) -> Array:
        is_free = self.space.is_free.copy()
        is_free[[SKEW, SKEW_LENGTH]] &= skewed
        return is_free

    def _small(self, size: int, nu: float) -> Likelihood:
        """The likelihood on at most `size` sites, which is the real one if that is all of them."""
        if len(self.data.y) <= 1.25 * size:
            return self.likelihood(self.data, nu)
        data = subset(self.data, size, child_seed(self.seed, 0))
        return DenseLikelihood(with_few_knots(data, size // 2), nu)

    def _global(self, start: Array, nu: float, skewed: bool) -> Array:
        is_free, space = self._free(skewed), self.space
        if not (self.is_global and is_free.any()):
            return start
        bounds = (
            np.where(is_free, space.search_lower, start),
            np.where(is_free, space.search_upper, start),
        )
        objective = self._objective(self._small(_STAND_IN, nu), tolerance=0.1)
        budget = self.max_evals or 8 * int(is_free.sum()) ** 2 + 20
        return optimize.global_search(
            objective, start, bounds, budget, child_seed(self.seed, 1)
        ).point

    def _polish(
        self,
        likelihood: Likelihood,
        start: Array,
        skewed: bool,
        basis: Array | None = None,
        most: int = _POLISH_EVALS,
    ) -> Optimum:
        is_free, size, objective = (
            self._free(skewed),
            len(likelihood.data.y),
            self._objective(likelihood),
        )
        if not is_free.any():
            return Optimum(start, objective(start, False)[0])
        if basis is None:
            basis = np.eye(6)[:, is_free] / math.sqrt(1 + size / 8)
        bounds = (
            np.where(is_free, self.space.lower, start),
            np.where(is_free, self.space.upper, start),
        )
        budget = (
            min(most, self.max_evals or most) if most < _POLISH_EVALS else self.max_evals or most
        )
        return optimize.polish(objective, start, bounds, basis, 1e-3 + 2e-6 * size, budget)

    def _basis(self, likelihood: Likelihood, point: Array, skewed: bool) -> Array:
        return optimize.curvature_basis(
            self._objective(likelihood), point, self._free(skewed), self.space.upper
        )

    def _race(self, runners: list[_Runner], skewed: bool) -> _Runner:
        """Give each runner a few steps on more and more sites, and finish only the leaders."""
        total = len(self.data.y)
        for size in [_LARGE, total] if total > 2 * _LARGE else [total]:
            data = subset(self.data, size, child_seed(self.seed, 0))
            if runners[0].likelihood.data is data:
                break
            built = {nu: self.likelihood(data, nu) for nu in {r.likelihood.nu for r in runners}}
            most = _TRIAL_EVALS if len(runners) > 1 else _POLISH_EVALS
            runners = [self._carried(r, built[r.likelihood.nu], skewed, most) for r in runners]
            if most == _TRIAL_EVALS:
                lead = max(runner.fit.value for runner in runners)
                close = [
                    r for r in runners if r.fit.value >= lead - _CLOSE * (1 + size / 1000) ** 0.5
                ]
                runners = [self._carried(r, r.likelihood, skewed, _POLISH_EVALS) for r in close]
            runners = [max(runners, key=lambda runner: runner.fit.value)]
        return max(runners, key=lambda runner: runner.fit.value)

    def _carried(self, runner: _Runner, likelihood: Likelihood, skewed: bool, most: int) -> _Runner:
        basis = runner.basis
        if likelihood is runner.likelihood and not runner.fit.is_cut_short:
            return runner
        if likelihood is not runner.likelihood and self._free(skewed).any():
            # The curvature grows more slowly than the data, which fill the same region.
            shrink = (len(runner.likelihood.data.y) / len(likelihood.data.y)) ** 0.4
            basis = shrink * self._basis(runner.likelihood, runner.fit.point, skewed)
        return _Runner(
            likelihood, self._polish(likelihood, runner.fit.point, skewed, basis, most), basis
        )

    def _best_of(self, likelihood: Likelihood, starts: list[Array], skewed: bool) -> _Runner:
        """Take a few steps from each start, and go on from the best."""
        if len(starts) > 1:
            trials = [
                self._polish(likelihood, start, skewed, None, _TRIAL_EVALS) for start in starts
            ]
            starts = [max(trials, key=lambda trial: trial.value).point]
        return _Runner(likelihood, self._polish(likelihood, starts[0], skewed), None)

    def gaussian(self, smoothnesses: tuple[float, ...]) -> tuple[float, Optimum]:
        """The best smoothness, and the best point with no skew."""
        middle = smoothnesses[len(smoothnesses) // 2]
        start = self.space.point(self.space.start(middle)._replace(skew=0.0), middle)
        start[SKEW] = 0.0
        starts = [start, self._global(start, middle, False)] if self.is_global else [start]
        runners = [self._best_of(self._small(_MEDIUM, nu), starts, False) for nu in smoothnesses]
        best = self._race(runners, False)
        return best.likelihood.nu, best.fit

    def _skewed_starts(self, gaussian: Array, nu: float) -> list[Array]:
        """The Gaussian fit, with a part of its variance at two ranges handed to each sign."""
        starts, scale, length = [], math.exp(gaussian[SCALE]), math.exp(gaussian[LENGTH])
        short = 0.7 * self.space.knot_spacing
        for reach in (short, max(2.5 * short, min(0.5 * length, 0.1))):
            reach = math.exp(
                np.clip(
                    math.log(reach), self.space.lower[SKEW_LENGTH], self.space.upper[SKEW_LENGTH]
                )
            )
            share = 0.7 * math.sqrt(1 - matern(np.array([reach]), nu, length)[0])
            for sign in (1, -1):
                point = gaussian + np.eye(6)[SCALE] * math.log(0.85)
                point[SKEW] = self.space.with_skew(sign * max(share * scale, 0.02), reach, nu)
                point[SKEW_LENGTH] = math.log(reach)
                starts.append(np.clip(point, self.space.lower, self.space.upper))
        return starts

    def skewed(self, gaussian: Array, nu: float) -> Optimum:
        """The best point with a skew, over both of its signs."""
        start = self.space.point(self.space.start(nu), nu)
        starts = [self._global(start, nu, True), *self._skewed_starts(gaussian, nu)]
        if self.is_global and self.space.has_given_skew:
            starts.append(start)
        likelihood = self._small(_MEDIUM, nu)
        # The likelihood often has a mode for each sign, at a short range and at a long one.
        modes: dict[tuple[bool, bool], list[Array]] = {}
        for point in starts:
            is_long = point[SKEW_LENGTH] > math.log(1.3 * self.space.knot_spacing)
            modes.setdefault((point[SKEW] > 0, is_long), []).append(point)
        runners = [self._best_of(likelihood, points, True) for points in modes.values()]
        return self._race(_distinct(runners), True).fit

    def by_engine(self, point: Array, nu: float, engine: Engine, n_jobs: int | None) -> Optimum:
        """Polish on the engine's own likelihood, whose seed and sample size are held fixed."""
        likelihood, is_free = self.likelihood(self.data, nu), self._free(True)
        settings = {"rtol": None, "max_samples": 2048, "seed": self.seed, "n_jobs": n_jobs}

        def objective(point: Array, gradient: bool) -> tuple[float, Array]:
            try:
                value = likelihood.by_engine(self.space.parameters(point, nu), engine, **settings)[
                    0
                ]
            except np.linalg.LinAlgError:
                value = -math.inf
            self.n_evals += 1
            self.progress.advance(
                status=f"{engine.name}: {value - len(self.data.y) * self.log_unit:.2f}"
            )
            return value, np.empty(0)

        if not is_free.any():
            return Optimum(point, -math.inf)
        basis, bounds = self._basis(likelihood, point, True), (self.space.lower, self.space.upper)
        best = optimize.polish_without_gradient(
            objective, point, bounds, basis, self.max_evals or 60
        )
        return replace(best, is_cut_short=False)


def _distinct(runners: list[_Runner]) -> list[_Runner]:
    """Of those with the same sign and about the same range, the best; none that is far behind."""
    kept: list[_Runner] = []
    for runner in sorted(runners, key=lambda runner: -runner.fit.value):
        point = runner.fit.point
        is_new = all(
            point[SKEW] * other.fit.point[SKEW] < 0
            or abs(point[SKEW_LENGTH] - other.fit.point[SKEW_LENGTH]) > 0.5
            for other in kept
        )
        if not kept or (is_new and runner.fit.value > kept[0].fit.value - _FAR_BEHIND):
            kept.append(runner)
    return kept
