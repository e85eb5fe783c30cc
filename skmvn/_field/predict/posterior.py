"""A field given its data and one set of parameters, in working units.

At a new site the field is ``mean + loadings @ (x - E[x]) + a Gaussian error``, where x holds the
knots. The error is that of kriging and of the mean's coefficients, plus the share of the lattice
outside the data.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.latent.draws import Draws
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.holdout import hold_out, kriging_of
from skmvn._field.likelihood.measured import Likelihood, effect_columns
from skmvn._field.model.observations import Observations, Places
from skmvn._field.parameters import Values
from skmvn._field.predict.categories import CategoryPrior
from skmvn._field.predict.outside import OutsideShare
from skmvn._linalg.sources import Covariance, SumCovariance, UpdatedCovariance, row_squares

#: The numbers in a chunk's largest matrix: 8 MB.
_CHUNK_NUMBERS = 2**20
#: In working units, a standard deviation below this is the rounding of a variance.
RESOLUTION = 1e-8
#: The variances and the weights of a noise that is always 0.
NO_NOISE = np.zeros(1), np.ones(1)


class Marginals(NamedTuple):
    """The field at some sites, each taken alone."""

    mean: Array
    #: The variance of the Gaussian error.
    error_variance: Array
    #: Shape (n_sites, n_knots).
    loadings: Array
    #: The variance that the knots add.
    spread: Array

    def plus(self, variance: Any) -> "Marginals":
        """With independent Gaussian noise added."""
        return self._replace(error_variance=self.error_variance + variance)

    def scaled(self, factors: Array) -> "Marginals":
        """With all variances multiplied by `factors`."""
        variance = factors * self.error_variance
        return self._replace(error_variance=variance, spread=factors * self.spread)


class Posterior:
    """Universal kriging. Methods take one chunk of sites, unless they say any number.

    The *effects* are a step in the mean's coefficients and the knots, which multiply [F, C].
    """

    def __init__(
        self, likelihood: Likelihood, values: Values, form: ClosedForm, seed: int, breadth: int = 2
    ) -> None:
        """Prediction is done once, so it can afford `breadth` times the fit's neighbours."""
        self._likelihood = likelihood
        self._seed = seed
        self.model = likelihood.model
        self.data = likelihood.data
        self.max_memory = likelihood.algebra.max_memory
        evaluation = likelihood.evaluate(values, form)
        if self.data.counts is not None:
            # A label or a count says less than a measurement does.
            breadth *= 2
        self.kriging = kriging_of(likelihood, evaluation, breadth)
        self.evaluation = replace(evaluation, blocks=[])
        self.values = evaluation.terms.values
        self.effects = evaluation.effects
        #: For an observation law's rows, this and the residuals are the pseudo-observations'.
        self.noise = evaluation.terms.noise.value
        self.kernel = partial(self.model.kernel.at, self.values)
        self.warp = self.model.warp.at(values)
        self.noise_mixture = self.model.law.noise_mixture(self.values) or NO_NOISE
        self.knots = self.model.active_knots(values)
        self.outside = None
        if self.knots and self.knots.kind == "lattice":
            self.outside = OutsideShare(self.knots, self.values, self.data.sites)
        residuals = self.residuals(self.effects.mean[:, None])
        self.gaussian_residuals = residuals[:, 0]
        self._interpolate = self.kriging.interpolator(lambda rows: residuals[rows])
        self._lock = threading.Lock()
        self._draws: Draws | None = None

    def _columns(self, places: Places) -> Array:
        """[F, C], of shape (n_sites, n_effects)."""
        return effect_columns(self.model, self.evaluation.terms, places).matrix

    def _explained(self, places: Places, effects: Array) -> Array:
        """``[F, C] @ effects``, at any number of sites."""
        parts = chunks(len(places), _CHUNK_NUMBERS // max(len(effects), 1))
        return np.vstack([self._columns(places.take(part)) @ effects for part in parts])

    @cached_property
    def _interpolate_columns(self) -> Callable[[Any], Array]:
        return self.kriging.interpolator(lambda rows: self._columns(self.data.left_out(rows)))

    @cached_property
    def categories(self) -> CategoryPrior:
        """The prior of a category whose effect is not known."""
        mean = self.model.mean
        # A unit of each term in turn, and then none, all at one site.
        design = np.r_[mean.basis, np.zeros((1, len(mean.names)))]
        steps = replace(self.data.places.take(np.zeros(len(design), dtype=int)), design=design)
        trend = self.trend(steps, self.effects.mean[:, None])[:, 0]
        total_variance = float(np.var(self.warp.forward(self.data.y)))
        return CategoryPrior(mean, self.data.design, trend[:-1] - trend[-1], total_variance)

    def unseen_factor(self, places: Places) -> Array:
        """A matrix whose outer product is the covariance that new categories add."""
        return (
            np.empty((len(places), 0)) if places.unseen is None else self.categories.factor(places)
        )

    def trend(self, places: Places, effects: Array) -> Array:
        """The field's mean at any number of sites, for each column of the effects."""
        mean = self.model.mean.at(self.values, places.design)
        if self.outside:
            mean = mean + self.outside.moments(places.sites)[0]
        return mean[:, None] + self._explained(places, effects)

    def residuals(self, effects: Array) -> Array:
        """What is left of the observations for the Gaussian part and the noise."""
        explained = self._explained(self.data.places, effects)
        return self.evaluation.terms.residuals.value[:, None] - explained

    def draws(self) -> Draws | None:
        """The knots' exact distribution, which is built on first use."""
        with self._lock:
            if self.evaluation.cut and self._draws is None:
                means = self.effects.knot_means
                self._draws = Draws(self.evaluation.cut, means, self._seed, self.max_memory)
            return self._draws

    def chunks(self, size: int, n_columns: int, extra: int = 0) -> list[slice]:
        """Chunks of new sites, with room for so many columns and `extra` numbers a site."""
        return chunks(size, max(_CHUNK_NUMBERS // (self.kriging.cost(n_columns) + extra), 64))

    def known_noise(self, mean: Array, noise: Array) -> Array:
        """Variances in the units of y, carried to the working scale by the warp's slope."""
        if not noise.any():
            return noise
        y = np.clip(self.warp.inverse(mean), self.data.y.min(), self.data.y.max())
        return noise * np.exp(2 * self.warp.log_slope(y))

    def new_noise(self, mean: Array, noise: Array | None) -> Array:
        """The variance of a regular new observation's noise, of which `noise` is known; or 0."""
        if noise is None:
            return np.zeros(len(mean))
        # A rare component would blur every draw, so only the regular ones count.
        variances, weights = (part[: self.model.law.n_regular] for part in self.noise_mixture)
        own = weights @ variances / weights.sum()
        return self.values["nugget"] + own + self.known_noise(mean, noise)

    def mean(self, places: Places, plan: Any = None) -> Array:
        """The trend plus the kriged residuals."""
        plan = self.kriging.plan(places.inputs) if plan is None else plan
        return (self.trend(places, self.effects.mean[:, None]) + self._interpolate(plan))[:, 0]

    def _effect_errors(self, places: Places, plan: Any) -> tuple[Array, Array]:
        """What kriging leaves of the columns: the coefficients' own error, and the loadings."""
        return self.effects.split(self._columns(places) - self._interpolate_columns(plan))

    def loadings(self, places: Places) -> Array:
        """Shape (n_sites, n_knots): what each knot adds to the error of a prediction."""
        return self._effect_errors(places, self.kriging.plan(places.inputs))[1]

    def knot_spread(self, loadings: Array) -> Array:
        """A matrix whose outer product is the covariance that the knots add."""
        return self.effects.knots.spread(loadings) if self.effects.knots else loadings

    def _hold_out(self, rows: Array) -> tuple[Array, Array]:
        """For each row: its value less its prediction from the others, and the error's variance."""
        errors, variances = hold_out(self._likelihood, self.evaluation, self.kriging, rows)
        if not self.model.mean.covariates.positions:
            return errors, variances
        lone = self.categories.lone_rows
        is_lone = np.isin(rows, lone.rows)
        if is_lone.any():
            which = np.searchsorted(lone.rows, rows[is_lone])
            design = lone.design[which]
            errors[is_lone], variances[is_lone] = self._hold_out_at(rows[is_lone], design)
            variances[is_lone] += lone.variances[which]
        return errors, variances

    def _hold_out_at(self, rows: Array, design: Array) -> tuple[Array, Array]:
        """`_hold_out` for rows that are alone in their category, as if they had that `design`.

        Such a row only fixes its category's effect, so it says nothing of the other effects.
        """
        own = self.data.left_out(rows)
        average = replace(own, design=design)
        errors_of, variances = self.kriging.leave_out(rows)
        errors = errors_of(
            lambda some: self._likelihood.columns(self.evaluation.terms, some).matrix
        )
        mean = partial(self.model.mean.at, self.values)
        residuals = errors[:, 0] + mean(own.design) - mean(average.design)
        columns = errors[:, 1:] + self._columns(average) - self._columns(own)
        spread = row_squares(self.effects.spread(columns))
        return residuals - columns @ self.effects.mean, variances + spread

    def marginals(self, places: Places) -> Marginals:
        """Of the noise-free field. For rows that are left out, the knots' share is Gaussian."""
        if (rows := places.left_out) is not None:
            errors, variances = self._hold_out(rows)
            residuals = self.evaluation.terms.residuals.value[rows]
            mean = self.model.mean.at(self.values, places.design) + residuals - errors
            variance = np.maximum(variances - self.noise[rows], 0.0)
            return Marginals(mean, variance, np.empty((len(rows), 0)), np.zeros(len(rows)))
        plan = self.kriging.plan(places.inputs)
        mean_errors, loadings = self._effect_errors(places, plan)
        # Where there is no error left, rounding leaves a variance of either sign.
        variance = np.maximum(self.kriging.error_variance(plan), 0.0) + row_squares(mean_errors)
        if self.outside:
            variance += self.outside.moments(places.sites)[1]
        if places.unseen is not None:
            variance += self.categories.variances(places)
        spread = row_squares(self.knot_spread(loadings))
        return Marginals(self.mean(places, plan), variance, loadings, spread)

    def moments(self, places: Places) -> tuple[Array, Array]:
        """The mean and the variance of the noise-free field, at any number of sites."""
        means = np.empty(len(places))
        variances = np.empty(len(places))
        for rows in self.chunks(len(places), len(self.effects.mean)):
            marginals = self.marginals(places.take(rows))
            means[rows] = marginals.mean
            variances[rows] = marginals.error_variance + marginals.spread
        return means, variances

    def errors(self, places: Places, truth: Observations) -> tuple[Array, Array]:
        """At any number of rows: warp(y) less its prediction, and that error's deviation."""
        mean, variance = self.moments(places)
        noise = self.model.noise_variances(self.values, truth).value
        deviations = np.sqrt(np.maximum(variance + noise, RESOLUTION**2))
        return self.warp.forward(truth.y) - mean, deviations

    def held_out_errors(self, rows: Array) -> Array:
        """The standardised leave-one-out errors of any number of rows, on the working scale."""
        errors, deviations = self.errors(self.data.left_out(rows), self.data.take(rows))
        return errors / deviations

    def joint(self, places: Places) -> tuple[Array, Array, Covariance]:
        """At any number of sites: the mean, the loadings, and the error's covariance."""
        pieces = []
        for part in map(places.take, self.chunks(len(places), len(self.effects.mean))):
            plan = self.kriging.plan(part.inputs)
            pieces.append((self.mean(part, plan), *self._effect_errors(part, plan)))
        mean, low_rank, loadings = map(np.concatenate, zip(*pieces, strict=True))
        cov = self.kriging.error_covariance(places.inputs)
        low_rank = np.hstack([low_rank, self.unseen_factor(places)])
        if low_rank.size:
            cov = UpdatedCovariance(cov, low_rank[:, :0], low_rank)
        if self.outside:
            cov = SumCovariance(cov, self.outside.covariance(places))
        return mean, loadings, cov
