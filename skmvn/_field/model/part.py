"""The interface of a part of the model.

Gradients are computed in reverse mode. A term comes with a *pull-back*, which turns the derivative
of the log likelihood by that term into its derivatives by the parameters. Throughout the package,
``by_x`` is the derivative by x.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.parameters import Parameter, Range, Values, sum_gradients
from skmvn._linalg.evaluated import PullBack


class Term(NamedTuple):
    """An array that depends on the parameters, and its pull-back."""

    value: Array
    pull_back: PullBack


class Units(NamedTuple):
    """The working units, in the user's: y's zero (`level`), y's unit, and that of distance."""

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
        """The sum of the terms that are not None."""
        present = [term for term in terms if term is not None]
        return cls(
            sum(term.value for term in present), sum_gradients(term.slopes for term in present)
        )


class Reparametrisation:
    """A change of variables that makes parameters easier to search. The base is the identity.

    The search's variables keep the names of the parameters that they replace.
    """

    @property
    def ranges(self) -> dict[str, Range]:
        """The range of each entry that holds another quantity during the search."""
        return {}

    def to_model(self, values: Values) -> Values:
        return values

    def to_search(self, values: Values) -> Values:
        return values

    def pull_back(self, values: Values, gradient: Values) -> Values:
        """Turn a gradient by the model's parameters, at `values`, into one by the search's."""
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
    """One component of a model. A subclass overrides the methods for what it contributes."""

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        return []

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        """The variables to search. The parameters that a user has `bounded` stay as they are."""
        return Reparametrisation()

    def complete(self, given: Values) -> Values:
        """A user's values, with any that follow from them."""
        return given

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        """Its log prior density in the search's coordinates, up to a constant.

        `is_full` adds the priors that only the members (draws from the posterior) need.
        """
        return None

    def noise(self, values: Values, data: Observations) -> RowTerm | None:
        """Its term in the variance of each row's noise."""
        return None

    def residuals(self, values: Values, data: Observations) -> Term | None:
        """Its term in the residuals, warp(y) - mean, of shape (n_rows,)."""
        return None
