"""Between Student's t and the normal score of the same tail, twenty times faster than SciPy."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri, stdtr

from skmvn._core.jit import compiled
from skmvn._core.typing import Array

#: With so many pieces a score is right to 1e-9.
_PIECES = 2048


class _Spline(NamedTuple):
    """Cubics on equal pieces of (0, end)."""

    coefficients: Array
    end: float

    @classmethod
    def through(cls, values: Array, end: float) -> "_Spline":
        return cls(CubicSpline(np.arange(len(values)), values).c.T.copy(), end)

    def __call__(self, x: Array) -> Array:
        return _evaluate(self.coefficients, np.ravel(x * (_PIECES / self.end))).reshape(x.shape)


@compiled
def _evaluate(coefficients: Array, positions: Array) -> Array:
    out = np.full(len(positions), np.inf)
    for i in range(len(positions)):
        if positions[i] < len(coefficients):
            k = int(positions[i])
            x, c = positions[i] - k, coefficients[k]
            out[i] = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
    return out


@lru_cache(maxsize=32)
def _splines(df: float) -> tuple[_Spline, _Spline]:
    """The score by the root of log(1 + t), and that log by the score, out to a tail of 1e-280."""
    end = math.sqrt(math.log1p(math.sqrt(df * math.expm1(1280 / df))))
    logs = np.linspace(0, end, _PIECES + 1) ** 2
    scores = -ndtri(stdtr(df, -np.expm1(logs)))
    even = CubicSpline(scores, logs)(np.linspace(0, scores[-1], _PIECES + 1))
    return _Spline.through(scores, end), _Spline.through(even, scores[-1])


def score_of(t: Array, df: float) -> Array:
    """The normal score of each t, for `df` of at least 2."""
    if df == math.inf:
        return t
    return np.copysign(_splines(df)[0](np.sqrt(np.log(1 + np.abs(t)))), t)


def t_of(scores: Array, df: float) -> Array:
    """The reverse."""
    if df == math.inf:
        return scores
    return np.copysign(np.expm1(_splines(df)[1](np.abs(scores))), scores)


def log_density(t: Array, df: float) -> Array:
    """Of the standard law, which is the normal one for an infinite `df`."""
    if df == math.inf:
        return -0.5 * (t * t + math.log(2 * math.pi))
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
    return constant - 0.5 * (df + 1) * np.log1p(t * t / df)


class Tails(NamedTuple):
    """Two halves of Student laws, scaled to meet at the same height at the median, 0."""

    lower: float = math.inf
    upper: float = math.inf

    def capped(self, df: float) -> "Tails":
        return Tails(min(self.lower, df), min(self.upper, df))

    @property
    def scales(self) -> tuple[float, float]:
        lower, upper = (math.exp(log_density(np.zeros(1), df)[0]) for df in self)
        return 2 * lower / (lower + upper), 2 * upper / (lower + upper)

    def _by_side(self, x: Array, half: Callable[[Array, float, float], Array]) -> Array:
        if self.lower == self.upper:
            return half(x, self.lower, 1.0)
        out, x = np.empty(np.shape(x)), np.asarray(x)
        for side, df, scale in zip((x < 0, ~(x < 0)), self, self.scales, strict=True):
            out[side] = half(x[side], df, scale)
        return out

    def score_of(self, t: Array) -> Array:
        return self._by_side(t, lambda t, df, scale: score_of(t / scale, df))

    def t_of(self, scores: Array) -> Array:
        return self._by_side(scores, lambda scores, df, scale: scale * t_of(scores, df))

    def log_density(self, t: Array) -> Array:
        return self._by_side(t, lambda t, df, scale: log_density(t / scale, df) - math.log(scale))
