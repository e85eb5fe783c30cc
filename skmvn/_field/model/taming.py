"""A transform that keeps a column's body as it is, and pulls its long tails in."""

from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array

#: The distance between the 10% and the 90% quantiles of a standard normal.
_NORMAL_RANGE = 2.563


@dataclass(frozen=True)
class Taming:
    """2 asinh(z / 2), where z = (x - centre) / spread. Beyond |z| = 2 it grows as a logarithm."""

    centre: float
    spread: float

    @classmethod
    def of(cls, x: Array) -> "Taming":
        """With the median, and a standard deviation that the tails do not affect."""
        low, median, high = np.quantile(x, [0.1, 0.5, 0.9])
        spread = (high - low) / _NORMAL_RANGE or x.std() or 1.0
        return cls(float(median), float(spread))

    def __call__(self, x: Array) -> Array:
        return 2 * np.arcsinh((x - self.centre) / (2 * self.spread))

    def slope_at(self, tamed: Array) -> Array:
        """The derivative by x, where the transform has those values."""
        return 1 / (self.spread * np.cosh(tamed / 2))


def is_skewed(x: Array) -> bool:
    """Whether a column of more than two values has a skewness beyond 1, either way."""
    return len(np.unique(x)) > 2 and abs(np.mean(((x - x.mean()) / x.std()) ** 3)) > 1
