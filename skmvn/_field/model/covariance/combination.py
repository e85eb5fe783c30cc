"""Sums and products of covariance functions."""

from dataclasses import dataclass

from skmvn._core.typing import Array
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Reparametrisation, Reparametrisations, RowTerm, Units
from skmvn._field.parameters import Parameter, Values
from skmvn._linalg.evaluated import CombinedKernel, EvaluatedKernel


@dataclass(frozen=True)
class Combination(CovarianceFunction):
    """A sum or a product of terms, whose parameters must differ in name.

    In a product, only one factor has the units of y.
    """

    terms: tuple[CovarianceFunction, ...]
    is_product: bool

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        return CombinedKernel([term.at(values, inputs) for term in self.terms], self.is_product)

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        return [entry for term in self.terms for entry in term.parameters(data, units)]

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        return Reparametrisations([term.reparametrisation(data, bounded) for term in self.terms])

    def complete(self, given: Values) -> Values:
        for term in self.terms:
            given = term.complete(given)
        return given

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        return RowTerm.total(term.log_prior(values, data, is_full) for term in self.terms)

    def with_derived(self, values: Values) -> Values:
        for term in self.terms:
            values = term.with_derived(values)
        return values

    def pull_back_derived(self, values: Values, gradient: Values) -> Values:
        for term in self.terms:
            gradient = term.pull_back_derived(values, gradient)
        return gradient

    @property
    def scales(self) -> tuple[str, ...]:
        return tuple(name for term in self.terms for name in term.scales)

    @property
    def sole_scale(self) -> str | None:
        if not self.is_product:
            return None
        return next((term.sole_scale for term in self.terms if term.sole_scale), None)

    @property
    def is_compiled(self) -> bool:
        return all(term.is_compiled for term in self.terms)

    def length(self, values: Values) -> float | None:
        return next(filter(None, (term.length(values) for term in self.terms)), None)

    def short_range(self, data: Observations) -> Values:
        return next(filter(None, (term.short_range(data) for term in self.terms)), {})
