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
from skmvn._field.model.observations import Places
from skmvn._field.parameters import Values
from skmvn._field.predict.categories import CategoryPrior
from skmvn._field.predict.outside import OutsideShare
from skmvn._linalg.sources import Covariance, SumCovariance, UpdatedCovariance, row_squares

#: The numbers in a chunk's largest matrix: 8 MB.
_CHUNK_NUMBERS = 2**20


class Marginals(NamedTuple):
    """The noise-free field at some sites, one by one."""

    mean: Array
    error_variance: Array
    loadings: Array
    #: The variance that the knots add.
    spread: Array

    def scaled(self, factors: Array, nugget: float) -> "Marginals":
        """With the nugget added, and all variances multiplied by `factors`."""
        variance = factors * (self.error_variance + nugget)
        return self._replace(error_variance=variance, spread=factors * self.spread)


class Posterior:
    """Its methods take a chunk of sites, of the size that `parts` gives, unless they say not."""

    def __init__(
        self, likelihood: Likelihood, values: Values, form: ClosedForm, seed: int, breadth: int = 2
    ) -> None:
        """Prediction is done once, so it can afford `breadth` times the fit's neighbours."""
        self._likelihood, self._seed = likelihood, seed
        self.model, self.data = likelihood.model, likelihood.data
        found = likelihood.evaluate(values, form)
        self.kriging = kriging_of(likelihood, found, breadth)
        self.evaluation = replace(found, blocks=[])
        self.values, self.effects = found.terms.values, found.effects
        #: For an observation law's rows, this and the residuals are the pseudo-observations'.
        self.noise = found.terms.noise.value
        self.kernel = partial(self.model.kernel.at, self.values)
        self.warp = self.model.warp.at(values)
        self.knots, self.outside = self.model.active_knots(values), None
        if self.knots and self.knots.kind == "lattice":
            self.outside = OutsideShare(self.knots, self.values, self.data.sites)
        residuals = self.residuals(self.effects.mean[:, None])
        self.gaussian_residuals = residuals[:, 0]
        self._interpolate = self.kriging.interpolator(lambda rows: residuals[rows])
        self._lock = threading.Lock()
        self._draws: Draws | None = None

    def _columns(self, places: Places) -> Array:
        return effect_columns(self.model, self.evaluation.terms, places.sites, places.design).plain

    def _explained(self, places: Places, effects: Array) -> Array:
        """At any number of sites, for each column of the effects."""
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
        steps = Places(np.repeat(self.data.sites[:1], len(design), axis=0), design)
        trend = self.trend(steps, self.effects.mean[:, None])[:, 0]
        total_variance = float(np.var(self.warp.forward(self.data.y)))
        return CategoryPrior(mean, self.data.design, trend[:-1] - trend[-1], total_variance)

    def trend(self, places: Places, effects: Array) -> Array:
        """The field's mean at any number of sites, for each column of the effects."""
        mean = self.model.mean.at(self.values, places.design)
        if self.outside:
            mean = mean + self.outside.moments(places.sites)[0]
        return mean[:, None] + self._explained(places, effects)

    def residuals(self, effects: Array) -> Array:
        """What is left of the observations for the Gaussian part and the noise."""
        explained = self._explained(Places(self.data.sites, self.data.design), effects)
        return self.evaluation.terms.residuals.value[:, None] - explained

    def draws(self) -> Draws | None:
        """The knots' exact law, which is built on first use."""
        with self._lock:
            if self.evaluation.cut and self._draws is None:
                limit = self._likelihood.algebra.max_memory
                self._draws = Draws(self.evaluation.cut, self.effects.knot_means, self._seed, limit)
            return self._draws

    def parts(self, size: int, n_columns: int, extra: int = 0) -> list[slice]:
        """Chunks of new sites, with room for so many columns and `extra` numbers a site."""
        return chunks(size, max(_CHUNK_NUMBERS // (self.kriging.cost(n_columns) + extra), 64))

    def mean(self, places: Places, plan: Any = None) -> Array:
        plan = self.kriging.plan(places.inputs) if plan is None else plan
        return (self.trend(places, self.effects.mean[:, None]) + self._interpolate(plan))[:, 0]

    def _effect_errors(self, places: Places, plan: Any) -> tuple[Array, Array]:
        """What kriging leaves of the columns: the coefficients' own error, and the loadings."""
        return self.effects.split(self._columns(places) - self._interpolate_columns(plan))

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
            found = self._hold_out_at(rows[is_lone], lone.design[which])
            errors[is_lone], variances[is_lone] = found
            variances[is_lone] += lone.variances[which]
        return errors, variances

    def _hold_out_at(self, rows: Array, design: Array) -> tuple[Array, Array]:
        """The same for rows that are alone in their category, as if they had that `design`.

        Such a row only fixes its category's effect, so it says nothing of the other effects.
        """
        own = self.data.left_out(rows)
        average = replace(own, design=design)
        errors_of, variances = self.kriging.leave_out(rows)
        errors = errors_of(lambda some: self._likelihood.columns(self.evaluation.terms, some).plain)
        mean = partial(self.model.mean.at, self.values)
        residuals = errors[:, 0] + mean(own.design) - mean(average.design)
        columns = errors[:, 1:] + self._columns(average) - self._columns(own)
        spread = row_squares(self.effects.spread(columns))
        return residuals - columns @ self.effects.mean, variances + spread

    def marginals(self, places: Places) -> Marginals:
        """For rows that are left out, the knots' share counts as Gaussian error."""
        if (rows := places.left_out) is not None:
            errors, variances = self._hold_out(rows)
            own = self.evaluation.terms.residuals.value[rows]
            mean = self.model.mean.at(self.values, places.design) + own - errors
            variance = np.maximum(variances - self.noise[rows], 0.0)
            return Marginals(mean, variance, np.empty((len(rows), 0)), np.zeros(len(rows)))
        plan = self.kriging.plan(places.inputs)
        own, loadings = self._effect_errors(places, plan)
        # Where there is no error left, rounding leaves a variance of either sign.
        variance = np.maximum(self.kriging.error_variance(plan), 0.0) + row_squares(own)
        if self.outside:
            variance += self.outside.moments(places.sites)[1]
        if places.unseen is not None:
            variance += self.categories.variances(places)
        spread = row_squares(self.knot_spread(loadings))
        return Marginals(self.mean(places, plan), variance, loadings, spread)

    def held_out_errors(self, rows: Array) -> Array:
        """For any number of rows: y less its prediction from the others, in deviations."""
        mean, variance, _, _ = self.marginals(self.data.left_out(rows))
        noise = self.model.noise_variances(self.values, self.data).value[rows]
        return (self.warp.forward(self.data.y[rows]) - mean) / np.sqrt(
            np.maximum(variance + noise, 1e-16)
        )

    def joint(self, places: Places) -> tuple[Array, Array, Covariance]:
        """At any number of sites: the mean, the loadings, and the error's covariance."""
        pieces = []
        for part in map(places.take, self.parts(len(places), len(self.effects.mean))):
            plan = self.kriging.plan(part.inputs)
            pieces.append((self.mean(part, plan), *self._effect_errors(part, plan)))
        mean, own, loadings = map(np.concatenate, zip(*pieces, strict=True))
        cov = self.kriging.error_covariance(places.inputs)
        if places.unseen is not None:
            own = np.hstack([own, self.categories.factor(places)])
        if own.size:
            cov = UpdatedCovariance(cov, own[:, :0], own)
        if self.outside:
            cov = SumCovariance(cov, self.outside.covariance(places.sites))
        return mean, loadings, cov
