"""The law of a ``TransformedTargetRegressor``, from that of the regressor inside it."""

import bisect
import warnings
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import Law
from skmvn._law.transformed import TransformedLaw

#: In spreads of the training targets: how far out a transform is followed.
_PROBES = np.geomspace(1e-3, 1e12, 200)
#: Each round narrows an end's bracket 32 times, so these reach rounding.
_ROUNDS = 11


class TargetTransform:
    """A fitted transformer of y, over the widest range around `known` on which it is monotone.

    Its output z is multiplied by `sign`, which makes it increase.
    """

    is_linear = False

    def __init__(self, transformer: Any, known: Array) -> None:
        self._transformer, self.sign = transformer, 1.0
        self._spread = float(np.ptp(known)) or abs(float(known[0])) or 1.0
        known = np.unique(np.r_[known, known.mean() + 1e-6 * self._spread])
        steps = np.diff(self._to_y(known))
        if not np.isfinite(steps).all() or (steps.min() < 0) == (steps.max() > 0):
            raise ValueError(
                f"The transformer of y, {transformer!r}, is not monotone over the training "
                "targets, so a threshold cannot be carried through it. Use one that is."
            )
        self.sign = 1.0 if steps.max() > 0 else -1.0
        middle = self.sign * float(np.median(known))
        self._first, self._last = self._end(middle, -1), self._end(middle, 1)
        self.low, self.high = self._to_y(np.array([self._first, self._last])).tolist()

    def _apply(self, method: str, values: Array) -> Array:
        # A transformer with copy=False writes to its input.
        column = np.array(values, dtype=float).reshape(-1, 1)
        # Probes leave the transformer's range on purpose, and have no column names.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            out = getattr(self._transformer, method)(column)
        return np.array(out, dtype=float).reshape(np.shape(values))

    def _probe(self, z: Array) -> Array:
        """y at z that run outwards, with NaN from the first that the transformer refuses.

        One of its steps does so when the step before has overflowed or left its own range.
        """

        def is_refused(count: int) -> bool:
            try:
                self._to_y(z[:count])
            except ValueError:
                return True
            return False

        count = len(z)
        if is_refused(count):
            count = bisect.bisect_left(range(1, len(z) + 1), True, key=is_refused)
        return np.r_[self._to_y(z[: max(count, 1)]), np.full(len(z) - max(count, 1), np.nan)]

    def _to_y(self, z: Array) -> Array:
        return self._apply("inverse_transform", self.sign * z)

    def _end(self, middle: float, side: int) -> float:
        """The z at which y first comes to its extreme, before it turns back or ceases to exist."""
        z = middle + side * self._spread * np.r_[0, _PROBES]
        for _ in range(_ROUNDS):
            y = side * self._probe(z)
            with np.errstate(invalid="ignore"):
                # Beyond 1e100 a square would overflow.
                is_sound = np.logical_and.accumulate((np.abs(y[1:]) < 1e100) & (y[1:] >= y[:-1]))
            k = int(np.argmax(y[: 1 + is_sound.sum()]))
            end, z = z[k], np.linspace(z[max(k - 1, 0)], z[min(k + 1, len(z) - 1)], 65)
        return float(end)

    def forward(self, y: Any) -> Array:
        y = np.asarray(y, dtype=float)
        z = np.where(y <= self.low, self._first, self._last)
        is_inside = (self.low < y) & (y < self.high)
        if is_inside.any():
            z[is_inside] = self.sign * self._apply("transform", y[is_inside])
        return z

    def inverse(self, z: Array) -> Array:
        return self._to_y(np.clip(z, self._first, self._last))

    def log_slope(self, y: Array) -> Array:
        steps = np.multiply.outer([-1e-6, 1e-6], np.full(np.shape(y), self._spread))
        z = np.clip(self.forward(y) + steps, self._first, self._last)
        with np.errstate(divide="ignore"):
            return np.log(z[1] - z[0]) - np.log(np.diff(self._to_y(z), axis=0)[0])

    def law(self, base: Law) -> Law:
        """Of y, where the regressor inside predicts `base`."""
        return TransformedLaw(base if self.sign > 0 else _Mirrored(base), self)


class _Mirrored(Law):
    """The law of minus another."""

    def __init__(self, base: Law) -> None:
        self._base, self.size = base, base.size

    def moments(self) -> tuple[Array, Array]:
        mean, std = self._base.moments()
        return -mean, std

    def at_scores(self, scores: Array) -> Array:
        return -self._base.at_scores(-scores)

    def log_density(self, y: Array) -> Array:
        return self._base.log_density(-y)

    def chance(self, threshold: Any, sign: float) -> Array:
        return self._base.chance(-threshold, -sign)

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        return self._base.joint(-threshold, -sign, index)

    def free_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites, draws = self._base.free_draws(count, seed)
        return sites, -draws
