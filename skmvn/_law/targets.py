"""The `Law` of a ``TransformedTargetRegressor``, from that of the regressor inside it.

A transformer does not declare the range on which it is monotone, so that is found by probing its
``inverse_transform`` outwards from the training targets.
"""

import bisect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import DrawnChunk, Law
from skmvn._law.transformed import TransformedLaw

#: The distances at which a transform is probed, in units of the range of the training targets.
_PROBE_DISTANCES = np.geomspace(1e-3, 1e12, 200)
#: Each round narrows the bracket of an end by a factor of 32, so this many reach rounding.
_N_ROUNDS = 11


class TargetTransform:
    """A fitted transformer of y as a `Transform`, over the widest range on which it is monotone.

    z is the transformer's output times `sign`, so that it increases with y. `known` holds typical
    outputs of the transformer, from which the search for the range starts.
    """

    is_linear = False

    def __init__(self, transformer: Any, known: Array) -> None:
        self._transformer = transformer
        self._spread = _spread_of(known)
        # The extra point shows the direction even if all the known values are equal.
        known = np.unique(np.r_[known, known.mean() + 1e-6 * self._spread])
        self.sign = 1.0  # Provisional, for `_to_y`.
        steps = np.diff(self._to_y(known))
        if not np.isfinite(steps).all() or (steps.min() < 0) == (steps.max() > 0):
            raise ValueError(
                f"The transformer of y, {transformer!r}, is not monotone over the training "
                "targets, so a threshold cannot be carried through it. Use one that is."
            )
        self.sign = 1.0 if steps.max() > 0 else -1.0
        middle = self.sign * float(np.median(known))
        self._z_low = self._find_end(middle, -1)
        self._z_high = self._find_end(middle, 1)
        self.low, self.high = self._to_y(np.array([self._z_low, self._z_high])).tolist()

    def _apply(self, method: str, values: Array) -> Array:
        """Call a method of the transformer on an array of any shape."""
        # A transformer with copy=False writes to its input.
        column = np.array(values, dtype=float).reshape(-1, 1)
        # Probes leave the transformer's range on purpose, and have no column names.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            result = getattr(self._transformer, method)(column)
        return np.array(result, dtype=float).reshape(np.shape(values))

    def _probe(self, z: Array) -> Array:
        """Map z, which runs outwards, to y; NaN from the first z at which the transformer raises.

        A step of a pipeline raises when the step before it has overflowed or left its own range.
        """

        def is_refused(count: int) -> bool:
            try:
                self._to_y(z[:count])
            except ValueError:
                return True
            return False

        n_accepted = len(z)
        if is_refused(len(z)):
            n_accepted = bisect.bisect_left(range(1, len(z) + 1), True, key=is_refused)
        n_accepted = max(n_accepted, 1)
        return np.r_[self._to_y(z[:n_accepted]), np.full(len(z) - n_accepted, np.nan)]

    def _to_y(self, z: Array) -> Array:
        return self._apply("inverse_transform", self.sign * z)

    def _find_end(self, middle: float, side: int) -> float:
        """The lower (side -1) or upper (+1) end of the monotone range of z.

        That is where y first reaches its extreme, before it turns back or becomes undefined.
        """
        z = middle + side * self._spread * np.r_[0, _PROBE_DISTANCES]
        for _ in range(_N_ROUNDS):
            y = side * self._probe(z)
            with np.errstate(invalid="ignore"):
                # y is kept below 1e100, so that its square cannot overflow.
                is_valid_step = (np.abs(y[1:]) < 1e100) & (y[1:] >= y[:-1])
            n_valid = 1 + np.logical_and.accumulate(is_valid_step).sum()
            best = int(np.argmax(y[:n_valid]))
            end = z[best]
            z = np.linspace(z[max(best - 1, 0)], z[min(best + 1, len(z) - 1)], 65)
        return float(end)

    @property
    def is_low_stated(self) -> bool:
        return False

    def take(self, rows: Array) -> "TargetTransform":
        return self

    def forward(self, y: Any) -> Array:
        y = np.asarray(y, dtype=float)
        z = np.where(y <= self.low, self._z_low, self._z_high)
        is_inside = (self.low < y) & (y < self.high)
        if is_inside.any():
            z[is_inside] = self.sign * self._apply("transform", y[is_inside])
        return z

    def inverse(self, z: Array) -> Array:
        return self._to_y(np.clip(z, self._z_low, self._z_high))

    def log_slope(self, y: Array) -> Array:
        """log(dz/dy), by a central difference in z."""
        steps = np.multiply.outer([-1e-6, 1e-6], np.full(np.shape(y), self._spread))
        z = np.clip(self.forward(y) + steps, self._z_low, self._z_high)
        with np.errstate(divide="ignore"):
            return np.log(z[1] - z[0]) - np.log(np.diff(self._to_y(z), axis=0)[0])

    def law(self, base: Law) -> Law:
        """The distribution of y, where the regressor inside predicts `base`."""
        return TransformedLaw(base if self.sign > 0 else _Mirrored(base), self)


def _spread_of(values: Array) -> float:
    """A positive scale for the values: their range, or else their magnitude, or else 1."""
    if np.ptp(values) != 0:
        return float(np.ptp(values))
    if values[0] != 0:
        return abs(float(values[0]))
    return 1.0


class _Mirrored(Law):
    """The distribution of -x, where x has the distribution `base`."""

    def __init__(self, base: Law) -> None:
        self._base = base
        self.size = base.size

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

    def draw_chunks(self, count: int, seed: int) -> Iterator[DrawnChunk]:
        for rows, values, marginals in self._base.draw_chunks(count, seed):
            yield DrawnChunk(rows, -values, _Mirrored(marginals))

    def unconditional_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites, draws = self._base.unconditional_draws(count, seed)
        return sites, -draws
