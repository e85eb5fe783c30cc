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
    terms_of,
)
from skmvn._field.kernels.foreign import Foreign
from skmvn._field.kernels.matern import Matern
from skmvn._field.kernels.same import Same
from skmvn._field.model.covariance.combination import Combination
from skmvn._field.model.covariance.placed import Placed, prefixed, unprefixed
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.features import Features
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Units
from skmvn._field.parameters import Values
from skmvn._linalg.neighbours import typical_spacing
from skmvn._tables.arguments import read_positions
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
    """The positions of the columns that a term names; None if it takes the coordinates."""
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
    terms = [(term, _own_positions(term, table)) for term in terms_of(kernel)]
    spatial = [columns for term, columns in terms if columns and isinstance(term, Matern)]
    others = {k for term, columns in terms if not isinstance(term, Matern) for k in columns or ()}
    free = [k for k in range(table.shape[1]) if k not in covariates]
    numeric = [k for k in free if table.columns[k].kind in ("number", "date")]
    if any(columns is None for _, columns in terms):
        return _default_columns([k for k in free if k not in others] or numeric, spatial)
    if spatial:
        in_degrees = [columns for columns in spatial if named_order(table.select(columns).names)]
        in_plane = [columns for columns in spatial if len(columns) == 2]
        return sorted((in_degrees or in_plane or spatial)[0])
    return [k for k in numeric if k in others] or numeric


def _default_columns(free: list[int], named: list[tuple[int, ...]]) -> list[int]:
    """The `free` columns less those that another Matern has `named`, if at least two remain.

    So ``Matern() * Matern("day")`` is of space and time, and ``Matern() + Matern("x")`` of x and y.
    """
    unnamed = [k for k in free if not any(k in columns for columns in named)]
    return unnamed if len(unnamed) > 1 else free


def label_positions(kernel: Kernel, table: Table) -> set[int]:
    """The positions of the columns that a `Same` uses, whose numbers are only labels."""
    terms = (term for term in terms_of(kernel) if isinstance(term, Same))
    return {k for term in terms for k in _own_positions(term, table) or ()}


def _prefix(term: SimpleKernel, number: int) -> str:
    """The prefix of the names of a term's parameters, such as "matern1."."""
    name = type(term.kernel if isinstance(term, Foreign) else term).__name__
    return f"{name.lower()}{number}."


def _count_terms(kernel: Kernel) -> int:
    """The number of terms in the kernel's sum, once its products are multiplied out."""
    if not isinstance(kernel, Sum | Product):
        return 1
    counts = map(_count_terms, kernel._operands())
    return sum(counts) if isinstance(kernel, Sum) else math.prod(counts)


class _Binder:
    """Builds a kernel's covariance function from left to right, and collects its terms' inputs."""

    def __init__(self, context: TermContext, n_terms: int, has_main_term: bool) -> None:
        self._has_main_term = has_main_term
        self._context = context
        self._n_terms = n_terms
        self._seen: list[tuple[type, tuple[int, ...]]] = []
        self._inputs: list[Array] = []
        self.features: list[Features] = []
        self.given: Values = {}
        self.settled: Values = {}

    def bind(self, kernel: Any, has_units: bool, has_scale: bool) -> CovarianceFunction:
        """The covariance function of a kernel, or of a part of one.

        `has_units` says whether it has the units of y. Without `has_scale`, another factor carries
        the overall scale, so its own is held: for a sum, that of the first term.
        """
        if isinstance(kernel, SimpleKernel):
            return self._bind_term(kernel, has_units, has_scale)
        operands = list(kernel._operands())
        if isinstance(kernel, Sum):
            terms = (self.bind(k, has_units, has_scale or i > 0) for i, k in enumerate(operands))
            return Combination(tuple(terms), is_product=False)
        # One factor carries the units and the scale: the first sum, else the first of skmvn's.
        sums = [i for i, factor in enumerate(operands) if isinstance(factor, Sum)]
        native = [i for i, factor in enumerate(operands) if not isinstance(factor, Foreign)]
        carrier = (sums or native or [0])[0]
        factors = (
            self.bind(factor, has_units and i == carrier, has_scale and i == carrier)
            for i, factor in enumerate(operands)
        )
        return Combination(tuple(factors), is_product=True)

    def _place(self, features: Features) -> tuple[Array, tuple[int, int]]:
        """A term's inputs, and their (start, stop) among all. Equal inputs are stored once."""
        inputs = features.encode(self._context.table)
        start = 0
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
        given = _read_given(term, function, without_values(inputs).at_sites(inputs, spacing))
        held_scale = None
        if not has_scale:
            held_scale = float(given.get(function.sole_scale, 1.0)) if function.sole_scale else 1.0
        prefix = _prefix(term, len(self._seen))
        self.settled |= prefixed(term._settled(context, features), prefix)
        if self._has_main_term and len(self._seen) == 1:
            prefix = ""
        self.given |= prefixed(given, prefix)
        unit = features.distance_unit
        return Placed(function, prefix, place, unit, spacing, has_units, held_scale, self._n_terms)


def without_values(inputs: Array) -> Observations:
    """Observations at `inputs` with y = 0, for asking a function for its parameters."""
    return Observations(inputs, np.zeros(len(inputs)), np.zeros(len(inputs)))


def _read_given(term: SimpleKernel, function: CovarianceFunction, data: Observations) -> Values:
    """The values that a term holds, validated, under the names of its function's parameters."""
    entries = {entry.name: entry for entry in function.parameters(data, Units(0.0, 1.0, 1.0, ""))}
    return {
        name: entries[name].read_value(value, f"In the kernel {term!r}, {name.rstrip('s')}")
        for name, value in term._given(entries).items()
    }


def bind(
    kernel: Kernel,
    table: Table,
    coordinates: list[int],
    metric: str,
    y_unit: float,
    has_main_term: bool = False,
) -> BoundKernel:
    """Bind a kernel, which must have been `adapted`, to the columns of a table.

    With `has_main_term`, the first term's parameters keep their plain names, as in ``params``.
    """
    context = TermContext(table, (), tuple(coordinates), metric, y_unit, 0)
    binder = _Binder(context, _count_terms(kernel), has_main_term)
    function = binder.bind(kernel, has_units=True, has_scale=True)
    return BoundKernel(function, tuple(binder.features), binder.given, binder.settled)


def with_values(kernel: Any, values: Values) -> Any:
    """A copy of a kernel that was bound, with its function's `values` in the user's units."""
    terms = list(terms_of(kernel))
    if "scale" in values:
        # It has a main term.
        values = prefixed(values, _prefix(terms[0], 1)) | values
    numbers = iter(range(1, 1 + len(terms)))
    return _with_values(kernel, values, numbers)


def _with_values(kernel: Any, values: Values, numbers: Iterator[int]) -> Any:
    """`with_values` for a part of a kernel. Each of its terms takes the next of `numbers`."""
    if isinstance(kernel, SimpleKernel):
        return kernel._with_values(unprefixed(values, _prefix(kernel, next(numbers))))
    first = _with_values(kernel.k1, values, numbers)
    second = _with_values(kernel.k2, values, numbers)
    if all(isinstance(operand, sklearn_kernels.Kernel) for operand in (first, second)):
        return first + second if isinstance(kernel, Sum) else first * second
    return type(kernel)(first, second)
