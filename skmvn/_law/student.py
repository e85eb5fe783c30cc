"""Normal and Student-t laws."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._normal.student import Tails

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
#: Beyond this normal score lies under 1e-4 of the variance, even with 3 degrees of freedom.
_LAST_SCORE = 7.5
NORMAL = Tails()


class StudentLaw(Law):
    """``centre + scale * T``. A density is never narrower than `resolution`, or than rounding."""

    def __init__(
        self, centre: Array, scale: Array, tails: Tails = NORMAL, resolution: float = 1e-150
    ) -> None:
        self.centre, self.scale, self._tails, self._resolution = centre, scale, tails, resolution
        self.size, self.is_normal = len(centre), tails == NORMAL

    def take(self, rows: Array) -> "StudentLaw":
        return StudentLaw(self.centre[rows], self.scale[rows], self._tails, self._resolution)

    def moments(self) -> tuple[Array, Array]:
        if self._tails.lower == self._tails.upper:
            return self.centre, self.scale / math.sqrt(1 - 2 / self._tails.lower)
        values, weights = self.nodes(-math.inf, math.inf)
        mean = np.sum(values * weights, axis=1)
        return mean, np.sqrt(np.sum((values - mean[:, None]) ** 2 * weights, axis=1))

    def at_scores(self, scores: Array) -> Array:
        return self.centre[:, None] + self.scale[:, None] * self._tails.t_of(scores)

    def log_density(self, y: Array) -> Array:
        scale = np.maximum(self.scale, 1e-16 * (np.abs(y) + np.abs(self.centre)) + self._resolution)
        return self._tails.log_density((y - self.centre) / scale) - np.log(scale)

    def scores(self, threshold: Any, sign: float) -> Array:
        # A constant that is exactly on the threshold counts.
        margin, is_random = threshold - self.centre, self.scale > 0
        t = margin / np.where(is_random, self.scale, 1.0)
        return np.where(
            is_random, -sign * self._tails.score_of(t), np.where(sign * t > 0, -np.inf, np.inf)
        )

    def chance(self, threshold: Any, sign: Any) -> Array:
        return ndtr(self.scores(threshold, sign))

    def nodes(self, low: float, high: float) -> tuple[Array, Array]:
        """Gauss and Legendre's in asinh(T) within the range, and a node for each tail beyond it."""
        last = self._tails.t_of(np.array([[-_LAST_SCORE, _LAST_SCORE]]))
        ends = last
        if math.isfinite(low) or math.isfinite(high):
            scale = np.maximum(self.scale, 1e-150)[:, None]
            ends = np.clip(([low, high] - self.centre[:, None]) / scale, *last[0])
        start, stop = np.arcsinh(ends).T[:, :, None]
        growth = np.exp((start + stop) / 2 + (stop - start) / 2 * _NODES)
        t = (growth - 1 / growth) / 2
        inner = np.exp(self._tails.log_density(t)) * (growth - t) * _WEIGHTS
        tails = ndtr(self._tails.score_of(ends) * [1, -1])
        weights = np.hstack([inner * (stop - start) / 2, tails])
        values = self.centre[:, None] + self.scale[:, None] * np.hstack([t, ends])
        return values, weights / weights.sum(axis=1, keepdims=True)
