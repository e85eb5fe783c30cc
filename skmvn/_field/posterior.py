"""A field given its data, in working units.

At a new site the field is ``base + loadings @ x + a Gaussian error``, where x is the knots' |Y|
less its prior mean. The error is that of kriging, plus the share of the lattice outside the data.
"""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from skmvn._core.checks import check_memory
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.knot_systems import DenseSystem
from skmvn._field.knots import typical_spacing
from skmvn._field.kriging import DenseKriging, LocalKriging
from skmvn._field.likelihood import Likelihood
from skmvn._field.mixture import KnotDraws, mixture_cdf, mixture_quantiles
from skmvn._field.model import (
    HALF_VARIANCE,
    Data,
    Parameters,
    power_sums,
    skew_part,
    typical_sites,
    weights,
)
from skmvn._field.orthant import propagate_knots
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.sources import Covariance, SumCovariance, row_squares
from skmvn._normal.interval import LOG_ROOT_2PI

FINAL_TOLERANCE = 1e-5
_CHUNK_NUMBERS = 2**20


class OutsideShare:
    """The knots beyond the footprint: a Gaussian field that restores the variance and the mean.

    It is 0 as far out as any observation lies, so the likelihood knows nothing of it.
    """

    def __init__(self, data: Data, nu: float, params: Parameters) -> None:
        self._data, self._nu, self._params, self._tree = data, nu, params, KDTree(data.knots)
        self._reach, self._spacing = (
            self._tree.query(data.sites)[0].max(),
            typical_spacing(data.knots),
        )
        self._levels = self._sums(typical_sites(data.sites, 1024)).mean(axis=1, keepdims=True)

    def _sums(self, sites: Array) -> Array:
        return power_sums(sites, self._data.knots, self._nu, self._params.skew_length_scale)[:2]

    def moments(self, sites: Array) -> tuple[Array, Array]:
        """Its mean and its variance."""
        ramp = np.clip(2 * (self._tree.query(sites)[0] - self._reach) / self._spacing, 0, 1)
        missing = np.zeros((2, len(sites)))
        missing[:, ramp > 0] = np.maximum(self._levels - self._sums(sites[ramp > 0]), 0)
        skew = self._params.skew
        return skew * self._data.knot_mean * ramp * missing[
            0
        ], skew**2 * HALF_VARIANCE * ramp * missing[1]

    def covariance(self, sites: Array) -> Covariance:
        """Sums of kernels are correlated over about the root of 2 times the kernel's length."""
        correlation = MaternCovariance(
            sites / (math.sqrt(2) * self._params.skew_length_scale), self._nu, 1.0
        )
        return correlation.rescaled(np.sqrt(self.moments(sites)[1]))


@dataclass(frozen=True)
class Marginals:
    """The field at some sites, one by one."""

    base: Array
    loadings: Array
    error_variance: Array


class Posterior:
    """Predicts in chunks, so that memory does not grow with the number of new sites."""

    def __init__(
        self,
        likelihood: Likelihood,
        params: Parameters,
        kriging: Callable[[], DenseKriging | LocalKriging],
        is_lattice: bool,
        seed: int,
        max_memory: float,
    ) -> None:
        self.data, self.nu, self.params = likelihood.data, likelihood.nu, params
        self._seed, self._max_memory = seed, max_memory
        whitened = likelihood.whiten(params)
        self._system, self._pull = whitened.system, whitened.pull
        self.fit = (
            propagate_knots(self._system, self._pull, None, FINAL_TOLERANCE)
            if self._system
            else None
        )
        self.log_likelihood = whitened.log_density + (self.fit.log_value if self.fit else 0.0)
        self.knots = self.data.knots if self.fit else self.data.knots[:0]
        self.knot_means = self.fit.law.mean if self.fit else np.empty(0)
        self.outside = OutsideShare(self.data, self.nu, params) if self.fit and is_lattice else None
        self.kriging = kriging()
        self._residuals = self.residuals(self.knot_means[:, None])
        self._interpolate = self.kriging.interpolator(lambda rows: self._residuals[rows])
        self._lock, self._lazy = threading.RLock(), dict[str, Any]()

    def _once(self, name: str, build: Callable[[], Any]) -> Any:
        with self._lock:
            if name not in self._lazy:
                self._lazy[name] = build()
            return self._lazy[name]

    def _weights(self, sites: Array) -> Array:
        out = weights(sites, self.knots, self.nu, self.params.skew_length_scale)
        return np.multiply(out, self.params.skew, out=out)

    def trend(self, sites: Array, knots: Array) -> Array:
        """The location plus the skew part, for each column of the knots' values."""
        terms = knots + self.data.knot_mean
        return self.params.location + skew_part(sites, self.knots, self.nu, self.params, terms)

    def residuals(self, knots: Array) -> Array:
        """What is left of the observations for the Gaussian part and the noise."""
        return self.data.y[:, None] - self.trend(self.data.sites, knots)

    def knot_draws(self) -> KnotDraws:
        """The knots' exact law, which is built on first use."""

        def build() -> KnotDraws:
            work = f"The exact predictive law over {len(self.knots):,} knots"
            check_memory(64 * len(self.knots) ** 2, self._max_memory, work, "Use fewer knots")
            system: Any = self._system
            whole = system if isinstance(system, DenseSystem) else system.gram_matrix()
            return KnotDraws(whole, self._pull, self.knots, self._seed, self._max_memory)

        return self._once("draws", build)

    def _mean(self, sites: Array, plan: Any) -> Array:
        mean = (self.trend(sites, self.knot_means[:, None]) + self._interpolate(plan))[:, 0]
        return mean + self.outside.moments(sites)[0] if self.outside else mean

    def mean(self, sites: Array) -> Array:
        """The predictive mean."""
        parts = chunks(len(sites), max(_CHUNK_NUMBERS // self.kriging.cost(1), 64))
        return np.concatenate([self._mean(sites[p], self.kriging.plan(sites[p])) for p in parts])

    def marginals(self, sites: Array, extra: int = 0) -> Iterator[tuple[slice, Marginals]]:
        """Chunk by chunk, with room for `extra` numbers a site."""
        interpolate = self._once(
            "loadings",
            lambda: self.kriging.interpolator(lambda rows: self._weights(self.data.sites[rows])),
        )
        length = _CHUNK_NUMBERS // (self.kriging.cost(len(self.knots)) + extra)
        for part in chunks(len(sites), max(length, 64)):
            plan = self.kriging.plan(sites[part])
            loadings = self._weights(sites[part]) - interpolate(plan)
            # Where there is no error left, rounding leaves a variance of either sign.
            variance = np.maximum(self.kriging.error_variance(plan), 0.0)
            if self.outside:
                variance += self.outside.moments(sites[part])[1]
            base = self._mean(sites[part], plan) - loadings @ self.knot_means
            yield part, Marginals(base, loadings, variance)

    def spread(self, loadings: Array) -> Array:
        """A matrix whose outer product is the covariance that the knots add."""
        return self.fit.law.spread(loadings) if self.fit else loadings

    def moments(self, sites: Array) -> tuple[Array, Array]:
        """The noise-free mean and variance."""
        mean, variance = np.empty(len(sites)), np.empty(len(sites))
        for part, m in self.marginals(sites):
            mean[part] = m.base + m.loadings @ self.knot_means
            variance[part] = m.error_variance + row_squares(self.spread(m.loadings))
        return mean, variance

    def joint(self, sites: Array) -> tuple[Array, Array, Covariance]:
        """The base, the loadings, and the error's covariance."""
        parts = [m for _, m in self.marginals(sites)]
        cov = self.kriging.error_covariance(sites)
        if self.outside:
            cov = SumCovariance(cov, self.outside.covariance(sites))
        return np.concatenate([m.base for m in parts]), np.vstack([m.loadings for m in parts]), cov

    def _mixtures(self, sites: Array, noise: float) -> Iterator[tuple[slice, Array, Array, Array]]:
        """The mean, the centres about it, and the deviation about each centre."""
        draws = self.knot_draws()
        for part, m in self.marginals(sites, draws.fixed.shape[1]):
            centres = draws.centres(m.loadings, row_squares(self.spread(m.loadings)))
            yield (
                part,
                m.base + m.loadings @ self.knot_means,
                centres,
                np.sqrt(m.error_variance + noise),
            )

    def quantiles(self, sites: Array, levels: Array, noise: float, sign: float) -> Array:
        """The quantiles of `sign` times the field: one row a site, one column a level."""
        if not self.fit:
            mean, variance = self.moments(sites)
            return sign * mean[:, None] + np.outer(np.sqrt(variance + noise), ndtri(levels))
        out = np.empty((len(sites), len(levels)))
        for part, mean, centres, deviation in self._mixtures(sites, noise):
            out[part] = sign * mean[:, None] + mixture_quantiles(sign * centres, deviation, levels)
        return out

    def chance(self, sites: Array, threshold: float, sign: float) -> Array:
        """The chance that ``sign * (field - threshold)`` is at least 0, with no noise."""
        if not self.fit:
            mean, variance = self.moments(sites)
            return normal_chance(sign * (mean - threshold), variance)
        out = np.empty(len(sites))
        for part, mean, centres, deviation in self._mixtures(sites, 0.0):
            out[part] = mixture_cdf(-sign * centres, deviation, sign * (mean - threshold))
        return out

    def log_density(self, sites: Array, y: Array) -> Array:
        """The density of one new observation at each site."""
        out, draws = np.empty(len(sites)), self.knot_draws() if self.fit else None
        for part, m in self.marginals(sites, 4 * draws.fixed.shape[1] if draws else 0):
            # With no variance left the density is a spike, as narrow as rounding allows.
            residuals, variance = (
                y[part] - m.base,
                np.maximum(m.error_variance + self.params.nugget, 1e-16),
            )
            if draws:
                out[part] = draws.log_density(residuals, m.loadings, variance)
            else:
                out[part] = -0.5 * (residuals**2 / variance + np.log(variance)) - LOG_ROOT_2PI
        return out


def normal_chance(mean: Array, variance: Array) -> Array:
    """The chance of being at least 0. A constant that is exactly 0 counts."""
    is_random = variance > 0
    return np.where(is_random, ndtr(mean / np.sqrt(np.where(is_random, variance, 1.0))), mean >= 0)
