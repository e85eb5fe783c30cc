"""Normal and Student-t laws."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._normal import student

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
#: Beyond this normal score lies under 1e-4 of the variance, even with 3 degrees of freedom.
_LAST_SCORE = 7.5


class StudentLaw(Law):
    """``centre + scale * T``. A density is never narrower than `resolution`, or than rounding."""

    def __init__(
        self, centre: Array, scale: Array, df: float = math.inf, resolution: float = 1e-150
    ) -> None:
        self.centre, self.scale, self._df, self._resolution = centre, scale, df, resolution
        self.size, self.is_normal = len(centre), df == math.inf

    def take(self, rows: Array) -> "StudentLaw":
        return StudentLaw(self.centre[rows], self.scale[rows], self._df, self._resolution)

    def moments(self) -> tuple[Array, Array]:
        return self.centre, self.scale / math.sqrt(1 - 2 / self._df)

    def at_scores(self, scores: Array) -> Array:
        return self.centre[:, None] + self.scale[:, None] * student.t_of(scores, self._df)

    def log_density(self, y: Array) -> Array:
        scale = np.maximum(self.scale, 1e-16 * (np.abs(y) + np.abs(self.centre)) + self._resolution)
        return student.log_density((y - self.centre) / scale, self._df) - np.log(scale)

    def scores(self, threshold: Any, sign: float) -> Array:
        # A constant that is exactly on the threshold counts.
        margin, is_random = sign * (self.centre - threshold), self.scale > 0
        t = margin / np.where(is_random, self.scale, 1.0)
        return student.score_of(np.where(is_random, t, np.where(t < 0, -np.inf, np.inf)), self._df)

    def chance(self, threshold: Any, sign: Any) -> Array:
        return ndtr(self.scores(threshold, sign))

    def nodes(self, low: float, high: float) -> tuple[Array, Array]:
        """Gauss and Legendre's in asinh(T) within the range, and a node for each tail beyond it."""
        last = student.t_of(np.array([[-_LAST_SCORE, _LAST_SCORE]]), self._df)
        ends = last
        if math.isfinite(low) or math.isfinite(high):
            scale = np.maximum(self.scale, 1e-150)[:, None]
            ends = np.clip(([low, high] - self.centre[:, None]) / scale, *last[0])
        start, stop = np.arcsinh(ends).T[:, :, None]
        growth = np.exp((start + stop) / 2 + (stop - start) / 2 * _NODES)
        t = (growth - 1 / growth) / 2
        inner = np.exp(student.log_density(t, self._df)) * (growth - t) * _WEIGHTS
        tails = ndtr(student.score_of(ends * [1, -1], self._df))
        weights = np.hstack([inner * (stop - start) / 2, tails])
        values = self.centre[:, None] + self.scale[:, None] * np.hstack([t, ends])
        return values, weights / weights.sum(axis=1, keepdims=True)
