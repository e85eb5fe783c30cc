"""The coordinates in which parameters are searched, and their bounds."""

import copy

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Reparametrisations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, Parameter, Range, Values


def _within(parameter: Parameter, low: Array, high: Array) -> Range:
    """The range within a user's bounds. A bound of 0 or infinity leaves that side's default."""
    span = parameter.range
    is_open = low < high
    least = parameter.transform.least
    # A default must leave some room beside the user's bound on the other side.
    below = high / 100 if least >= 0 else high - 1
    above = low * 100 if least >= 0 else low + 1
    low = np.where(is_open & (low == least), np.maximum(np.minimum(span.lower, below), least), low)
    high = np.where(high == np.inf, np.maximum(span.upper, above), high)
    first, start, last = (np.clip(value, low, high) for value in span[1:4])
    is_flat = first == last
    return Range(low, np.where(is_flat, low, first), start, np.where(is_flat, high, last), high)


class Space:
    """Maps a point to the values of a model's parameters, at one smoothness.

    A point goes through each parameter's transform, such as exp, and then through the parts'
    reparametrisations. `lower` and `upper` bound it; the global search has narrower bounds.
    """

    def __init__(
        self, model: Model, data: Observations, choices: Choices, nu: float, form: ClosedForm
    ) -> None:
        self._model = model
        self.data = data
        self.nu = nu
        self.form = form
        self.table = model.table(data)
        self.bounded = set(choices.bounds)
        self.given = model.completed(self.table.to_working(choices.given))
        self._reparametrisation = Reparametrisations(
            [part.reparametrisation(data, self.bounded) for part in model.parts]
        )
        self._reparametrised = self._reparametrisation.ranges
        #: Those that a reparametrisation works out from others.
        self.derived = [
            name for name, span in self._reparametrised.items() if span.lower == span.upper
        ]
        #: The parameter that a common factor of the variances is solved for, if any is.
        self._solved_scale = model.kernel.sole_scale if form.variance else None
        ranges = self._ranges(choices)
        points = [self._pack({name: span[k] for name, span in ranges.items()}) for k in range(5)]
        # A transform may reverse the order.
        points = list(np.sort(points, axis=0))
        self.lower, self.search_lower, self._default, self.search_upper, self.upper = points
        is_used = {name: not choices.is_fixed_at_zero(p.needs) for name, p in self.table.items()}
        self.is_free = (self.lower < self.upper) & (self.table.pack(is_used) > 0)

    def _ranges(self, choices: Choices) -> dict[str, Range]:
        """Within the user's bounds. What an evaluation solves for itself is pinned."""
        ranges = {name: entry.range for name, entry in self.table.items()}
        for name, pair in choices.bounds.items():
            if name in self.table:
                entry = self.table[name]
                ranges[name] = _within(entry, *map(entry.to_working, pair))
        ranges |= self._reparametrised
        if self.form.location:
            ranges["location"] = Range.pinned(0.0)
        if self.form.coef:
            ranges["coef"] = Range.pinned(0.0)
        if self._solved_scale:
            ranges[self._solved_scale] = Range.pinned(1.0)
        return ranges

    def _pack(self, values: Values) -> Array:
        entries = self.table.items()
        return self.table.pack({n: p.transform.to_coordinate(values[n]) for n, p in entries})

    def _unpack(self, point: Array) -> Values:
        coordinates = self.table.unpack(point).items()
        return {n: self.table[n].transform.to_value(c) for n, c in coordinates} | {"nu": self.nu}

    def values(self, point: Array) -> Values:
        return self._reparametrisation.to_model(self._unpack(point))

    def point(self, values: Values) -> Array:
        """The point of some values, moved within the bounds."""
        values = {**values, "nu": self.nu}
        if self._solved_scale:
            values = self._model.rescaled(values, 1 / max(values[self._solved_scale], 1e-150))
        values = self._reparametrisation.to_search(values)
        return np.clip(self._pack(values), self.lower, self.upper)

    def slope(self, point: Array, gradient: Values) -> Array:
        """Turn a gradient in the parameters into one in the coordinates."""
        searched = self._unpack(point)
        values = self._reparametrisation.to_model(searched)
        gradient = self._reparametrisation.pull_back(values, gradient)
        slopes = {name: entry.transform.slope(searched[name]) for name, entry in self.table.items()}
        return self.table.pack(gradient) * self.table.pack(slopes)

    def start(self) -> Values:
        """The user's values, and defaults for the others."""
        plain = {
            name: value for name, value in self.given.items() if name not in self._reparametrised
        }
        return self._reparametrisation.to_model(self._unpack(self._default) | plain) | self.given

    def allows(self, name: str, value: float) -> bool:
        slot = self.table.slots[name]
        point = self.table[name].transform.to_coordinate(value)
        return bool(np.all((self.lower[slot] <= point) & (point <= self.upper[slot])))

    def names(self, mask: Array) -> list[str]:
        """The parameters with any coordinate in the mask."""
        return [name for name, slot in self.table.slots.items() if mask[slot].any()]

    def on_bounds(self, point: Array) -> tuple[list[str], list[str]]:
        """The free parameters on their lower bounds, and those on their upper ones."""
        near = np.where(self.is_free, np.minimum(0.01, 1e-3 * (self.upper - self.lower)), -np.inf)
        return self.names(point - self.lower < near), self.names(self.upper - point < near)

    def may_vanish(self) -> list[str]:
        """The parameters whose lower bound is neither the user's nor the model's."""
        return [n for n, entry in self.table.items() if entry.vanishes_at and n not in self.bounded]

    def lowered(self, names: list[str]) -> "Space":
        """The same, with room for those parameters to vanish."""
        space = copy.copy(self)
        floors = {name: self.table[name].vanishes_at for name in names}
        space.lower = self._pack(self._unpack(self.lower) | floors)
        return space

    def retreat(self, point: Array) -> Array:
        """A point nearby at which the covariance is further from singular."""
        values = self.values(point)
        return self.point({name: values[name] * p.retreat for name, p in self.table.items()})
