"""The predictive law as a normal mixture over draws of the knots."""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from skmvn._core.jit import reducing
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.knot_systems import DenseSystem
from skmvn._field.model import HALF_MEAN
from skmvn._field.orthant import standard_orthant
from skmvn._normal.fast import exp_negative, normal_cdf
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._sampling.truncated import TruncatedSampler

_BINS = 256


class KnotDraws:
    """The exact law of the knots given the data: a normal one, cut to an orthant."""

    def __init__(
        self, system: DenseSystem, pull: Array, knots: Array, seed: int, max_memory: float
    ) -> None:
        #: The normal law before the cut.
        self.uncut = system.law(np.zeros(len(pull)), pull - HALF_MEAN)
        self._sampler = TruncatedSampler(
            *standard_orthant(self.uncut, knots), None, seed, max_memory
        )
        #: One set for all predictions, so that they repeat and no row depends on another.
        self.fixed = self.draw(int(np.clip(2**19 // len(pull), 1024, 8192)), child_seed(seed, 0))
        self._precision = 1 + system.gram.diagonal()[:, None]
        force = (pull - HALF_MEAN)[:, None] - self.fixed - system.gram @ self.fixed
        self._given_others = self.fixed + force / self._precision

    def draw(self, count: int, seed: int) -> Array:
        """Draws of shape (n_knots, count)."""
        standard = self._sampler.draw(count, seed)
        return self.uncut.mean[:, None] + np.sqrt(self.uncut.variance)[:, None] * standard

    def log_density(self, residuals: Array, loadings: Array, variance: Array) -> Array:
        """The density of ``loadings @ knots + N(0, variance)`` at `residuals`.

        Each row's most telling knot is integrated exactly, which gives the mixture true tails.
        """
        knot = np.argmax(loadings**2 / self._precision.T, axis=1)
        weight = loadings[np.arange(len(knot)), knot][:, None]
        centre, spread = self._given_others[knot], 1 / self._precision[knot]
        gap = residuals[:, None] - loadings @ self.fixed + weight * (self.fixed[knot] - centre)
        total = variance[:, None] + weight**2 * spread
        room = centre + HALF_MEAN
        after = (room + weight * spread * gap / total) / np.sqrt(spread * variance[:, None] / total)
        terms = (
            log_ndtr(after)
            - log_ndtr(room / np.sqrt(spread))
            - 0.5 * (gap**2 / total + np.log(total))
        )
        return logsumexp(terms, axis=1) - math.log(gap.shape[1]) - LOG_ROOT_2PI

    def centres(self, loadings: Array, variance: Array) -> Array:
        """Draws of ``loadings @ knots``, moved to a mean of 0 and to the variance given."""
        centres = loadings @ self.fixed
        centres -= centres.mean(axis=1, keepdims=True)
        spread = np.maximum(np.mean(centres**2, axis=1), 1e-300)
        return centres * np.sqrt(variance / spread)[:, None]


@reducing
def mixture_cdf(centres: Array, deviations: Array, limits: Array) -> Array:
    """For each row, the chance that a centre plus normal noise is at most its limit."""
    out = np.zeros(len(centres))
    for i in range(len(centres)):
        row, inverse, total = centres[i], 1 / max(deviations[i], 1e-150), 0.0
        for s in range(len(row)):
            total += normal_cdf((limits[i] - row[s]) * inverse)
        out[i] = total / len(row)
    return out


@reducing
def _binned_quantile(masses: Array, deviation: float, level: float, x: float) -> float:
    """Newton's method within a bracket, for masses at 0, 1, 2, ... and a level up to a half."""
    low, high = -40 * deviation, len(masses) + deviation
    for _ in range(100):
        below, density = 0.0, 0.0
        for k in range(len(masses)):
            z = (x - k) / deviation
            below += masses[k] * normal_cdf(z)
            density += masses[k] * exp_negative(-0.5 * z * z - LOG_ROOT_2PI)
        if abs(below - level) < 1e-10 * level:
            break
        low, high = (x, high) if below < level else (low, x)
        x -= (
            deviation * below * math.log(below / level) / density
            if below > 0 and density > 0
            else 1e300
        )
        if not low < x < high:
            x = 0.5 * (low + high)
    return x


@reducing
def _fill_quantiles(centres: Array, deviations: Array, levels: Array, guesses: Array) -> None:
    for i in range(len(centres)):
        least, masses = centres[i].min(), np.zeros(_BINS + 1)
        step = max((centres[i].max() - least) / (_BINS - 1), 1e-9 * deviations[i], 1e-150)
        for centre in centres[i]:
            position = (centre - least) / step
            masses[int(position)] += (1 - position % 1) / centres.shape[1]
            masses[int(position) + 1] += position % 1 / centres.shape[1]
        deviation, mirrored = max(deviations[i] / step, 0.5), masses[::-1].copy()
        for k in range(len(levels)):
            x = (guesses[i, k] - least) / step
            if levels[k] <= 0.5:
                x = _binned_quantile(masses, deviation, levels[k], x)
            else:
                x = _BINS - _binned_quantile(mirrored, deviation, 1 - levels[k], _BINS - x)
            guesses[i, k] = least + step * x


def mixture_quantiles(centres: Array, deviations: Array, levels: Array) -> Array:
    """For each row of centres with mean 0, the quantiles of a centre plus normal noise."""
    out = np.outer(np.hypot(centres.std(axis=1), deviations), ndtri(levels))
    _fill_quantiles(centres, deviations, np.array(levels), out)
    return out
