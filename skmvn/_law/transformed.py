"""The law of a monotone function of another."""

import math
from typing import Any, Protocol

import numpy as np

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import Law


class Transform(Protocol):
    """An increasing map from y to z. All z beyond the images of `low` and `high` give those."""

    @property
    def low(self) -> float: ...

    @property
    def high(self) -> float: ...

    @property
    def is_linear(self) -> bool: ...

    def forward(self, y: Any) -> Array: ...

    def inverse(self, z: Array) -> Array: ...

    def log_slope(self, y: Array) -> Array: ...


def moved_threshold(transform: Transform, threshold: Any, sign: Any) -> Array:
    """The threshold on z for the same event: infinite where y's range settles it."""
    low, high = transform.low, transform.high
    z = transform.forward(np.clip(threshold, low, high))
    is_under = np.where(np.greater(sign, 0), np.less_equal(threshold, low), np.less(threshold, low))
    is_over = np.where(
        np.greater(sign, 0), np.greater(threshold, high), threshold >= np.array(high)
    )
    return np.where(is_under, -math.inf, np.where(is_over, math.inf, z))


class TransformedLaw(Law):
    """The law of y, where z has the law `base`."""

    def __init__(self, base: Any, transform: Transform) -> None:
        self._base, self._transform = base, transform
        self.size, self.is_normal = base.size, base.is_normal and transform.is_linear

    def take(self, rows: Array) -> "TransformedLaw":
        return TransformedLaw(self._base.take(rows), self._transform)

    def moments(self) -> tuple[Array, Array]:
        transform = self._transform
        if transform.is_linear:
            mean, std = self._base.moments()
            y = transform.inverse(mean)
            return y, std / np.exp(transform.log_slope(y))
        z, weights = self._base.nodes(*transform.forward(np.array([transform.low, transform.high])))
        y = transform.inverse(z)
        mean = np.clip(np.einsum("...j,...j", y, weights), transform.low, transform.high)
        y -= mean[:, None]
        return mean, np.sqrt(np.einsum("...j,...j,...j", y, y, weights))

    def at_scores(self, scores: Array) -> Array:
        return self._transform.inverse(self._base.at_scores(scores))

    def log_density(self, y: Array) -> Array:
        low, high = self._transform.low, self._transform.high
        is_inside = (low < y) & (y < high)
        inner = np.where(is_inside, y, self._transform.inverse(np.zeros(1)))
        with np.errstate(divide="ignore", invalid="ignore"):
            out = self._base.log_density(self._transform.forward(inner))
            out += self._transform.log_slope(inner)
            for side, end, is_beyond in ((-1, low, y <= low), (1, high, y >= high)):
                if is_beyond.any():
                    out = np.where(is_beyond, np.log(self.chance(end, side)), out)
        return out

    def chance(self, threshold: Any, sign: float) -> Array:
        return self._base.chance(moved_threshold(self._transform, threshold, sign), sign)

    def scores(self, threshold: Any, sign: float) -> Array:
        return self._base.scores(moved_threshold(self._transform, threshold, sign), sign)

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        return self._base.joint(moved_threshold(self._transform, threshold, sign), sign, index)

    def free_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites, draws = self._base.free_draws(count, seed)
        return sites, self._transform.inverse(draws)
