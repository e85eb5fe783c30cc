"""The predictive law as a normal mixture over draws of the knots."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from skmvn._core.jit import reducing
from skmvn._core.typing import Array
from skmvn._field.latent.draws import Draws
from skmvn._law.protocol import Law
from skmvn._normal.fast import exp_negative, normal_cdf
from skmvn._normal.interval import LOG_ROOT_2PI

#: Binning the centres this finely moves a quantile by far less than their sampling noise does.
_BINS = 256


def knot_shape(loadings: Array, draws: Draws) -> Array:
    """The fixed draws of each site's ``loadings @ x``, standardised."""
    centres = loadings @ draws.fixed
    centres -= centres.mean(axis=1, keepdims=True)
    return centres / np.sqrt(np.maximum(np.mean(centres**2, axis=1, keepdims=True), 1e-300))


def grouped(shape: Array, cuts: Array) -> tuple[Array, Array]:
    """The means of each row between its quantiles at some normal scores, and the groups' shares."""
    edges = np.unique(np.round(ndtr(np.r_[-np.inf, cuts, np.inf]) * shape.shape[1]).astype(int))
    sums = np.add.reduceat(np.sort(shape, axis=1), edges[:-1], axis=1)
    return sums / np.diff(edges), np.diff(edges) / shape.shape[1]


@dataclass
class MixtureLaw(Law):
    """``mean + loadings @ (x - E[x]) + deviation * N(0, 1)``; the middle has variance `spread`."""

    mean: Array
    deviation: Array
    loadings: Array
    spread: Array
    draws: Draws
    resolution: float

    def __post_init__(self) -> None:
        self.size = len(self.mean)

    @cached_property
    def _centres(self) -> Array:
        return knot_shape(self.loadings, self.draws) * np.sqrt(self.spread)[:, None]

    def moments(self) -> tuple[Array, Array]:
        return self.mean, np.sqrt(self.deviation**2 + self.spread)

    def at_scores(self, scores: Array) -> Array:
        out = np.outer(self.moments()[1], scores)
        _fill_quantiles(self._centres, self.deviation, ndtr(-np.abs(scores)), scores > 0, out)
        return self.mean[:, None] + out

    def chance(self, threshold: Any, sign: float) -> Array:
        return _mixture_cdf(-sign * self._centres, self.deviation, sign * (self.mean - threshold))

    def log_density(self, y: Array) -> Array:
        """Each row's most telling knot is integrated exactly, which gives true tails."""
        draws, variance = self.draws, np.maximum(self.deviation, self.resolution)[:, None] ** 2
        knot = np.argmax(self.loadings**2 / draws.own_precision.T, axis=1)
        weight = self.loadings[np.arange(len(knot)), knot][:, None]
        centre, spread = draws.own_centre[knot], 1 / draws.own_precision[knot]
        gap = (y - self.mean + self.loadings @ draws.mean)[:, None] - self.loadings @ draws.fixed
        gap += weight * (draws.fixed[knot] - centre)
        total = variance + weight**2 * spread
        room = centre - draws.box.lower[knot, None]
        after = (room + weight * spread * gap / total) / np.sqrt(spread * variance / total)
        terms = log_ndtr(after) - log_ndtr(room / np.sqrt(spread))
        terms -= 0.5 * (gap**2 / total + np.log(total))
        return logsumexp(terms, axis=1) - math.log(gap.shape[1]) - LOG_ROOT_2PI


@reducing
def _mixture_cdf(centres: Array, deviations: Array, limits: Array) -> Array:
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
def _fill_quantiles(
    centres: Array, deviations: Array, tails: Array, is_upper: Array, guesses: Array
) -> None:
    for i in range(len(centres)):
        least, masses = centres[i].min(), np.zeros(_BINS + 1)
        step = max((centres[i].max() - least) / (_BINS - 1), 1e-9 * deviations[i], 1e-150)
        for centre in centres[i]:
            position = (centre - least) / step
            masses[int(position)] += (1 - position % 1) / centres.shape[1]
            masses[int(position) + 1] += position % 1 / centres.shape[1]
        deviation, mirrored = max(deviations[i] / step, 0.5), masses[::-1].copy()
        for k in range(len(tails)):
            x = (guesses[i, k] - least) / step
            if not is_upper[k]:
                x = _binned_quantile(masses, deviation, tails[k], x)
            else:
                x = _BINS - _binned_quantile(mirrored, deviation, tails[k], _BINS - x)
            guesses[i, k] = least + step * x
