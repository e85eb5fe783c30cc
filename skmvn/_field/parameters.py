"""Named parameters, scalar or vector: their transforms, ranges and units.

A parameter has three forms: in the user's units; in working units, in which y is standardised and
the sites span a unit diagonal; and as the coordinate that the optimiser moves.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array

#: A number or a vector for each name. Gradients have the same form.
Values = dict[str, Any]
#: A finite coordinate whose exponential is 0.
_LOG_OF_ZERO = -1000.0


class Bijection(NamedTuple):
    """The map between a parameter's value and the coordinate in which it is searched."""

    to_coordinate: Callable[[Any], Any]
    to_value: Callable[[Any], Any]
    #: The derivative of the value in the coordinate, given the value.
    slope: Callable[[Any], Any]
    #: The lower end of the values' domain.
    least: float = -math.inf


def _log(value: Any) -> Any:
    return np.log(value, out=np.full(np.shape(value), _LOG_OF_ZERO), where=np.greater(value, 0))


LOGARITHMIC = Bijection(_log, np.exp, lambda value: value, least=0.0)


def linear(sign: float = 1.0) -> Bijection:
    """The transform whose coordinate is ``sign * value``, for a sign of 1 or -1."""
    return Bijection(lambda value: sign * value, lambda point: sign * point, lambda value: sign)


class Range(NamedTuple):
    """The default bounds, the narrower ones of the global search, and the start."""

    lower: Any
    search_lower: Any
    start: Any
    search_upper: Any
    upper: Any

    @classmethod
    def pinned(cls, value: Any) -> "Range":
        return cls(*[value] * 5)


@dataclass(frozen=True)
class Parameter:
    """One parameter. Its range is in working units; a user sees ``origin + unit * value``."""

    name: str
    transform: Bijection
    range: Range
    unit: Any = 1.0
    origin: float = 0.0
    #: The unit as it is printed, such as " km".
    symbol: str = ""
    #: Whether a user may give the value ``transform.least`` itself.
    allows_least: bool = True
    #: The name of another parameter. If that is fixed at 0, this one has no effect.
    needs: str | None = None
    #: The factor by which to multiply it to move the covariance away from singularity.
    retreat: float = 1.0
    #: If its best value may be 0: how far below the default lower bound a search may continue.
    vanishes_at: float | None = None
    #: Whether its default bounds are a fair place to end, and so no cause for a warning.
    may_end_on_bound: bool = False
    #: Whether it is a key of ``params``, ``bounds`` and ``params_``.
    is_public: bool = True
    #: Whether a summary and ``members_`` show it.
    is_reported: bool = True
    #: Whether it comes after the other parts' parameters, as an anisotropy's do.
    is_listed_last: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.range.start)

    def to_working(self, value: Any) -> Any:
        return (value - self.origin) / self.unit

    def to_user(self, value: Any) -> Any:
        value = self.origin + value * self.unit + 0.0  # Adding 0 turns -0.0 into 0.0.
        return value if self.shape else float(value)

    def _is_allowed(self, value: Array) -> bool:
        least = self.transform.least
        return bool(np.all(value >= least if self.allows_least else value > least))

    def read_value(self, value: Any, subject: str = "") -> Any:
        """Validate a user's value. `subject` names it in an error, if it is no key of params."""
        array = _numbers(value, {(), self.shape})
        if array is None or not (np.isfinite(array).all() and self._is_allowed(array)):
            limit = ""
            if math.isfinite(self.transform.least):
                word = "at least" if self.allows_least else "above"
                limit = f" {word} {self.transform.least:g}"
            count = f", or {self.shape[0]} of them" if self.shape else ""
            subject = subject or f"params[{self.name!r}]"
            raise ValueError(f"{subject} must be a finite number{limit}{count}; got {value!r}.")
        return np.broadcast_to(array, self.shape)[()]

    def read_bounds(self, pair: Any) -> tuple[Any, Any]:
        """Validate a user's (low, high). A vector may have one pair for each entry."""
        array = _numbers(pair, {(2,), (*self.shape, 2)})
        least = self.transform.least
        low, high = np.full(2, np.nan) if array is None else array.T
        if not np.all((least <= low) & (low <= high) & (low < math.inf) & (high > -math.inf)):
            raise ValueError(
                f"bounds[{self.name!r}] must be 'fixed' or a pair with {least:g} <= low <= high; "
                f"got {pair!r}."
            )
        if not self._is_allowed(high):
            raise ValueError(f"bounds[{self.name!r}] must allow a positive value; got {pair!r}.")
        return np.broadcast_to(low, self.shape)[()], np.broadcast_to(high, self.shape)[()]


def _numbers(value: Any, shapes: set[tuple[int, ...]]) -> Array | None:
    """`value` as floats, or None unless it holds real numbers in one of the `shapes`."""
    array = np.asarray(value, dtype=object)
    is_valid = array.shape in shapes and all(isinstance(item, Real) for item in array.flat)
    return array.astype(float) if is_valid else None


class Choices(NamedTuple):
    """A user's ``params`` and ``bounds``, valid and in the user's units. Fixed is low = high."""

    given: Values
    bounds: dict[str, tuple[Any, Any]]

    def fixing(self, name: str, value: float) -> "Choices":
        return Choices(self.given | {name: value}, self.bounds | {name: (value, value)})

    def is_fixed_at_zero(self, name: str | None) -> bool:
        return name in self.bounds and not np.any(self.bounds[name])


class ParameterTable(dict[str, Parameter]):
    """A model's parameters by name, and their layout in one flat vector."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        ordered = sorted(parameters, key=lambda parameter: parameter.is_listed_last)
        super().__init__((parameter.name, parameter) for parameter in ordered)
        self.slots: dict[str, slice] = {}
        self.size = 0
        for name, parameter in self.items():
            start = self.size
            self.size += math.prod(parameter.shape)
            self.slots[name] = slice(start, self.size)

    def pack(self, values: Values) -> Array:
        """The values as one vector, with 0 for any that is missing."""
        vector = np.zeros(self.size)
        for name, slot in self.slots.items():
            vector[slot] = values.get(name, 0.0)
        return vector

    def unpack(self, vector: Array) -> Values:
        return {name: vector[s].reshape(self[name].shape)[()] for name, s in self.slots.items()}

    def to_working(self, values: Values) -> Values:
        return {name: self[name].to_working(v) for name, v in values.items() if name in self}

    def read(self, params: Any, bounds: Any = None) -> Choices:
        """Validate a user's ``params`` and ``bounds``, which may each name only some parameters."""
        given = {name: self[name].read_value(v) for name, v in self._items("params", params)}
        pairs = {}
        for name, pair in self._items("bounds", bounds):
            is_fixed = isinstance(pair, str) and pair == "fixed"
            if is_fixed and name not in given:
                raise ValueError(f"bounds[{name!r}] is 'fixed'; give its value in params.")
            pairs[name] = (given[name], given[name]) if is_fixed else self[name].read_bounds(pair)
        return Choices(given, pairs)

    def _items(self, argument: str, value: Any) -> Iterable[tuple[str, Any]]:
        keys = tuple(name for name, parameter in self.items() if parameter.is_public)
        if value is not None and not (isinstance(value, Mapping) and set(value) <= set(keys)):
            raise ValueError(f"{argument} must be a dict with keys among {keys}; got {value!r}.")
        return (value or {}).items()


def sum_gradients(gradients: Iterable[Values]) -> Values:
    """The sum of some gradients, name by name."""
    sums: Values = {}
    for gradient in gradients:
        for name, value in gradient.items():
            sums[name] = sums.get(name, 0.0) + value
    return sums
