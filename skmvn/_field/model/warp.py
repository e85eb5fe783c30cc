"""The transform from y to the working scale, on which the field is modelled, and back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.box_cox import GREATEST_POWER, BoxCox
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, RowTerm, Term, Units
from skmvn._field.parameters import Parameter, Range, Values, linear
from skmvn._law.transformed import Transform

#: A normal prior on a fitted power, which decides it where y varies too little to do so.
_PRIOR_MEAN = 0.7
_PRIOR_SD = 0.7


@dataclass(frozen=True)
class Warp(Part):
    """The working value of y is ``(curve(y) - level) / unit``. No curve means the identity."""

    level: float
    unit: float
    curve: BoxCox | None = None
    floor: float = -math.inf
    ceiling: float = math.inf

    @classmethod
    def of(
        cls, y: Array, kind: str | None, floor: float, ceiling: float, is_measured: Array
    ) -> "Warp":
        """The warp that standardises y. `kind` is a key of `POWERS`, or None for no curve."""
        curve = BoxCox.of(y, kind, is_measured) if kind else None
        w = curve.forward(y, curve.power) if curve else y
        reach = float(np.ptp(w))
        if reach:
            level = float(w.mean())
            # Dividing by the range first keeps the squares from overflowing or underflowing.
            unit = reach * float(((w - w.mean()) / reach).std())
        else:
            level = float(w[0])
            unit = 1.0 if curve or level == 0 else abs(level)
        return cls(level, unit, curve, floor, ceiling)

    def at(self, values: Values) -> "FittedWarp":
        return FittedWarp(self, values.get("power", 1.0))

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        if self.curve is None:
            return []
        start = self.curve.power
        span = Range(
            self.curve.least_power,
            max(start - 0.5, self.curve.least_power),
            start,
            start + 0.5,
            GREATEST_POWER,
        )
        span = span if self.curve.is_fitted else Range.pinned(start)
        return [Parameter("power", linear(), span, may_end_on_bound=True)]

    def complete(self, given: Values) -> Values:
        curve = self.curve
        if curve and not curve.is_fitted and given.get("power", curve.power) != curve.power:
            raise ValueError(
                f"params['power'] is {given['power']:g}, but this warp has the power "
                f"{curve.power:g}. Use warp='boxcox'."
            )
        return given

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        if self.curve is None:
            return None
        score = (values["power"] - _PRIOR_MEAN) / _PRIOR_SD
        return RowTerm(-0.5 * score**2, {"power": -score / _PRIOR_SD})

    def log_unit(self, data: Observations) -> float:
        """The part of the measured rows' log Jacobian that depends on no parameter."""
        middle = self.curve.middle if self.curve else 1.0
        return -np.count_nonzero(data.is_measured) * math.log(self.unit * middle)

    def log_jacobian(self, values: Values, data: Observations) -> RowTerm:
        """The measured rows' log Jacobian without `log_unit`: (power - 1) sum(log v)."""
        if self.curve is None:
            return RowTerm(0.0, {})
        log_sum = self.curve.logs(data.y[data.is_measured]).sum()
        return RowTerm((values["power"] - 1) * log_sum, {"power": log_sum})

    def noise(self, values: Values, data: Observations) -> RowTerm | None:
        """The rows' known noise variances on the working scale, by the delta method."""
        if not data.noise.any():
            return None
        variance = data.noise * np.exp(2 * self.at(values).log_slope(data.y))
        if self.curve is None:
            return RowTerm(variance, {})
        return RowTerm(variance, {"power": 2 * variance * self.curve.logs(data.y)})

    def residuals(self, values: Values, data: Observations) -> Term:
        def pull_back(by: Array) -> Values:
            if self.curve is None:
                return {}
            return {"power": by @ self.curve.by_power(data.y, values["power"]) / self.unit}

        return Term(self.at(values).forward(data.y), pull_back)


@dataclass(frozen=True)
class FittedWarp:
    """A warp at one power. Its `inverse` clips y to the range from `low` to `high`."""

    warp: Warp
    power: float

    @property
    def low(self) -> float:
        return max(self.warp.floor, self.warp.curve.low if self.warp.curve else -math.inf)

    @property
    def is_low_stated(self) -> bool:
        return self.low == self.warp.floor

    @property
    def high(self) -> float:
        return self.warp.ceiling

    @property
    def is_linear(self) -> bool:
        return self.warp.curve is None and self.low == -math.inf and self.high == math.inf

    def forward(self, y: Any) -> Array:
        warp = self.warp
        w = warp.curve.forward(y, self.power) if warp.curve else y
        return (w - warp.level) / warp.unit

    def inverse(self, z: Array) -> Array:
        warp = self.warp
        w = warp.level + warp.unit * z
        y = warp.curve.inverse(w, self.power) if warp.curve else w
        return y if self.is_linear else np.clip(y, self.low, self.high, out=y)

    def log_slope(self, y: Array) -> Array:
        """The log of the derivative of `forward`."""
        warp = self.warp
        if warp.curve is None:
            return np.full(np.shape(y), -math.log(warp.unit))
        return warp.curve.log_slope(y, self.power) - math.log(warp.unit * warp.curve.middle)

    def take(self, rows: Array) -> Transform:
        return self

    def unbounded(self) -> "FittedWarp":
        """With a curve that never turns straight above."""
        curve = self.warp.curve
        return replace(self, warp=replace(self.warp, curve=curve and replace(curve, top=math.inf)))

    def straight_above(self, highest: Array) -> Transform:
        """With its curve on a tangent above each site's `highest`, which is in working units."""
        curve = self.warp.curve
        assert curve is not None
        tops = (self.inverse(highest) + curve.shift) / curve.middle
        return _SitewiseWarp(
            self.warp, self.power, np.clip(tops, max(curve.bottom, 1e-9), curve.top)
        )


@dataclass(frozen=True)
class _SitewiseWarp(FittedWarp):
    """Its curve has its own top at each site. Arrays have the sites along their first axis."""

    tops: Array

    def _for(self, values: Any) -> FittedWarp:
        assert self.warp.curve is not None
        tops = self.tops[:, None] if np.ndim(values) == 2 else self.tops
        return FittedWarp(replace(self.warp, curve=replace(self.warp.curve, top=tops)), self.power)

    def take(self, rows: Array) -> Transform:
        return replace(self, tops=self.tops[rows])

    def forward(self, y: Any) -> Array:
        return self._for(y).forward(y)

    def inverse(self, z: Array) -> Array:
        return self._for(z).inverse(z)

    def log_slope(self, y: Array) -> Array:
        return self._for(y).log_slope(y)
