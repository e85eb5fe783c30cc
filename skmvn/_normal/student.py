"""Conversions between Student's t and its normal score, the normal value of equal tail probability.

They use cubic splines, built once for each `df`, which is twenty times faster than SciPy.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri, stdtr

from skmvn._core.jit import compiled
from skmvn._core.typing import Array

#: With so many pieces a score is accurate to 1e-9.
_PIECES = 2048


class _Spline(NamedTuple):
    """A cubic spline on equal pieces of (0, end). It is infinite beyond `end`."""

    coefficients: Array
    end: float

    @classmethod
    def through(cls, values: Array, end: float) -> "_Spline":
        """The spline through `values` at equally spaced points from 0 to `end`."""
        return cls(CubicSpline(np.arange(len(values)), values).c.T.copy(), end)

    def __call__(self, x: Array) -> Array:
        return _evaluate(self.coefficients, np.ravel(x * (_PIECES / self.end))).reshape(x.shape)


@compiled
def _evaluate(coefficients: Array, positions: Array) -> Array:
    """The spline at `positions`, which are measured in pieces."""
    out = np.full(len(positions), np.inf)
    for i in range(len(positions)):
        if positions[i] < len(coefficients):
            k = int(positions[i])
            x = positions[i] - k
            c = coefficients[k]
            out[i] = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
    return out


@lru_cache(maxsize=32)
def _splines(df: float) -> tuple[_Spline, _Spline]:
    """Splines from sqrt(log(1 + t)) to the score, and from the score to log(1 + t).

    Both reach a tail probability of about 1e-280.
    """
    largest_t = math.sqrt(df * math.expm1(1280 / df))
    end = math.sqrt(math.log1p(largest_t))
    logs = np.linspace(0, end, _PIECES + 1) ** 2
    scores = -ndtri(stdtr(df, -np.expm1(logs)))
    logs_at_even_scores = CubicSpline(scores, logs)(np.linspace(0, scores[-1], _PIECES + 1))
    return _Spline.through(scores, end), _Spline.through(logs_at_even_scores, scores[-1])


def score_of(t: Array, df: float) -> Array:
    """The normal score of each t, for `df` of at least 2."""
    if df == math.inf:
        return t
    return np.copysign(_splines(df)[0](np.sqrt(np.log(1 + np.abs(t)))), t)


def t_of(scores: Array, df: float) -> Array:
    """The t of each normal score: the inverse of `score_of`."""
    if df == math.inf:
        return scores
    return np.copysign(np.expm1(_splines(df)[1](np.abs(scores))), scores)


def log_density(t: Array, df: float) -> Array:
    """The log density of the standard t distribution, which is normal for an infinite `df`."""
    if df == math.inf:
        return -0.5 * (t * t + math.log(2 * math.pi))
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
    return constant - 0.5 * (df + 1) * np.log1p(t * t / df)


class Tails(NamedTuple):
    """A two-piece t distribution with median 0. The fields are each side's degrees of freedom."""

    lower: float = math.inf
    upper: float = math.inf

    def capped(self, df: float) -> "Tails":
        """The distribution with at most `df` degrees of freedom on either side."""
        return Tails(min(self.lower, df), min(self.upper, df))

    @property
    def scales(self) -> tuple[float, float]:
        """The scales of the two sides, with mean 1, that make the density continuous at 0."""
        lower, upper = (math.exp(log_density(np.zeros(1), df)[0]) for df in self)
        return 2 * lower / (lower + upper), 2 * upper / (lower + upper)

    def _by_side(self, x: Array, half: Callable[[Array, float, float], Array]) -> Array:
        """Apply ``half(x, df, scale)`` to each side of 0 with that side's parameters."""
        if self.lower == self.upper:
            return half(x, self.lower, 1.0)
        x = np.asarray(x)
        out = np.empty(x.shape)
        for side, df, scale in zip((x < 0, ~(x < 0)), self, self.scales, strict=True):
            out[side] = half(x[side], df, scale)
        return out

    def score_of(self, t: Array) -> Array:
        return self._by_side(t, lambda t, df, scale: score_of(t / scale, df))

    def t_of(self, scores: Array) -> Array:
        return self._by_side(scores, lambda scores, df, scale: scale * t_of(scores, df))

    def log_density(self, t: Array) -> Array:
        return self._by_side(t, lambda t, df, scale: log_density(t / scale, df) - math.log(scale))
