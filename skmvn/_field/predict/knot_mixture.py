"""A skewed field's distribution at a site, as a normal mixture over draws of the knots."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from skmvn._core.jit import reducing
from skmvn._core.typing import Array
from skmvn._field.latent.draws import Draws
from skmvn._field.predict.posterior import RESOLUTION, Marginals
from skmvn._law.protocol import Law
from skmvn._law.student import StudentLaw
from skmvn._law.transformed import Transform, TransformedLaw
from skmvn._normal.fast import exp_negative, normal_cdf
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._normal.student import Tails

#: Binning the centres this finely moves a quantile by far less than their sampling noise does.
_BINS = 256


class KnotGroups(NamedTuple):
    """The distribution of the knots' share at each site, as a few point masses."""

    #: Shape (n_sites, n_groups): each group's mean, in standard deviations of that share.
    offsets: Array
    #: Shape (n_groups,): the groups' probabilities.
    shares: Array


def knot_shape(loadings: Array, draws: Draws) -> Array:
    """Shape (n_sites, n_draws): the fixed draws of ``loadings @ x``, standardised by site."""
    centres = loadings @ draws.fixed
    centres -= centres.mean(axis=1, keepdims=True)
    return centres / np.sqrt(np.maximum(np.mean(centres**2, axis=1, keepdims=True), 1e-300))


def grouped(shape: Array, cuts: Array) -> KnotGroups:
    """Group each row of `shape` between its quantiles at the normal scores `cuts`."""
    n_draws = shape.shape[1]
    edges = np.unique(np.round(ndtr(np.r_[-np.inf, cuts, np.inf]) * n_draws).astype(int))
    sums = np.add.reduceat(np.sort(shape, axis=1), edges[:-1], axis=1)
    return KnotGroups(sums / np.diff(edges), np.diff(edges) / n_draws)


def group_laws(
    marginals: Marginals,
    groups: KnotGroups,
    tails: Tails,
    warp: Transform,
    for_moments: Callable[[], Transform] | None = None,
) -> list[TransformedLaw]:
    """One distribution for each group. Their mixture has the mean and variance of `marginals`."""
    offsets, shares = groups
    variance = marginals.error_variance + marginals.spread
    between = marginals.spread * (offsets**2 @ shares)
    # The groups must overlap, or the density would have a bump for each.
    step = np.median(np.abs(np.diff(offsets)), axis=1) if len(shares) > 1 else 0.0
    kept = np.minimum(between, variance / (1 + 0.3 * step**2))
    offsets = offsets * np.sqrt(marginals.spread * kept / np.maximum(between, 1e-300))[:, None]
    scale = np.sqrt(variance - kept)
    return [
        TransformedLaw(
            StudentLaw(marginals.mean + offset, scale, tails, RESOLUTION), warp, for_moments
        )
        for offset in offsets.T
    ]


@dataclass
class MixtureLaw(Law):
    """``centre + loadings @ (x - E[x]) + deviation * N(0, 1)``.

    The middle term has the variance `spread`.
    """

    centre: Array
    deviation: Array
    loadings: Array
    spread: Array
    draws: Draws

    def __post_init__(self) -> None:
        self.size = len(self.centre)

    @cached_property
    def _centres(self) -> Array:
        return knot_shape(self.loadings, self.draws) * np.sqrt(self.spread)[:, None]

    def moments(self) -> tuple[Array, Array]:
        return self.centre, np.sqrt(self.deviation**2 + self.spread)

    def at_scores(self, scores: Array) -> Array:
        out = np.outer(self.moments()[1], scores)
        _fill_quantiles(self._centres, self.deviation, ndtr(-np.abs(scores)), scores > 0, out)
        return self.centre[:, None] + out

    def chance(self, threshold: Any, sign: float) -> Array:
        return _mixture_cdf(-sign * self._centres, self.deviation, sign * (self.centre - threshold))

    def log_density(self, y: Array) -> Array:
        """The mean over the draws, with each site's most influential knot integrated exactly.

        Given the other knots, that one is a truncated normal, so its sum with the Gaussian error
        has an extended skew-normal density. A plain mixture's tails would end with its draws.
        """
        draws = self.draws
        variance = np.maximum(self.deviation, RESOLUTION)[:, None] ** 2
        knot = np.argmax(self.loadings**2 / draws.conditional_precision.T, axis=1)
        weight = self.loadings[np.arange(len(knot)), knot][:, None]
        centre = draws.conditional_mean[knot]
        spread = 1 / draws.conditional_precision[knot]
        gap = (y - self.centre + self.loadings @ draws.mean)[:, None] - self.loadings @ draws.fixed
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
        row = centres[i]
        inverse = 1 / max(deviations[i], 1e-150)
        total = 0.0
        for s in range(len(row)):
            total += normal_cdf((limits[i] - row[s]) * inverse)
        out[i] = total / len(row)
    return out


@reducing
def _binned_quantile(masses: Array, deviation: float, level: float, x: float) -> float:
    """The quantile of normals with those `masses` at 0, 1, 2, ..., for a level up to a half.

    It takes Newton's steps on the log of the distribution function from `x`, within a bracket.
    """
    low = -40 * deviation
    high = len(masses) + deviation
    for _ in range(100):
        below = 0.0
        density = 0.0
        for k in range(len(masses)):
            z = (x - k) / deviation
            below += masses[k] * normal_cdf(z)
            density += masses[k] * exp_negative(-0.5 * z * z - LOG_ROOT_2PI)
        if abs(below - level) < 1e-10 * level:
            break
        if below < level:
            low = x
        else:
            high = x
        if below > 0 and density > 0:
            x -= deviation * below * math.log(below / level) / density
        if not low < x < high:
            x = 0.5 * (low + high)
    return x


@reducing
def _fill_quantiles(
    centres: Array, deviations: Array, tails: Array, is_upper: Array, guesses: Array
) -> None:
    """Refine `guesses`, of shape (n_sites, n_levels), to the quantiles with those `tails`."""
    for i in range(len(centres)):
        least = centres[i].min()
        masses = np.zeros(_BINS + 1)
        step = max((centres[i].max() - least) / (_BINS - 1), 1e-9 * deviations[i], 1e-150)
        for centre in centres[i]:
            position = (centre - least) / step
            masses[int(position)] += (1 - position % 1) / centres.shape[1]
            masses[int(position) + 1] += position % 1 / centres.shape[1]
        deviation = max(deviations[i] / step, 0.5)
        mirrored = masses[::-1].copy()
        for k in range(len(tails)):
            x = (guesses[i, k] - least) / step
            if not is_upper[k]:
                x = _binned_quantile(masses, deviation, tails[k], x)
            else:
                x = _BINS - _binned_quantile(mirrored, deviation, tails[k], _BINS - x)
            guesses[i, k] = least + step * x
