"""The distribution of an increasing function of a random variable."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import DrawnChunk, Law


class Transform(Protocol):
    """An increasing map from y, between `low` and `high`, to z.

    `inverse` maps every z beyond the image of an end to that end, so y may have an atom there.
    `log_slope` is log(dz/dy).
    """

    @property
    def low(self) -> float: ...

    @property
    def high(self) -> float: ...

    @property
    def is_linear(self) -> bool: ...

    @property
    def is_low_stated(self) -> bool:
        """Whether the user gave `low` as a limit, so that a y below it counts as censored there."""

    def take(self, rows: Array) -> "Transform":
        """The transform at some of the sites. Most are the same at all."""

    def forward(self, y: Any) -> Array: ...

    def inverse(self, z: Array) -> Array: ...

    def log_slope(self, y: Array) -> Array: ...


def transformed_threshold(transform: Transform, threshold: Any, sign: Any) -> Array:
    """The threshold on z that gives the same event as `threshold` on y.

    It is infinite where the range of y makes the event certain or impossible.
    """
    low = transform.low
    high = transform.high
    z = transform.forward(np.clip(threshold, low, high))
    # A value on the threshold counts, so "y >= low" and "y <= high" are certain, while "y <= low"
    # and "y >= high" keep the probability of the atom.
    is_above = np.greater(sign, 0)
    is_under_range = np.where(is_above, np.less_equal(threshold, low), np.less(threshold, low))
    is_over_range = np.where(is_above, np.greater(threshold, high), threshold >= np.array(high))
    return np.where(is_under_range, -math.inf, np.where(is_over_range, math.inf, z))


class TransformedLaw(Law):
    """The distribution of ``y = transform.inverse(z)``, where z has the distribution `base`.

    If `for_moments` is given, it makes the transform through which the moments are taken instead.
    """

    def __init__(
        self, base: Any, transform: Transform, for_moments: Callable[[], Transform] | None = None
    ) -> None:
        self._for_moments = for_moments
        self._base = base
        self._transform = transform
        self.size = base.size
        self.is_normal = base.is_normal and transform.is_linear

    def take(self, rows: Array) -> "TransformedLaw":
        return TransformedLaw(self._base.take(rows), self._transform.take(rows))

    def moments(self) -> tuple[Array, Array]:
        transform = self._for_moments() if self._for_moments else self._transform
        if transform.is_linear:
            mean, std = self._base.moments()
            y = transform.inverse(mean)
            return y, std / np.exp(transform.log_slope(y))
        lowest = np.min(transform.forward(np.array([transform.low])))
        highest = np.max(transform.forward(np.array([transform.high])))
        z, weights = self._base.nodes(lowest, highest)
        y = transform.inverse(z)
        mean = np.clip(np.einsum("...j,...j", y, weights), transform.low, transform.high)
        y -= mean[:, None]
        return mean, np.sqrt(np.einsum("...j,...j,...j", y, y, weights))

    def at_scores(self, scores: Array) -> Array:
        return self._transform.inverse(self._base.at_scores(scores))

    def log_density(self, y: Array) -> Array:
        low = self._transform.low
        high = self._transform.high
        is_inside = (low < y) & (y < high)
        # Values at or beyond an end get a placeholder here, and the atom's log mass below.
        inside_y = np.where(is_inside, y, self._transform.inverse(np.zeros(1)))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_density = self._base.log_density(self._transform.forward(inside_y))
            log_density += self._transform.log_slope(inside_y)
            for side, end, is_beyond in ((-1, low, y <= low), (1, high, y >= high)):
                if is_beyond.any():
                    log_density = np.where(is_beyond, np.log(self.chance(end, side)), log_density)
        if not self._transform.is_low_stated:
            log_density[y < low] = -math.inf
        return log_density

    def chance(self, threshold: Any, sign: float) -> Array:
        return self._base.chance(transformed_threshold(self._transform, threshold, sign), sign)

    def scores(self, threshold: Any, sign: float) -> Array:
        return self._base.scores(transformed_threshold(self._transform, threshold, sign), sign)

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        return self._base.joint(
            transformed_threshold(self._transform, threshold, sign), sign, index
        )

    def draw_chunks(self, count: int, seed: int) -> Iterator[DrawnChunk]:
        for rows, values, marginals in self._base.draw_chunks(count, seed):
            transform = self._transform.take(rows)
            yield DrawnChunk(rows, transform.inverse(values), TransformedLaw(marginals, transform))

    def unconditional_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites, draws = self._base.unconditional_draws(count, seed)
        return sites, self._transform.inverse(draws)
