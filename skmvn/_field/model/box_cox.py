"""Box and Cox's (1964) transform, continued along straight lines."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox, inv_boxcox

from skmvn._core.typing import Array

#: The power of each kind of warp. None means that it is fitted.
POWERS = {"boxcox": None, "log": 0.0, "sqrt": 0.5}
LEAST_POWER = -0.5
GREATEST_POWER = 4.0
#: Zero is a limit of positive data only if their least value is within this many ranges of it.
_NEAR_ZERO = 0.5


def has_pile(y: Array, value: float, n_rows: int) -> bool:
    """Whether more than a tenth of the rows, and more than two, have that value."""
    return bool(np.count_nonzero(y == value) > max(n_rows / 10, 2))


@dataclass(frozen=True)
class BoxCox:
    """The transform (v^power - 1) / power of v = (y + shift) / middle, which has no units.

    Above v = `top` it follows its tangent; otherwise a negative power would give predictions an
    infinite mean. Below `bottom`, if that is not 0, it is linear too, so that y has no lower limit.
    """

    shift: float
    #: The geometric mean of y + shift over the training rows.
    middle: float
    bottom: float
    top: Any
    is_fitted: bool
    #: The power, or if it is fitted the start.
    power: float
    least_power: float = LEAST_POWER

    @classmethod
    def of(cls, y: Array, kind: str, is_measured: Any = slice(None)) -> "BoxCox":
        least = float(y.min())
        shift = 0.0
        if least <= 0:
            # The least y moves to a tenth of the mean excess over it, or to 1 if y is constant.
            shift = (0.1 * float(np.mean(y - least)) or 1.0) - least
        middle = math.exp(np.log(y + shift).mean())
        v = (y + shift) / middle
        bottom = v.min() if least < 0 else 0.0
        if (fixed_power := POWERS[kind]) is not None:
            # A power that the user named holds beyond the data too.
            return cls(shift, middle, bottom, math.inf, False, fixed_power)
        if least > _NEAR_ZERO * np.ptp(y):
            bottom = v.min()
        # A density rises without end on a pile of equal values, as the power stretches them apart.
        least_power = 1.0 if has_pile(y[is_measured], least, len(y)) else LEAST_POWER
        # As v has a geometric mean of 1, the likeliest power is that of the least variance.
        powers = np.arange(max(least_power, 0), 3.1, 0.25)
        power = float(min(powers, key=lambda power: boxcox(v, power).std()))
        return cls(shift, middle, bottom, v.max(), True, power, least_power)

    @property
    def low(self) -> float:
        """The least possible y. With a positive power, predictions have a point mass there."""
        return -math.inf if self.bottom else 0.0 - self.shift

    def logs(self, y: Any) -> Array:
        """log(v), with v clipped to [bottom, top]."""
        return np.log(np.clip((y + self.shift) / self.middle, self.bottom, self.top))

    def _lower_slope(self, power: float) -> float:
        """The slope below `bottom`: the tangent's, or above a power of 1 the chord's to v = 1.

        That tangent is nearly flat, so a slight chance of a new least value would dominate the mean
        of a prediction.
        """
        if power <= 1 or self.bottom >= 1:
            return self.bottom ** (power - 1)
        return float(boxcox(self.bottom, power)) / (self.bottom - 1)

    def log_slope(self, y: Any, power: float) -> Array:
        """The log of the transform's derivative by v."""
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
        if np.all(self.top == math.inf):
            return w
        return w + np.maximum(v - self.top, 0) * self.top ** (power - 1)

    def inverse(self, w: Array, power: float) -> Array:
        w_bottom = boxcox(self.bottom, power)
        w_top = boxcox(self.top, power)
        # Rounding must not take 1 + power * w below 0.
        v = inv_boxcox(np.clip(w, w_bottom * (1 - 1e-15), w_top), power)
        if self.bottom:
            v += np.minimum(w - w_bottom, 0) / self._lower_slope(power)
        elif w_bottom > -math.inf:
            v *= w > w_bottom  # Exactly 0 at the point mass.
        if np.any(self.top < math.inf):
            v += np.maximum(w - w_top, 0) * self.top ** (1 - power)
        return v * self.middle - self.shift

    def by_power(self, y: Array, power: float) -> Array:
        """The derivative of `forward` by the power, for y within the range of the data."""
        logs = self.logs(y)
        if abs(power) < 1e-5:
            # A Taylor series, since the exact form cancels.
            return logs**2 * (0.5 + power * logs / 3)
        return (logs * np.exp(power * logs) - np.expm1(power * logs) / power) / power
