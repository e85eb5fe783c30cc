"""A covariance function as one term among others: on its own inputs, and under its own names."""

import math
from dataclasses import dataclass, replace

from skmvn._core.typing import Array
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Reparametrisation, RowTerm, Units
from skmvn._field.parameters import Parameter, Range, Values
from skmvn._linalg.evaluated import EvaluatedKernel, RenamedKernel

#: For members: the standard deviation of the log of a term's scale, about its start.
_LOG_SCALE_SD = 1.5


def unprefixed(values: Values, prefix: str) -> Values:
    """One term's values, under their names without its `prefix`, and the shared "nu"."""
    inner = {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}
    if "nu" in values:
        inner["nu"] = values["nu"]
    return inner


def prefixed(values: Values, prefix: str) -> Values:
    """The inverse of `unprefixed`, without "nu"."""
    return {prefix + name: value for name, value in values.items() if name != "nu"}


@dataclass(frozen=True)
class Placed(CovarianceFunction):
    """Gives the term `inner` its columns of the inputs, and prefixes its parameters' names."""

    inner: CovarianceFunction
    #: What its parameters' names begin with. A field's main term has none, so they are public.
    prefix: str
    #: The start and the stop of its columns among the inputs.
    inputs: tuple[int, int]
    #: The user's value of a unit of distance among those, and their typical spacing.
    distance_unit: float
    spacing: float
    #: Whether it has the units of y. In a product, only one factor does.
    has_units: bool
    #: The value at which a product holds its scale, or None if that is free.
    held_scale: float | None
    #: The number of terms that share y's variance.
    n_terms: int

    def _own_inputs(self, inputs: Array) -> Array:
        return inputs[:, slice(*self.inputs)]

    def _own_data(self, data: Observations) -> Observations:
        return data.at_sites(self._own_inputs(data.inputs), self.spacing)

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        inner = self.inner.at(unprefixed(values, self.prefix), self._own_inputs(inputs))
        return RenamedKernel(inner, self.prefix, self.inputs)

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        symbol = "" if self.prefix else units.distance_symbol
        own_units = Units(0.0, units.y if self.has_units else 1.0, self.distance_unit, symbol)
        return list(map(self._renamed, self.inner.parameters(self._own_data(data), own_units)))

    def _renamed(self, entry: Parameter) -> Parameter:
        """A parameter of `inner` as the whole kernel has it. The terms start with equal shares."""
        span = entry.range
        if entry.name == self.inner.sole_scale and self.held_scale is not None:
            span = Range.pinned(self.held_scale)
        elif entry.name in self.inner.scales:
            span = span._replace(start=span.start / math.sqrt(self.n_terms))
        return replace(
            entry,
            name=self.prefix + entry.name,
            range=span,
            needs=None,
            is_public=not self.prefix,
            # One term among several may rightly vanish, or become a constant.
            may_end_on_bound=entry.may_end_on_bound or self.n_terms > 1 or not self.has_units,
        )

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        own = set(unprefixed(dict.fromkeys(bounded), self.prefix))
        inner = self.inner.reparametrisation(self._own_data(data), own)
        return _PrefixedReparametrisation(inner, self.prefix)

    def complete(self, given: Values) -> Values:
        return given | prefixed(self.inner.complete(unprefixed(given, self.prefix)), self.prefix)

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        inner_values = unprefixed(values, self.prefix)
        priors = [self.inner.log_prior(inner_values, self._own_data(data), is_full)]
        if is_full and self.n_terms > 1 and self.held_scale is None:
            priors += [self._scale_prior(name, inner_values[name]) for name in self.inner.scales]
        value, slopes = RowTerm.total(priors)
        return RowTerm(value, prefixed(slopes, self.prefix))

    def _scale_prior(self, name: str, scale: float) -> RowTerm:
        """A lognormal prior. Under a flat one, a term that is not needed would have no mode."""
        score = math.log(scale * math.sqrt(self.n_terms)) / _LOG_SCALE_SD
        return RowTerm(-0.5 * score**2, {name: -score / _LOG_SCALE_SD / scale})

    def with_derived(self, values: Values) -> Values:
        derived = self.inner.with_derived(unprefixed(values, self.prefix))
        return values | prefixed(derived, self.prefix)

    def pull_back_derived(self, values: Values, gradient: Values) -> Values:
        by_inner = self.inner.pull_back_derived(
            unprefixed(values, self.prefix), unprefixed(gradient, self.prefix)
        )
        return gradient | prefixed(by_inner, self.prefix)

    @property
    def scales(self) -> tuple[str, ...]:
        return tuple(self.prefix + name for name in self.inner.scales) if self.has_units else ()

    @property
    def sole_scale(self) -> str | None:
        name = self.inner.sole_scale
        return self.prefix + name if name and self.has_units else None

    @property
    def is_compiled(self) -> bool:
        return self.inner.is_compiled

    def length(self, values: Values) -> float | None:
        return self.inner.length(unprefixed(values, self.prefix))

    def short_range(self, data: Observations) -> Values:
        return prefixed(self.inner.short_range(self._own_data(data)), self.prefix)


@dataclass(frozen=True)
class _PrefixedReparametrisation(Reparametrisation):
    inner: Reparametrisation
    prefix: str

    @property
    def ranges(self) -> dict[str, Range]:
        return prefixed(self.inner.ranges, self.prefix)

    def to_model(self, values: Values) -> Values:
        return values | prefixed(self.inner.to_model(unprefixed(values, self.prefix)), self.prefix)

    def to_search(self, values: Values) -> Values:
        return values | prefixed(self.inner.to_search(unprefixed(values, self.prefix)), self.prefix)

    def pull_back(self, values: Values, gradient: Values) -> Values:
        by_inner = self.inner.pull_back(
            unprefixed(values, self.prefix), unprefixed(gradient, self.prefix)
        )
        return gradient | prefixed(by_inner, self.prefix)
