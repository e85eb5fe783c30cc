"""The radial scale of a Student-t vector.

A t vector is a normal one divided by r, where df * r^2 is chi-squared, so it lies in a box when
the normal one lies in r times the box. Everything here works in u = log r, because for small df,
or a far tail, the scales that matter span hundreds of decades.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import exprel, logsumexp

from skmvn._core.typing import Array

# Below this, r times any limit is as good as 0.
LOWEST_LOG_SCALE = -690.0
#: Where a log integrand is this far below its peak, its knots are not refined.
_NEGLIGIBLE = 60.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

LogFunction = Callable[[Array], Array]


def log_scale_density(u: Array, df: float) -> Array:
    """Return the log density of u = log r, accurately for any df."""
    half = 0.5 * df
    x = 2 * u
    if half > 100:
        # Stirling's series, since the exact terms cancel.
        constant = 0.5 * math.log(df / math.pi) - 1 / (12 * half) + 1 / (360 * half**3)
    else:
        constant = math.log(2) + half * math.log(half) - half - math.lgamma(half)
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
    return constant - half * np.where(np.abs(x) < 1e-3, series, np.expm1(x) - x)


def _knots(target: LogFunction, df: float, tolerance: float, rise: float) -> tuple[Array, Array]:
    """Return knots in u between which `target` is nearly linear, and its values at them.

    A segment is halved until `target` bends by about `tolerance` at most, and changes by `rise`
    at most, across it. Both limits are looser far below the peak.
    """
    near = min(df**-0.5, 1.0) * np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9, 14, 20])
    u = np.unique(np.r_[-np.geomspace(2, -LOWEST_LOG_SCALE, 24), -near, 0, near, 2, 4, 8, 20])
    values = target(u)
    is_coarse = np.ones(len(u) - 1, dtype=bool)
    for _ in range(60):
        depth = values.max() - np.maximum(values[:-1], values[1:])
        segments = np.flatnonzero(is_coarse & (depth < _NEGLIGIBLE))
        if not len(segments):
            break
        left = values[segments]
        right = values[segments + 1]
        midpoints = 0.5 * (u[segments] + u[segments + 1])
        middle = target(midpoints)
        slack = 1 + depth[segments] ** 2 / 8
        is_coarse[segments] = np.abs(middle - 0.5 * (left + right)) > 4 * tolerance * slack
        is_coarse[segments] |= np.abs(right - left) > rise * slack
        u = np.insert(u, segments + 1, midpoints)
        values = np.insert(values, segments + 1, middle)
        is_coarse = np.insert(is_coarse, segments + 1, is_coarse[segments])
    return u, values


def _weighted(log_factor: LogFunction, df: float) -> LogFunction:
    """Return the function ``log_scale_density(u) + log_factor(r)`` of u, kept finite."""
    return lambda u: np.maximum(log_scale_density(u, df) + log_factor(np.exp(u)), -1e300)


def log_expectation(log_function: LogFunction, df: float) -> float:
    """Return log E[exp(log_function(r))], by Gauss-Legendre quadrature between knots."""
    target = _weighted(log_function, df)
    u, values = _knots(target, df, tolerance=0.003, rise=4.0)
    if values.max() < -1e299:
        return -math.inf
    is_used = np.maximum(values[:-1], values[1:]) > values.max() - 40
    half_width = 0.5 * np.diff(u)[is_used, None]
    nodes = u[:-1][is_used, None] + half_width * (1 + _NODES)
    terms = target(nodes.ravel()).reshape(nodes.shape) + np.log(half_width * _WEIGHTS)
    # Below the lowest knot, the log density is linear with slope df.
    log_tail = values[0] - math.log(df)
    total = float(np.logaddexp(logsumexp(terms), log_tail))
    return total if total > -1e299 else -math.inf


class RadialProposal:
    """Draws r in proportion to its density times ``exp(log_factor(r))``, approximately.

    The proposal's log density is linear in u between knots.
    """

    def __init__(self, df: float, log_factor: LogFunction = np.zeros_like) -> None:
        self._df = df
        self._log_factor = log_factor
        self._u, values = _knots(_weighted(log_factor, df), df, tolerance=0.001, rise=math.inf)
        rise = np.diff(values)
        higher_end = np.maximum(values[:-1], values[1:]) - values.max()
        # The first mass is the whole tail below the lowest knot, where the slope is df.
        tail = math.exp(values[0] - values.max()) / df
        masses = np.r_[tail, np.exp(higher_end) * np.diff(self._u) * exprel(-np.abs(rise))]
        self._log_pdf = values - values.max() - math.log(masses.sum())
        self._cdf = np.cumsum(masses) / masses.sum()

    def favouring_small_scales(self) -> "RadialProposal":
        """Return this proposal times 1 + (median / r)^2, with a lower power if df needs one."""
        power = min(0.9 * self._df, 2.0)
        log_median = self._quantile(np.array([0.5]))

        def log_factor(r: Array) -> Array:
            return self._log_factor(r) + np.logaddexp(0, power * (log_median - np.log(r)))

        return RadialProposal(self._df, log_factor)

    def times_power(self, power: float) -> "RadialProposal":
        """Return this proposal times r^power, which is held level far out in its tails."""
        ends = self._quantile(np.array([1e-9, 1 - 1e-9]))
        return RadialProposal(
            self._df, lambda r: self._log_factor(r) + power * np.clip(np.log(r), *ends)
        )

    def _quantile(self, levels: Array) -> Array:
        """Return the proposal's quantiles of u."""
        k = np.clip(np.searchsorted(self._cdf, levels), 1, len(self._cdf) - 1)
        mass = np.maximum(self._cdf[k] - self._cdf[k - 1], 1e-300)
        share = np.clip((levels - self._cdf[k - 1]) / mass, 1e-16, 1 - 1e-16)
        # Invert each segment's exponential from its higher end, so that nothing overflows.
        rise = self._log_pdf[k] - self._log_pdf[k - 1]
        fall = np.maximum(np.abs(rise), 1e-100)
        from_top = -np.log1p(np.where(rise > 0, 1 - share, share) * np.expm1(-fall)) / fall
        inside = np.where(rise > 0, 1 - from_top, from_top) * (self._u[k] - self._u[k - 1])
        return np.where(levels <= self._cdf[0], self._u[0], self._u[k - 1] + inside)

    def _log_weights(self, u: Array) -> Array:
        return log_scale_density(u, self._df) - np.interp(u, self._u, self._log_pdf)

    def draw(self, levels: Array) -> tuple[Array, Array]:
        """Return the scales r at uniform `levels`, and their log importance weights."""
        u = self._quantile(levels)
        return np.exp(u), self._log_weights(u)

    def largest_log_weight(self, log_factor: LogFunction) -> float:
        """Return a bound on a log weight plus `log_factor`, but for tails of chance 1e-12."""
        ends = self._quantile(np.array([1e-12, 1 - 1e-12]))
        # Search eight points in each segment.
        u = np.interp(np.arange(8 * len(self._u)) / 8, np.arange(len(self._u)), self._u)
        u = np.clip(u, *ends)
        return float((self._log_weights(u) + log_factor(np.exp(u))).max()) + 0.01


class Tangents:
    """Tangents to a concave function of r, such as log p, placed where the scale has its mass.

    `evaluate` gives the function's value and slope. Tangents are added at the 10% and 90% quantiles
    of the proposal that their `envelope` gives, until that is close to the function at both. Those
    two are the last of `scales`, and the `anchors`. `violation` is the box's.
    """

    def __init__(
        self, df: float, violation: float, evaluate: Callable[[float], tuple[float, float]]
    ) -> None:
        self._evaluate = evaluate
        self.scales = [min(1.0, math.sqrt(df + 1) / max(violation, 1e-300))]
        self._tangents = [evaluate(self.scales[0])]
        for _ in range(30):
            low, high = RadialProposal(df, self.envelope).draw(np.array([0.1, 0.9]))[0]
            low = max(low, 1e-3 * high)
            if max(self._add(low), self._add(high)) < 0.7:
                break
        self.anchors = (low, max(high, np.nextafter(low, np.inf)))

    def _add(self, scale: float) -> float:
        """Add a tangent, and return how far the envelope was above the function there."""
        above = self.envelope(np.array([scale]))[0]
        self._tangents.append(self._evaluate(scale))
        self.scales.append(scale)
        return above - self._tangents[-1][0]

    def envelope(self, scales: Array) -> Array:
        """The least of the tangents and 0, which lies above a log probability."""
        value, slope = np.array(self._tangents).T
        return np.minimum((value + slope * (scales[:, None] - self.scales)).min(axis=1), 0.0)

    def interpolant(self) -> LogFunction:
        """A closer function: cubic in log r between the tangents, and the envelope beyond them."""
        scales, first = np.unique(self.scales, return_index=True)
        value, slope = np.array(self._tangents)[first].T
        cubic = CubicHermiteSpline(np.log(scales), value, slope * scales, extrapolate=False)
        return lambda r: np.fmin(cubic(np.log(r)), self.envelope(r))
