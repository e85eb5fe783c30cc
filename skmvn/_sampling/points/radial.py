"""The radial scale of a Student-t vector.

A t vector is a normal one divided by r, where df * r^2 is chi-squared, so it lies in a box when
the normal one lies in r times the box. Everything here works in u = log r, because for small df,
or a far tail, the scales that matter span hundreds of decades.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import exprel, logsumexp

from skmvn._core.typing import Array

# Below this, r times any limit is as good as 0.
LOWEST_LOG_SCALE = -690.0
_NEGLIGIBLE = 60.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

LogFunction = Callable[[Array], Array]


def log_density(u: Array, df: float) -> Array:
    """The density of log r, accurate up to any df."""
    half, x = 0.5 * df, 2 * u
    if half > 100:
        constant = 0.5 * math.log(df / math.pi) - 1 / (12 * half) + 1 / (360 * half**3)
    else:
        constant = math.log(2) + half * math.log(half) - half - math.lgamma(half)
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
    return constant - half * np.where(np.abs(x) < 1e-3, series, np.expm1(x) - x)


def _knots(target: LogFunction, df: float, tolerance: float, rise: float) -> tuple[Array, Array]:
    """Knots between which `target` is nearly linear, wherever it is not negligible."""
    near = min(df**-0.5, 1.0) * np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9, 14, 20])
    u = np.unique(np.r_[-np.geomspace(2, -LOWEST_LOG_SCALE, 24), -near, 0, near, 2, 4, 8, 20])
    values, is_open = target(u), np.ones(len(u) - 1, dtype=bool)
    for _ in range(60):
        depth = values.max() - np.maximum(values[:-1], values[1:])
        segments = np.flatnonzero(is_open & (depth < _NEGLIGIBLE))
        if not len(segments):
            break
        left, right = values[segments], values[segments + 1]
        middles = 0.5 * (u[segments] + u[segments + 1])
        middle = target(middles)
        slack = 1 + depth[segments] ** 2 / 8
        is_open[segments] = np.abs(middle - 0.5 * (left + right)) > 4 * tolerance * slack
        is_open[segments] |= np.abs(right - left) > rise * slack
        u, values = np.insert(u, segments + 1, middles), np.insert(values, segments + 1, middle)
        is_open = np.insert(is_open, segments + 1, is_open[segments])
    return u, values


def _weighted(log_factor: LogFunction, df: float) -> LogFunction:
    return lambda u: np.maximum(log_density(u, df) + log_factor(np.exp(u)), -1e300)


def log_expectation(log_function: LogFunction, df: float) -> float:
    """The log of E[exp(log_function(r))], by quadrature."""
    target = _weighted(log_function, df)
    u, values = _knots(target, df, tolerance=0.003, rise=4.0)
    if values.max() < -1e299:
        return -math.inf
    used = np.maximum(values[:-1], values[1:]) > values.max() - 40
    half = 0.5 * np.diff(u)[used, None]
    nodes = u[:-1][used, None] + half * (1 + _NODES)
    terms = target(nodes.ravel()).reshape(nodes.shape) + np.log(half * _WEIGHTS)
    total = float(np.logaddexp(logsumexp(terms), values[0] - math.log(df)))
    return total if total > -1e299 else -math.inf


class RadialProposal:
    """Draws r from a piecewise-exponential copy of its law times ``exp(log_factor(r))``."""

    def __init__(self, df: float, log_factor: LogFunction = np.zeros_like) -> None:
        self._df, self._log_factor = df, log_factor
        self._u, values = _knots(_weighted(log_factor, df), df, tolerance=0.001, rise=math.inf)
        rise, higher = np.diff(values), np.maximum(values[:-1], values[1:]) - values.max()
        # The first mass is the whole tail below the lowest knot, where the slope is df.
        tail = math.exp(values[0] - values.max()) / df
        masses = np.r_[tail, np.exp(higher) * np.diff(self._u) * exprel(-np.abs(rise))]
        self._log_pdf = values - values.max() - math.log(masses.sum())
        self._cdf = np.cumsum(masses) / masses.sum()

    def favouring_small_scales(self) -> "RadialProposal":
        """With its density times 1 + (median / r)^2, or as near to that as has a finite mass."""
        power, middle = min(0.9 * self._df, 2.0), self._quantile(np.array([0.5]))
        return RadialProposal(
            self._df, lambda r: self._log_factor(r) + np.logaddexp(0, power * (middle - np.log(r)))
        )

    def _quantile(self, levels: Array) -> Array:
        k = np.clip(np.searchsorted(self._cdf, levels), 1, len(self._cdf) - 1)
        mass = np.maximum(self._cdf[k] - self._cdf[k - 1], 1e-300)
        share = np.clip((levels - self._cdf[k - 1]) / mass, 1e-16, 1 - 1e-16)
        rise = self._log_pdf[k] - self._log_pdf[k - 1]
        fall = np.maximum(np.abs(rise), 1e-100)
        from_top = -np.log1p(np.where(rise > 0, 1 - share, share) * np.expm1(-fall)) / fall
        inside = np.where(rise > 0, 1 - from_top, from_top) * (self._u[k] - self._u[k - 1])
        return np.where(levels <= self._cdf[0], self._u[0], self._u[k - 1] + inside)

    def _log_weights(self, u: Array) -> Array:
        return log_density(u, self._df) - np.interp(u, self._u, self._log_pdf)

    def draw(self, levels: Array) -> tuple[Array, Array]:
        """The scales at uniform `levels`, and the log weights that undo the proposal."""
        u = self._quantile(levels)
        return np.exp(u), self._log_weights(u)

    def largest_log_weight(self, log_factor: LogFunction) -> float:
        """The most that a log weight plus `log_factor` reaches, but for a chance of 1e-12."""
        ends = self._quantile(np.array([1e-12, 1 - 1e-12]))
        u = np.interp(np.arange(8 * len(self._u)) / 8, np.arange(len(self._u)), self._u)
        u = np.clip(u, *ends)
        return float((self._log_weights(u) + log_factor(np.exp(u))).max()) + 0.01
