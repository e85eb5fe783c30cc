"""Limits on a standardised vector."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, stdtr

from skmvn._core.typing import Array
from skmvn._normal.interval import interval_moments


@dataclass(frozen=True)
class Box:
    """Lower and upper limits. The width is kept too, because rounding the limits would lose it."""

    lower: Array
    upper: Array
    width: Array

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Box":
        """The box with these limits."""
        return cls(lower, upper, upper - lower)

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, index: Any) -> "Box":
        """The limits of some variables."""
        return Box(self.lower[index], self.upper[index], self.width[index])

    def scaled(self, scale: Any) -> "Box":
        """The limits times a positive scale. A limit that overflows is rightly infinite."""
        with np.errstate(over="ignore"):
            return Box(self.lower * scale, self.upper * scale, self.width * scale)

    def shifted(self, shift: Any) -> "Box":
        """The limits minus `shift`."""
        return Box(self.lower - shift, self.upper - shift, self.width)

    def stacked(self) -> Array:
        """The rows lower, upper and width, of shape (3, size), as compiled code takes them."""
        return np.array([self.lower, self.upper, self.width])

    def moments(self) -> Array:
        """Log mass, mean and variance of a standard normal on each interval, of shape (3, size)."""
        return interval_moments(self.lower, self.upper, self.width)

    def violation(self) -> float:
        """How far the origin lies outside the box, in the worst variable."""
        return float(max(self.lower.max(), -self.upper.min(), 0.0))

    def log_outside(self, df: float | None = None) -> Array:
        """The log probability that each variable leaves its interval, never underestimated.

        The variables are standard normal, or Student's t with `df` degrees of freedom.
        """
        if df is None:
            return np.minimum(np.logaddexp(log_ndtr(self.lower), log_ndtr(-self.upper)), 0.0)
        # The t distribution function underflows, and loses its argument beyond 1e150.
        tails = [
            np.where(np.isinf(x), 0.0, stdtr(df, np.maximum(x, -1e150)))
            for x in (self.lower, -self.upper)
        ]
        return np.log(np.clip(tails[0] + tails[1], 1e-300, 1.0))

    def merged(self, first: Array, signs: Array) -> tuple[Array, "Box"]:
        """Intersect the intervals of variables that are copies of one another.

        Variable i equals ``signs[i]`` times variable ``first[i]``. Returns the distinct values of
        `first`, and their box.
        """
        kept, group = np.unique(first, return_inverse=True)
        signed_lower = np.where(signs > 0, self.lower, -self.upper)
        signed_upper = np.where(signs > 0, self.upper, -self.lower)
        lower = np.full(len(kept), -np.inf)
        upper = np.full(len(kept), np.inf)
        width = np.full(len(kept), np.inf)
        np.maximum.at(lower, group, signed_lower)
        np.minimum.at(upper, group, signed_upper)
        np.minimum.at(width, group, self.width)
        # Where the intersection is one member's interval, its stored width is the more accurate.
        is_intersection = (signed_lower == lower[group]) & (signed_upper == upper[group])
        has_width = np.bincount(group, weights=is_intersection, minlength=len(kept)) > 0
        return kept, Box(lower, upper, np.where(has_width, width, upper - lower))
