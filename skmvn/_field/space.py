"""The coordinates in which parameters are searched, and their bounds."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.frame import Frame
from skmvn._field.knots import typical_spacing
from skmvn._field.model import (
    HALF_VARIANCE,
    LOCATION,
    LOGARITHMIC,
    NAMES,
    SKEW,
    SKEW_LENGTH,
    Data,
    Parameters,
    typical_sites,
)
from skmvn._linalg.matern import distances, matern


def _checked_mapping(argument: str, value: Any, names: tuple[str, ...]) -> Mapping[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not set(value) <= set(names):
        raise ValueError(f"{argument} must be a dict with keys among {names}; got {value!r}.")
    return value


def read_params(params: Any, names: tuple[str, ...], frame: Frame) -> dict[str, float]:
    """Validate a partial dict of parameters, and convert it to working units."""
    out = {}
    for name, value in _checked_mapping("params", params, names).items():
        is_length = name.endswith("length_scale")
        is_valid = isinstance(value, Real) and math.isfinite(value)
        if is_valid and LOGARITHMIC[NAMES.index(name)]:
            is_valid = value > 0 or (value == 0 and not is_length)
        if not is_valid:
            sign = "positive " if is_length else "non-negative " * (name in ("scale", "nugget"))
            raise ValueError(f"params[{name!r}] must be a finite {sign}number; got {value!r}.")
        out[name] = frame.to_working(name, float(value))
    return out


def read_bounds(
    bounds: Any, given: dict[str, float], names: tuple[str, ...], frame: Frame
) -> dict[str, tuple[float, float]]:
    """Validate a partial dict of bounds, and convert it. A fixed value is a pair of equals."""
    out = {}
    for name, pair in _checked_mapping("bounds", bounds, names).items():
        if isinstance(pair, str) and pair == "fixed":
            if name not in given:
                raise ValueError(f"bounds[{name!r}] is 'fixed'; give its value in params.")
            out[name] = given[name], given[name]
            continue
        is_pair = np.shape(pair) == (2,) and all(isinstance(value, Real) for value in pair)
        least = 0 if LOGARITHMIC[NAMES.index(name)] else -math.inf
        if not (
            is_pair and least <= pair[0] <= pair[1] and pair[0] < math.inf and pair[1] > -math.inf
        ):
            raise ValueError(
                f"bounds[{name!r}] must be 'fixed' or a pair with {least} <= low <= high; "
                f"got {pair!r}."
            )
        if pair[1] == 0 and name.endswith("length_scale"):
            raise ValueError(f"bounds[{name!r}] must allow a positive value; got {pair!r}.")
        low, high = sorted(frame.to_working(name, float(value)) for value in pair)
        out[name] = low, high
    return out


def _table(data: Data, knot_spacing: float) -> Array:
    """For each parameter: the lower bound, the global search's range and start, the upper bound."""
    step = min(typical_spacing(data.sites), 0.1)
    cell = min(knot_spacing, 1.0)
    return np.array(
        [
            [-1e3, -2.0, 0.0, 2.0, 1e3],
            [1e-3, 0.05, 0.9, 3.0, 1e2],
            [0.05 * step, step, 0.2, 2.0, 1e2],
            [-1e2, -1.5, 0.5, 1.5, 1e2],
            [0.1 * cell, 0.3 * cell, cell, max(0.3, 2 * cell), 10.0],
            [1e-6, 1e-4, 0.1, 1.0, 1e2],
        ]
    )


class Space:
    """Maps a point of six coordinates to parameters.

    Positive parameters go by their logs. Unless the user bounds them, the skew goes by its part's
    standard deviation and the location by the field's mean, which the knots' density leaves alone.
    """

    def __init__(
        self, data: Data, given: dict[str, float], bounds: dict[str, tuple[float, float]]
    ) -> None:
        self.knot_spacing = typical_spacing(data.knots)
        self._to_knots = distances(typical_sites(data.sites, 48), data.knots)
        self._has_knots, self._given = len(data.knots) > 0, given
        self.has_given_skew = "skew" in given
        self._by_deviation = "skew" not in bounds
        self._knot_mean = 0.0 if "location" in bounds else data.knot_mean
        table = _table(data, self.knot_spacing)
        for name, (low, high) in bounds.items():
            k = NAMES.index(name)
            if low < high:
                # A bound of 0 or infinity leaves that side to the default.
                is_open = low == (0 if LOGARITHMIC[k] else -math.inf)
                widen = (
                    (lambda x, side: x * 100.0**side)
                    if LOGARITHMIC[k]
                    else (lambda x, side: x + side)
                )
                low = min(table[k, 0], widen(high, -1)) if is_open else low
                high = max(table[k, 4], widen(low, 1)) if high == math.inf else high
            inner = np.clip(table[k, 1:4], low, high)
            table[k] = low, *(inner if inner[0] < inner[2] else (low, inner[1], high)), high
        with np.errstate(divide="ignore"):
            # A value fixed at 0 gets a finite coordinate, whose exponential is 0.
            table[LOGARITHMIC] = np.maximum(np.log(table[LOGARITHMIC]), -1000)
        self.lower, self.search_lower, self._default, self.search_upper, self.upper = table.T
        self.is_free = self.lower < self.upper
        self.is_free[[SKEW, SKEW_LENGTH]] &= self._has_knots

    def _sums(self, nu: float, length: float, derivative: bool = False) -> tuple[float, float]:
        """The skew part's mean and deviation for a unit skew, or their derivatives' ratios."""
        k = matern(self._to_knots, nu, length)
        square = max(float(np.vdot(k, k)), 1e-12)
        if derivative:
            slopes = matern(self._to_knots, nu, length, derivative=True)
            return self._knot_mean * slopes.sum() / len(k), self._by_deviation * np.vdot(
                k, slopes
            ) / square
        deviation = math.sqrt(HALF_VARIANCE * square / len(k)) if self._by_deviation else 1.0
        return self._knot_mean * k.sum() / len(k), deviation

    def parameters(self, point: Array, nu: float) -> Parameters:
        """The parameters at a point."""
        values = point.copy()
        values[LOGARITHMIC] = np.exp(point[LOGARITHMIC])
        if not self._has_knots:
            values[SKEW] = 0.0
        elif values[SKEW]:
            mean, deviation = self._sums(nu, values[SKEW_LENGTH])
            values[SKEW] /= deviation
            values[LOCATION] -= values[SKEW] * mean
        return Parameters(*values.tolist())

    def pull_back(self, params: Parameters, gradient: Array, nu: float) -> Array:
        """Turn a gradient in the parameters into one in the coordinates."""
        if params.skew == 0:
            return gradient
        mean, deviation = self._sums(nu, params.skew_length_scale)
        mean_slope, deviation_rate = self._sums(nu, params.skew_length_scale, derivative=True)
        out, by_skew = gradient.copy(), gradient[SKEW] - mean * gradient[LOCATION]
        out[SKEW] = by_skew / deviation
        out[SKEW_LENGTH] -= params.skew * (
            deviation_rate * by_skew + mean_slope * gradient[LOCATION]
        )
        return out

    def point(self, params: Parameters, nu: float) -> Array:
        """The point of some parameters, moved within the bounds."""
        point = np.array(params)
        if self._has_knots and params.skew:
            mean, deviation = self._sums(nu, params.skew_length_scale)
            point[LOCATION] += params.skew * mean
            point[SKEW] *= deviation
        point[LOGARITHMIC] = np.log(np.maximum(point[LOGARITHMIC], 1e-300))
        return np.clip(point, self.lower, self.upper)

    def start(self, nu: float) -> Parameters:
        """The user's values, and defaults for the others."""
        point = self._default.copy()
        if "skew_length_scale" in self._given:
            point[SKEW_LENGTH] = math.log(self._given["skew_length_scale"])
        return self.parameters(point, nu)._replace(**self._given)

    def with_skew(self, deviation: float, length: float, nu: float) -> float:
        """The skew coordinate at which the skew part has this standard deviation."""
        if self._by_deviation:
            return deviation
        k = matern(self._to_knots, nu, length)
        return deviation / math.sqrt(HALF_VARIANCE * max(float(np.vdot(k, k)), 1e-12) / len(k))
