"""From a user's kernel and a table to a covariance function, and from its fitted values back."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels as sklearn_kernels

from skmvn._core.geography import named_order
from skmvn._core.typing import Array
from skmvn._field.kernels.base import (
    Kernel,
    Product,
    SimpleKernel,
    Sum,
    TermContext,
    metric_in,
    terms_of,
)
from skmvn._field.kernels.foreign import Foreign, adapted, without_white_noise
from skmvn._field.kernels.matern import Matern
from skmvn._field.kernels.same import Same
from skmvn._field.model.covariance.combination import Combination
from skmvn._field.model.covariance.placed import Placed, own_values, prefixed
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.features import Features
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Units
from skmvn._field.parameters import ParameterTable, Values
from skmvn._linalg.neighbours import typical_spacing
from skmvn._linalg.sources import Covariance, NoisyCovariance
from skmvn._tables.arguments import read_positions
from skmvn._tables.geometry import metric_of
from skmvn._tables.reader import read_table
from skmvn._tables.table import Table


class BoundKernel(NamedTuple):
    """A kernel, ready for one table."""

    function: CovarianceFunction
    #: Side by side, their encodings are the function's inputs.
    features: tuple[Features, ...]
    #: The values that the kernel holds, in the user's units and under the function's names.
    given: Values
    #: Under the same prefixes, the arguments of its terms that the field decided.
    settled: Values


def _own_positions(term: SimpleKernel, table: Table) -> tuple[int, ...] | None:
    columns = term._columns()
    if columns is None:
        return None
    positions = read_positions(f"The kernel {term!r}", columns, table)
    if not positions:
        raise ValueError(f"The kernel {term!r} has no columns; name at least one.")
    return positions


def coordinate_positions(kernel: Kernel, table: Table, covariates: tuple[int, ...]) -> list[int]:
    """The columns on which a field with this kernel has its maps, its knots and its metric.

    They are a geometry's points, if there are any. Otherwise they are what a term with the default
    columns gets, or if there is none those of the term that is most like a plane.
    """
    if table.points:
        return list(table.points)
    named = [(term, _own_positions(term, table)) for term in terms_of(kernel)]
    spatial = [own for term, own in named if own and isinstance(term, Matern)]
    others = {k for term, own in named if own and not isinstance(term, Matern) for k in own}
    free = [k for k in range(table.shape[1]) if k not in covariates]
    numbers = [k for k in free if table.columns[k].kind in ("number", "date")]
    if any(own is None for _, own in named):
        found = _default_columns([k for k in free if k not in others] or numbers, spatial)
    elif spatial:
        in_degrees = [own for own in spatial if named_order(table.select(own).names)]
        in_plane = [own for own in spatial if len(own) == 2]
        found = sorted((in_degrees or in_plane or spatial)[0])
    else:
        found = [k for k in numbers if k in others] or numbers
    return found


def _default_columns(free: list[int], named: list[tuple[int, ...]]) -> list[int]:
    """Without those that another Matern has `named`, as long as a plane is left.

    So ``Matern() * Matern("day")`` is of space and time, and ``Matern() + Matern("x")`` of x and y.
    """
    unnamed = [k for k in free if not any(k in own for own in named)]
    return unnamed if len(unnamed) > 1 else free


def label_positions(kernel: Kernel, table: Table) -> set[int]:
    """The columns whose values only name things, so that any number may stand in them."""
    terms = (term for term in terms_of(kernel) if isinstance(term, Same))
    return {k for term in terms for k in _own_positions(term, table) or ()}


def _prefix(term: SimpleKernel, number: int) -> str:
    name = type(term.kernel if isinstance(term, Foreign) else term).__name__
    return f"{name.lower()}{number}."


def _count_terms(kernel: Kernel) -> int:
    """Of the sum that it is, once its products are multiplied out."""
    if not isinstance(kernel, Sum | Product):
        return 1
    counts = map(_count_terms, kernel._operands())
    return sum(counts) if isinstance(kernel, Sum) else math.prod(counts)


class _Binder:
    """Visits the terms from left to right."""

    def __init__(self, context: TermContext, n_terms: int) -> None:
        self._context = context
        self._n_terms = n_terms
        self._seen: list[tuple[type, tuple[int, ...]]] = []
        self._inputs: list[Array] = []
        self.features: list[Features] = []
        self.given: Values = {}
        self.settled: Values = {}

    def bind(self, kernel: Any, has_units: bool, has_scale: bool) -> CovarianceFunction:
        """Without `has_scale`, the kernel's overall size belongs to another factor."""
        if isinstance(kernel, SimpleKernel):
            return self._bind_term(kernel, has_units, has_scale)
        operands = list(kernel._operands())
        if isinstance(kernel, Sum):
            terms = (self.bind(k, has_units, has_scale or i > 0) for i, k in enumerate(operands))
            return Combination(tuple(terms), is_product=False)
        sums = [i for i, each in enumerate(operands) if isinstance(each, Sum)]
        ours = [i for i, each in enumerate(operands) if not isinstance(each, Foreign)]
        leader = (sums or ours or [0])[0]
        factors = (
            self.bind(each, has_units and i == leader, has_scale and i == leader)
            for i, each in enumerate(operands)
        )
        return Combination(tuple(factors), is_product=True)

    def _place(self, features: Features) -> tuple[Array, tuple[int, int]]:
        """Its inputs, and where they stand among all. Terms with equal inputs share them."""
        inputs, start = features.encode(self._context.table), 0
        for earlier, known in zip(self.features, self._inputs, strict=True):
            is_alike = type(earlier) is type(features) and earlier.positions == features.positions
            if is_alike and np.array_equal(known, inputs):
                break
            start += known.shape[1]
        else:
            self.features.append(features)
            self._inputs.append(inputs)
        return inputs, (start, start + inputs.shape[1])

    def _bind_term(self, term: SimpleKernel, has_units: bool, has_scale: bool) -> Placed:
        positions = _own_positions(term, self._context.table) or self._context.coordinates
        context = self._context._replace(
            positions=positions,
            y_unit=self._context.y_unit if has_units else 1.0,
            n_alike=self._seen.count((type(term), positions)),
        )
        self._seen.append((type(term), positions))
        features = term._features(context)
        inputs, place = self._place(features)
        function = term._function(context, features, inputs)
        spacing = typical_spacing(inputs)
        given = _read_given(term, function, _without_values(inputs).at_sites(inputs, spacing))
        held_scale = None if has_scale else float(given.get(function.sole_scale or "", 1.0))
        prefix = _prefix(term, len(self._seen))
        self.given |= prefixed(given, prefix)
        self.settled |= prefixed(term._settled(context, features), prefix)
        unit = features.distance_unit
        return Placed(function, prefix, place, unit, spacing, has_units, held_scale, self._n_terms)


def _without_values(inputs: Array) -> Observations:
    return Observations(inputs, np.zeros(len(inputs)), np.zeros(len(inputs)))


def _read_given(term: SimpleKernel, function: CovarianceFunction, data: Observations) -> Values:
    entries = {each.name: each for each in function.parameters(data, Units(0.0, 1.0, 1.0, ""))}
    return {
        name: entries[name].read_value(value, f"In the kernel {term!r}, {name.rstrip('s')}")
        for name, value in term._given(entries).items()
    }


def bind(
    kernel: Kernel, table: Table, coordinates: list[int], metric: str, y_unit: float
) -> BoundKernel:
    """`kernel` must have been `adapted`."""
    context = TermContext(table, (), tuple(coordinates), metric, y_unit, 0)
    binder = _Binder(context, _count_terms(kernel))
    function = binder.bind(kernel, has_units=True, has_scale=True)
    return BoundKernel(function, tuple(binder.features), binder.given, binder.settled)


def with_values(kernel: Any, values: Values) -> Any:
    """A copy of a kernel that was bound, with its function's `values` in the user's units."""
    numbers = iter(range(1, 1 + len(list(terms_of(kernel)))))
    return _with_values(kernel, values, numbers)


def _with_values(kernel: Any, values: Values, numbers: Iterator[int]) -> Any:
    if isinstance(kernel, SimpleKernel):
        return kernel._with_values(own_values(values, _prefix(kernel, next(numbers))))
    first = _with_values(kernel.k1, values, numbers)
    second = _with_values(kernel.k2, values, numbers)
    if all(isinstance(each, sklearn_kernels.Kernel) for each in (first, second)):
        return first + second if isinstance(kernel, Sum) else first * second
    return type(kernel)(first, second)


def covariance_at(given_kernel: Kernel, X: Any) -> Covariance:
    """For `KernelCovariance`, where nothing is fitted. A scale that is not given is 1."""
    kernel, white = without_white_noise(adapted(given_kernel))
    assert kernel is not None
    table = read_table(X)
    coordinates = coordinate_positions(kernel, table, ())
    metric = metric_in(kernel, "euclidean")
    if coordinates:
        metric = metric_of(table.select(coordinates), metric)
    function, features, given, _ = bind(kernel, table, coordinates, metric, 1.0)
    data = _without_values(np.hstack([each.encode(table) for each in features]))
    entries = ParameterTable(function.parameters(data, Units(0.0, 1.0, 1.0, "")))
    scales = {name: 1.0 for name in entries if name.endswith(".scale")}
    values = function.complete(entries.to_working(scales | given))
    missing = [name.partition(".")[2] for name in entries if name not in values]
    if any(getattr(term, "nu", None) == "auto" for term in terms_of(kernel)):
        missing.append("nu")
    if missing:
        raise ValueError(
            f"kernel={given_kernel!r} lacks {sorted(set(missing))}, and a KernelCovariance fits "
            "nothing. Give them, or pass a fitted field's kernel_."
        )
    source = function.at(function.with_derived(values), data.inputs)
    noise = sum(each.noise_level for each in white)
    return NoisyCovariance(source, np.full(source.size, noise)) if noise else source
