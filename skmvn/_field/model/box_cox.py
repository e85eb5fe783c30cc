"""Box and Cox's (1964) transform, continued along straight lines."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox, inv_boxcox

from skmvn._core.typing import Array

POWERS = {"boxcox": None, "log": 0.0, "sqrt": 0.5}
LEAST_POWER, GREATEST_POWER = -0.5, 4.0


@dataclass(frozen=True)
class BoxCox:
    """The transform of v = (y + shift) / middle, which has no units.

    Above `top` it follows its tangent, or a negative power would leave a prediction no mean. Below
    `bottom`, if that is not 0, it is straight too, so that a y of either sign has no least value.
    """

    shift: float
    middle: float
    bottom: float
    top: float
    is_fitted: bool
    #: The power, or if it is fitted the start.
    power: float

    @classmethod
    def of(cls, y: Array, kind: str) -> "BoxCox":
        least = float(y.min())
        shift = 0.0 if least > 0 else (0.1 * float(np.mean(y - least)) or 1.0) - least
        middle = math.exp(np.log(y + shift).mean())
        v, power = (y + shift) / middle, POWERS[kind]
        if power is None:
            # About the geometric mean, the power that makes y most normal leaves it least spread.
            power = float(min(np.arange(0, 3.1, 0.25), key=lambda power: boxcox(v, power).std()))
        return cls(shift, middle, v.min() if least < 0 else 0.0, v.max(), kind == "boxcox", power)

    @property
    def low(self) -> float:
        """The least y. With a positive power it is an atom."""
        return -math.inf if self.bottom else 0.0 - self.shift

    def logs(self, y: Any) -> Array:
        """log(v), within the range where the transform bends."""
        return np.log(np.clip((y + self.shift) / self.middle, self.bottom, self.top))

    def _lower_slope(self, power: float) -> float:
        """The tangent's; but above a power of 1 that is nearly flat, so the chord's to v = 1.

        Along a flat line, a slight chance of a new least value would dominate the mean.
        """
        if power <= 1 or self.bottom >= 1:
            return self.bottom ** (power - 1)
        return float(boxcox(self.bottom, power)) / (self.bottom - 1)

    def log_slope(self, y: Any, power: float) -> Array:
        """Of the transform, by v."""
        within = (power - 1) * self.logs(y)
        if not self.bottom:
            return within
        is_below = (y + self.shift) / self.middle < self.bottom
        return np.where(is_below, math.log(self._lower_slope(power)), within)

    def forward(self, y: Any, power: float) -> Array:
        v = (y + self.shift) / self.middle
        w = boxcox(np.clip(v, self.bottom, self.top), power)
        if self.bottom:
            w = w + np.minimum(v - self.bottom, 0) * self._lower_slope(power)
        return w + np.maximum(v - self.top, 0) * self.top ** (power - 1)

    def inverse(self, w: Array, power: float) -> Array:
        first, last = boxcox([self.bottom, self.top], power)
        # Rounding must not take 1 + power * w below 0.
        v = inv_boxcox(np.clip(w, first * (1 - 1e-15), last), power)
        if self.bottom:
            v += np.minimum(w - first, 0) / self._lower_slope(power)
        elif first > -math.inf:
            v *= w > first
        v += np.maximum(w - last, 0) * self.top ** (1 - power)
        return v * self.middle - self.shift

    def by_power(self, y: Array, power: float) -> Array:
        """The derivative of `forward`, within the range of the data."""
        logs = self.logs(y)
        if abs(power) < 1e-5:
            return logs**2 * (0.5 + power * logs / 3)
        return (logs * np.exp(power * logs) - np.expm1(power * logs) / power) / power
