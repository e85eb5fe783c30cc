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
_LOG_SCALE_DEVIATION = 1.5


def own_values(values: Values, prefix: str) -> Values:
    """Those that have the prefix, without it; and the field's smoothness."""
    own = {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}
    return own | ({"nu": values["nu"]} if "nu" in values else {})


def prefixed(own: Values, prefix: str) -> Values:
    """The reverse of `own_values`."""
    return {prefix + name: value for name, value in own.items() if name != "nu"}


@dataclass(frozen=True)
class Placed(CovarianceFunction):
    """`inner` knows nothing of the other terms."""

    inner: CovarianceFunction
    #: What its parameters' names begin with.
    prefix: str
    #: The first of its inputs, and the one after the last.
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
        inner = self.inner.at(own_values(values, self.prefix), self._own_inputs(inputs))
        return RenamedKernel(inner, self.prefix, self.inputs)

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        own_units = Units(0.0, units.y if self.has_units else 1.0, self.distance_unit, "")
        return list(map(self._renamed, self.inner.parameters(self._own_data(data), own_units)))

    def _renamed(self, entry: Parameter) -> Parameter:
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
            is_public=False,
            # One term among several may rightly vanish, or become a constant.
            may_end_on_bound=entry.may_end_on_bound or self.n_terms > 1 or not self.has_units,
        )

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        return _PrefixedReparametrisation(
            self.inner.reparametrisation(self._own_data(data), set()), self.prefix
        )

    def complete(self, given: Values) -> Values:
        return given | prefixed(self.inner.complete(own_values(given, self.prefix)), self.prefix)

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        own = own_values(values, self.prefix)
        priors = [self.inner.log_prior(own, self._own_data(data), is_full)]
        if is_full and self.n_terms > 1 and self.held_scale is None:
            priors += [self._scale_prior(name, own[name]) for name in self.inner.scales]
        value, slopes = RowTerm.total(priors)
        return RowTerm(value, prefixed(slopes, self.prefix))

    def _scale_prior(self, name: str, scale: float) -> RowTerm:
        """Lognormal. Under a flat prior, a term that the data do not need would have no mode."""
        score = math.log(scale * math.sqrt(self.n_terms)) / _LOG_SCALE_DEVIATION
        return RowTerm(-0.5 * score**2, {name: -score / _LOG_SCALE_DEVIATION / scale})

    def with_derived(self, values: Values) -> Values:
        own = self.inner.with_derived(own_values(values, self.prefix))
        return values | prefixed(own, self.prefix)

    def pull_back_derived(self, values: Values, gradient: Values) -> Values:
        own = (own_values(each, self.prefix) for each in (values, gradient))
        return gradient | prefixed(self.inner.pull_back_derived(*own), self.prefix)

    @property
    def scales(self) -> tuple[str, ...]:
        return tuple(self.prefix + name for name in self.inner.scales) if self.has_units else ()

    @property
    def sole_scale(self) -> str | None:
        own = self.inner.sole_scale
        return self.prefix + own if own and self.has_units else None

    @property
    def is_compiled(self) -> bool:
        return self.inner.is_compiled

    def length(self, values: Values) -> float | None:
        return self.inner.length(own_values(values, self.prefix))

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
        return values | prefixed(self.inner.to_model(own_values(values, self.prefix)), self.prefix)

    def to_search(self, values: Values) -> Values:
        return values | prefixed(self.inner.to_search(own_values(values, self.prefix)), self.prefix)

    def pull_back(self, values: Values, gradient: Values) -> Values:
        own = (own_values(each, self.prefix) for each in (values, gradient))
        return gradient | prefixed(self.inner.pull_back(*own), self.prefix)
