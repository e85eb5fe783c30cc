"""Normal laws."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._normal.interval import LOG_ROOT_2PI


class NormalLaw(Law):
    """A normal law at each site. A density is never narrower than `resolution`, or rounding."""

    is_normal = True

    def __init__(self, mean: Array, std: Array, resolution: float = 1e-150) -> None:
        self.mean, self.std, self._resolution = mean, std, resolution
        self.size = len(mean)

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.std

    def quantiles(self, levels: Array) -> Array:
        return self.mean[:, None] + np.outer(self.std, ndtri(levels))

    def log_density(self, y: Array) -> Array:
        std = np.maximum(self.std, 1e-16 * (np.abs(y) + np.abs(self.mean)) + self._resolution)
        return -0.5 * ((y - self.mean) / std) ** 2 - np.log(std) - LOG_ROOT_2PI

    def chance(self, threshold: Any, sign: float) -> Array:
        # A constant that is exactly on the threshold counts.
        margin, is_random = sign * (self.mean - threshold), self.std > 0
        return np.where(is_random, ndtr(margin / np.where(is_random, self.std, 1.0)), margin >= 0)
