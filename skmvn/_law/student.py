"""Normal and Student-t marginal distributions."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._normal.student import Tails

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
#: Beyond this normal score lies under 1e-4 of the variance, even with 3 degrees of freedom.
_MAX_SCORE = 7.5
NORMAL = Tails()


class StudentLaw(Law):
    """``centre + scale * T`` at each site, where T has the distribution `tails`.

    In `log_density`, the scale is at least `resolution` plus the rounding error of y.
    """

    def __init__(
        self, centre: Array, scale: Array, tails: Tails = NORMAL, resolution: float = 1e-150
    ) -> None:
        self.centre = centre
        self.scale = scale
        self._tails = tails
        self._resolution = resolution
        self.size = len(centre)
        self.is_normal = tails == NORMAL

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
        is_random = self.scale > 0
        t = (threshold - self.centre) / np.where(is_random, self.scale, 1.0)
        # A constant that is exactly on the threshold is on both sides.
        constant_scores = np.where(sign * t > 0, -np.inf, np.inf)
        return np.where(is_random, -sign * self._tails.score_of(t), constant_scores)

    def chance(self, threshold: Any, sign: Any) -> Array:
        return ndtr(self.scores(threshold, sign))

    def nodes(self, low: float, high: float) -> tuple[Array, Array]:
        """Gauss-Legendre nodes in u = asinh(T) within the range, and one node for each tail."""
        # The range in units of T, of shape (1, 2) or (n_sites, 2).
        ends = self._tails.t_of(np.array([[-_MAX_SCORE, _MAX_SCORE]]))
        if math.isfinite(low) or math.isfinite(high):
            scale = np.maximum(self.scale, 1e-150)[:, None]
            ends = np.clip(([low, high] - self.centre[:, None]) / scale, *ends[0])
        start, stop = np.arcsinh(ends).T[:, :, None]
        exp_u = np.exp((start + stop) / 2 + (stop - start) / 2 * _NODES)
        # T = sinh(u), and dT/du = cosh(u) = exp(u) - T.
        t = (exp_u - 1 / exp_u) / 2
        inner_weights = np.exp(self._tails.log_density(t)) * (exp_u - t) * _WEIGHTS
        tail_masses = ndtr(self._tails.score_of(ends) * [1, -1])
        weights = np.hstack([inner_weights * (stop - start) / 2, tail_masses])
        values = self.centre[:, None] + self.scale[:, None] * np.hstack([t, ends])
        return values, weights / weights.sum(axis=1, keepdims=True)
