"""A field given its data, in working units.

At a new site the field is ``mean + loadings @ (x - E[x]) + a Gaussian error``, where x holds the
knots. The error is that of kriging, plus the share of the lattice outside the data.
"""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted
from skmvn._field.latent.draws import Draws
from skmvn._field.model.knots import loadings
from skmvn._field.predict.outside import OutsideShare
from skmvn._linalg.sources import Covariance, SumCovariance

#: The numbers in a chunk's largest matrix: 8 MB.
_CHUNK_NUMBERS = 2**20


class Marginals(NamedTuple):
    """The noise-free field at some sites, one by one."""

    mean: Array
    loadings: Array
    error_variance: Array


class Posterior:
    """Predicts in chunks, so that memory does not grow with the number of new sites."""

    def __init__(self, fitted: Fitted, n_jobs: int | None) -> None:
        self.fitted = fitted
        model, data, values = fitted.model, fitted.data, fitted.values
        likelihood = fitted.likelihood(n_jobs)
        self.log_likelihood, whitened, self.latent = likelihood.evaluate(values)
        self._cut, self._residuals = whitened.cut, whitened.residuals.value
        self.knots = model.active_knots(values)
        self.knot_means = self.latent.law.mean if self.latent else np.empty(0)
        self.outside = None
        if self.knots and self.knots.kind == "lattice":
            self.outside = OutsideShare(self.knots, values, data.sites)
        self.kernel = partial(model.kernel.source, values)
        self.noise = model.noise.variance(values, model.known_noise(data))
        self.kriging = likelihood.solver.kriging(
            self.kernel, self.noise, [b for b, _ in whitened.blocks]
        )
        residuals = self.residuals(self.knot_means[:, None])
        self._interpolate = self.kriging.interpolator(lambda rows: residuals[rows])
        self._lock = threading.Lock()
        self._draws: Draws | None = None

    def _loadings(self, sites: Array) -> Array:
        if self.knots is None:
            return np.empty((len(sites), 0))
        return loadings(self.fitted.values, sites, self.knots.sites).value

    @cached_property
    def _interpolate_loadings(self) -> Callable[[Any], Array]:
        return self.kriging.interpolator(lambda rows: self._loadings(self.fitted.data.sites[rows]))

    def _skew_part(self, sites: Array, x: Array) -> Array:
        if self.knots is None:
            return np.zeros((len(sites), x.shape[1]))
        return self.knots.times(self.fitted.values, sites, x)

    def trend(self, sites: Array, x: Array) -> Array:
        """The field's mean given the knots, for each column of x."""
        mean = self.fitted.model.mean.at(self.fitted.values) + self._skew_part(sites, x)
        return mean + self.outside.moments(sites)[0, :, None] if self.outside else mean

    def residuals(self, x: Array) -> Array:
        """What is left of the observations for the Gaussian part and the noise."""
        return self._residuals[:, None] - self._skew_part(self.fitted.data.sites, x)

    def draws(self) -> Draws | None:
        """The knots' exact law, which is built on first use."""
        with self._lock:
            if self._cut and self._draws is None:
                limit = self.fitted.algebra.max_memory
                self._draws = Draws(self._cut, self.knot_means, self.fitted.seed, limit)
            return self._draws

    def parts(self, size: int, n_columns: int, extra: int = 0) -> list[slice]:
        """Chunks of new sites, with room for so many columns and `extra` numbers a site."""
        return chunks(size, max(_CHUNK_NUMBERS // (self.kriging.cost(n_columns) + extra), 64))

    def _mean(self, sites: Array, plan: Any) -> Array:
        return (self.trend(sites, self.knot_means[:, None]) + self._interpolate(plan))[:, 0]

    def mean(self, sites: Array) -> Array:
        parts = self.parts(len(sites), 1)
        return np.concatenate([self._mean(sites[p], self.kriging.plan(sites[p])) for p in parts])

    def marginals(self, sites: Array, extra: int = 0) -> Iterator[tuple[slice, Marginals]]:
        for part in self.parts(len(sites), len(self.knot_means), extra):
            plan = self.kriging.plan(sites[part])
            left = self._loadings(sites[part]) - self._interpolate_loadings(plan)
            # Where there is no error left, rounding leaves a variance of either sign.
            variance = np.maximum(self.kriging.error_variance(plan), 0.0)
            if self.outside:
                variance += self.outside.moments(sites[part])[1]
            yield part, Marginals(self._mean(sites[part], plan), left, variance)

    def spread(self, loadings: Array) -> Array:
        """A matrix whose outer product is the covariance that the knots add."""
        return self.latent.law.spread(loadings) if self.latent else loadings

    def joint(self, sites: Array) -> tuple[Array, Array, Covariance]:
        """The mean, the loadings, and the error's covariance."""
        means, left, _ = zip(*(each for _, each in self.marginals(sites)), strict=True)
        cov = self.kriging.error_covariance(sites)
        if self.outside:
            cov = SumCovariance(cov, self.outside.covariance(sites))
        return np.concatenate(means), np.vstack(left), cov
