"""A field's predictive law at any number of sites, in the user's units."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_memory
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.model.observations import Places
from skmvn._field.predict.predictor import Predictor
from skmvn._field.predict.simulation import simulate
from skmvn._law.copula import SCORES, copula_covariance
from skmvn._law.excess import JointExcess, rounding_of
from skmvn._law.protocol import Law
from skmvn._law.transformed import moved_threshold
from skmvn._linalg.sources import Covariance, NoisyCovariance, UpdatedCovariance


class FieldLaw(Law):
    """Of new observations with these known noise variances, or with None of the field itself."""

    def __init__(self, predictor: Predictor, places: Places, noise: Array | None) -> None:
        self._predictor, self._places, self._noise = predictor, places, noise
        self._mode, self._max_memory = predictor.mode, predictor.fitted.algebra.max_memory
        self.size, self.is_normal = len(places), predictor.is_linear and self._mode.knots is None
        self._known_scores: tuple[Array, Array] | None = None

    def _take(self, rows: Any) -> "FieldLaw":
        noise = None if self._noise is None else self._noise[rows]
        return FieldLaw(self._predictor, self._places.take(rows), noise)

    @single_threaded_blas()
    def each(self, ask: Callable[[Any, slice], Array], needs_shape: bool = True) -> Array:
        """Ask the law of each chunk of sites, so that memory does not grow with their number."""
        answers = []
        for part in self._predictor.parts(self.size, needs_shape):
            own = self._take(part)
            answers.append(ask(self._predictor.law(own._places, own._noise, needs_shape), part))
        return np.concatenate(answers)

    @single_threaded_blas()
    def mean(self) -> Array:
        """The means alone, which for a linear model cost much less than the deviations."""
        if not self._predictor.is_linear:
            return self.moments()[0]
        parts = map(self._places.take, self._mode.parts(self.size, 1))
        return self._mode.warp.inverse(np.concatenate([self._mode.mean(part) for part in parts]))

    def moments(self) -> tuple[Array, Array]:
        both = self.each(lambda law, part: np.column_stack(law.moments()), needs_shape=False)
        return both[:, 0].copy(), both[:, 1].copy()

    def at_scores(self, scores: Array) -> Array:
        return self.each(lambda law, part: law.at_scores(scores))

    def log_density(self, y: Array) -> Array:
        return self.each(lambda law, part: law.log_density(y[part]))

    def log_score(self, y: Array, censored: Array) -> Array:
        return self.each(lambda law, part: law.log_score(y[part], censored[part]))

    def _both_scores(self, threshold: Any) -> Array:
        """Above and below, in two columns. An event asks for them more than once."""
        limits = np.broadcast_to(np.asarray(threshold, dtype=float), self.size)
        if self._known_scores is None or not np.array_equal(self._known_scores[0], limits):
            both = self.each(
                lambda law, part: np.c_[
                    law.scores(limits[part], 1.0), law.scores(limits[part], -1.0)
                ]
            )
            self._known_scores = limits, both
        return self._known_scores[1]

    def scores(self, threshold: Any, sign: Any) -> Array:
        above, below = self._both_scores(threshold).T
        return np.where(np.greater(sign, 0), above, below)

    def chance(self, threshold: Any, sign: float) -> Array:
        if self._predictor.is_copula:
            # An event's joint part needs these same scores.
            return ndtr(self.scores(threshold, sign))
        limits = np.broadcast_to(threshold, self.size)
        return self.each(lambda law, part: law.chance(limits[part], sign))

    def _errors(self, is_gaussian: bool) -> tuple[Array, Array, Covariance]:
        """The mode's mean, loadings and covariance, which if `is_gaussian` holds the knots'."""
        mean, loadings, cov = self._mode.joint(self._places)
        if is_gaussian and loadings.size:
            spread, loadings = self._mode.knot_spread(loadings), loadings[:, :0]
            cov = UpdatedCovariance(cov, loadings, spread)
        if self._noise is not None:
            cov = NoisyCovariance(cov, self._predictor.noise(self._mode, mean, self._noise))
        return mean, loadings, cov

    @single_threaded_blas()
    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        mode, own = self._mode, self._take(index)
        mean, loadings, cov = own._errors(self._predictor.is_copula)
        rounding = rounding_of(
            mode.kernel(own._places.inputs).diagonal(), own.size + len(mode.data)
        )
        signs = np.broadcast_to(sign, self.size)[index]
        if self._predictor.is_copula:
            deviation = np.sqrt(np.maximum(cov.diagonal(), 0) + rounding + 1e-300)
            base = signs * self.scores(threshold, sign)[index] * deviation
            return JointExcess(base, cov, rounding, loadings).signed(signs)
        z = np.broadcast_to(moved_threshold(mode.warp, threshold, sign), self.size)[index]
        base = mean - loadings @ mode.effects.knot_means - z
        return JointExcess(base, cov, rounding, loadings, mode.draws()).signed(signs)

    @single_threaded_blas()
    def covariance(self) -> tuple[Array, Array]:
        """The means, and the covariance matrix."""
        work = f"return_cov=True at {self.size:,} sites"
        check_memory(24.0 * self.size**2, self._max_memory, work, "Use return_std")
        mean, _, source = self._errors(is_gaussian=True)
        cov = source.toarray()
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0))
        if self._predictor.is_linear:
            return self._mode.warp.inverse(mean), self._mode.model.warp.unit**2 * cov
        mean, std = self.moments()
        table = self.each(lambda law, part: law.at_many_scores(SCORES))
        return mean, copula_covariance(cov, table, std)

    @single_threaded_blas()
    def sample(self, count: int, seed: int, conditional: bool) -> Array:
        """Whole fields, one a column. Those that ignore the data come from the mode."""
        mode, is_copula = self._mode, self._predictor.is_copula and conditional
        size = self.size + len(mode.effects.mean) + conditional * len(mode.data)
        work = f"n_samples={count:,} at {self.size:,} sites"
        check_memory(size * (32.0 * count + 1500), self._max_memory, work, "Draw fewer at a time")
        fields = simulate(mode, self._places, count, seed, conditional, is_copula)
        centre, variance = self._working_moments(conditional, is_copula)
        noise = self._predictor.noise(mode, centre, self._noise)
        if noise.any():
            normals = np.random.default_rng(child_seed(seed, 1)).standard_normal(fields.shape)
            fields += mode.data.skew_sign * np.sqrt(noise)[:, None] * normals
        if not is_copula:
            return mode.warp.inverse(fields)
        # Where the variance is rounding, so is the departure from the mean.
        fields = (fields - centre[:, None]) / np.sqrt(np.maximum(variance + noise, 1e-14))[:, None]
        return self.each(lambda law, part: law.at_many_scores(fields[part]))

    def _working_moments(self, conditional: bool, needs_variance: bool) -> tuple[Array, Array]:
        """The mode's noise-free mean, and on request its variance."""
        mode = self._mode
        if not (needs_variance or (conditional and self._noise is not None and self._noise.any())):
            return mode.model.mean.at(mode.values, self._places.design), np.empty(0)
        parts = map(self._places.take, mode.parts(self.size, len(mode.effects.mean)))
        both = [
            (each.mean, each.error_variance + each.spread) for each in map(mode.marginals, parts)
        ]
        mean, variance = np.hstack(both)
        return mean, variance

    def free_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites = self._mode.model.geometry.points(self._places.sites)
        return sites, self.sample(count, seed, conditional=False)
