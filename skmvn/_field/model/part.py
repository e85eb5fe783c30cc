"""What a part of the model may contribute. Each term comes with its own derivative."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.parameters import Parameter, Range, Values, total
from skmvn._linalg.evaluated import PullBack


class Term(NamedTuple):
    value: Array
    pull_back: PullBack


class Units(NamedTuple):
    """The user's value of one working unit of y and of distance, and of y's working zero."""

    level: float
    y: float
    distance: float
    distance_symbol: str


class RowTerm(NamedTuple):
    """One number, or one a row, with its derivative by each parameter."""

    value: Any
    slopes: Values

    @classmethod
    def total(cls, terms: Iterable["RowTerm | None"]) -> "RowTerm":
        """The sum of those that are not None."""
        present = [term for term in terms if term is not None]
        return cls(sum(term.value for term in present), total(term.slopes for term in present))


class Reparametrisation:
    """Other coordinates for some parameters, in which they are easier to search. This is none."""

    @property
    def ranges(self) -> dict[str, Range]:
        """For the entries that hold another quantity in the reparametrisation, its range."""
        return {}

    def to_model(self, values: Values) -> Values:
        return values

    def to_search(self, values: Values) -> Values:
        return values

    def pull_back(self, values: Values, gradient: Values) -> Values:
        """Turn a gradient at the model's `values` into one in the reparametrisation's."""
        return gradient


@dataclass(frozen=True)
class Reparametrisations(Reparametrisation):
    """Reparametrisations of different parameters, as one."""

    steps: list[Reparametrisation]

    @property
    def ranges(self) -> dict[str, Range]:
        return {
            name: span
            for reparametrisation in self.steps
            for name, span in reparametrisation.ranges.items()
        }

    def to_model(self, values: Values) -> Values:
        for reparametrisation in self.steps:
            values = reparametrisation.to_model(values)
        return values

    def to_search(self, values: Values) -> Values:
        for reparametrisation in self.steps:
            values = reparametrisation.to_search(values)
        return values

    def pull_back(self, values: Values, gradient: Values) -> Values:
        for reparametrisation in self.steps:
            gradient = reparametrisation.pull_back(values, gradient)
        return gradient


class Part:
    """A part overrides what it has."""

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        return []

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        """The coordinates for a search, in which the `bounded` parameters keep their own."""
        return Reparametrisation()

    def complete(self, given: Values) -> Values:
        """A user's values, with any that follow from them."""
        return given

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        """Its prior on the coordinates of the search. Only members use the full one."""
        return None

    def noise(self, values: Values, data: Observations) -> RowTerm | None:
        """Its term in the variance of each row's noise."""
        return None

    def residuals(self, values: Values, data: Observations) -> Term | None:
        """Its term in what is left of y for the knots, the Gaussian part and the noise."""
        return None
