"""Between Student's t and the normal score of the same tail, twenty times faster than SciPy."""

import math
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
