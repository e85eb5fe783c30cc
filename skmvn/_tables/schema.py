"""What an estimator remembers of its training table, so that it reads new ones alike."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skmvn._core.geography import named_axis, named_direction, named_order
from skmvn._tables.column import DAY, Column, dates_of, resolution
from skmvn._tables.geometry import WGS_84, Crs, in_crs
from skmvn._tables.reader import is_from, read_table
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.suspicions import describe_code, missing_code
from skmvn._tables.table import Table

#: A value is far if it lies beyond the training values by this many times their range. Held-out
#: rows of real tables reach 4 on skewed covariates, and a change of units gives hundreds.
_FAR_RANGES = 10


@dataclass(frozen=True)
class Schema:
    """The units of time, the CRS and the ranges of a training table.

    An estimator stores these fields as the dict ``_schema``. Earlier releases stored none.
    """

    #: For the position of each column of dates, the NumPy unit in which it is counted.
    dates: dict[int, str] = field(default_factory=dict)
    #: The positions of the dates that had a time zone.
    zoned: tuple[int, ...] = ()
    #: The positions of the dates that were durations.
    durations: tuple[int, ...] = ()
    #: Whether dates are handed on as dates. If X held nothing but dates, they become numbers.
    keeps_dates: bool = False
    #: Where a geometry's two coordinates stand, and their CRS.
    points: tuple[int, ...] = ()
    crs: Crs | None = None
    #: For the position of each column of numbers or dates, (minimum, maximum, margin). A new value
    #: that is more than the margin outside the range gives a warning.
    ranges: dict[int, tuple[float, float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Any) -> "Schema":
        """Return the schema of a fitted estimator, or an empty one if it has none."""
        return cls(**getattr(estimator, "_schema", {}))

    def conform(self, table: Table) -> Table:
        """Count dates in the training units, or in their own where the training had numbers."""
        columns = list(table.columns)
        for k, column in enumerate(columns):
            if column.kind == "date":
                unit = self.dates.get(k, resolution(column.values))
                columns[k] = replace(column, unit=unit)
        return replace(table, columns=tuple(columns))

    def restore(self, table: Table) -> Table:
        """Give a table of plain numbers the training table's dates, points and CRS."""
        columns = list(table.columns)
        for k in self.dates:
            if self.keeps_dates and columns[k].kind == "number":
                dates = dates_of(columns[k].floats, k in self.durations)
                zone = "UTC" if k in self.zoned else None
                columns[k] = Column(columns[k].name, "date", dates, time_zone=zone)
                table = replace(table, columns=tuple(columns), source=None)
        if self.points and not table.points:
            return replace(table, points=self.points, crs=self.crs)
        return table

    def warn_of_values(self, table: Table) -> None:
        """Give one warning for all that `_inspect` finds in the columns."""
        findings = [self._inspect(table, k) for k in range(table.shape[1])]
        if any(findings):
            warn_of_input("values", " ".join(filter(None, findings)))

    def _inspect(self, table: Table, position: int) -> str | None:
        """Describe a column's missing-value code, far value or change of time zone, if any."""
        column = _finite_part(table.columns[position])
        # If other columns have a range and this has none, it held labels, which may be any number.
        if column is None or (self.ranges and position not in self.ranges):
            return None
        low, high, margin = self.ranges.get(position, (math.nan,) * 3)
        code = missing_code(column, low, high) if column.kind == "number" else None
        if code is not None:
            return describe_code(table, position, code)
        if column.extremes[0] < low - margin or column.extremes[1] > high + margin:
            if column.kind == "date" and position not in self.dates:
                return (
                    f"The {table.where(position)} holds dates, such as {column.values[0]} in "
                    f"{table.row(0)}, but in training it held numbers. Give the same kind to both."
                )
            return _describe_far_value(table, position, low, high)
        # The argument "like" is a raster, whose dates cannot have a zone.
        if position in self.dates and column.kind == "date" and table.argument != "like":
            return _describe_zone(table, position, had_zone=position in self.zoned)
        return None


def _finite_part(column: Column) -> Column | None:
    """Keep the finite values of a column of numbers or dates. Return None if there are none."""
    if column.kind not in ("number", "date"):
        return None
    if np.isfinite(column.extremes).all():
        return column
    is_finite = np.isfinite(column.floats)
    return column.take(is_finite) if is_finite.any() else None


def _extremes_without_codes(column: Column) -> tuple[float, float]:
    """Return the minimum and the maximum of a finite column, ignoring missing-value codes."""
    code = missing_code(column) if column.kind == "number" else None
    if code is None or column.extremes == (code, code):
        return column.extremes
    return _extremes_without_codes(column.take(column.floats != code))


def _describe_far_value(table: Table, position: int, low: float, high: float) -> str:
    """Describe the value that lies furthest outside the training range, `low` to `high`."""
    column = table.columns[position]
    values = column.floats
    row = np.nanargmax(np.maximum(low - values, values - high))
    if column.kind == "date":
        excess = max(low - values[row], values[row] - high) / (high - low)
        finding = f"{column.values[row]}, {excess:.3g} times the training period away from it"
    else:
        finding = f"{values[row]:g}, far outside the training values, {low:g} to {high:g}"
    return (
        f"In {table.where(position)}, {table.row(row)} is {finding}, so the data say little of it. "
        "Check that the units and the order of the columns are those of the fit."
    )


def _describe_zone(table: Table, position: int, had_zone: bool) -> str | None:
    column = table.columns[position]
    if (column.time_zone is not None) == had_zone:
        return None
    return (
        f"The dates in {table.where(position)}, from {table.row(0)} on, have "
        f"{'no' if had_zone else 'a'} time zone, unlike the training ones. Dates without one are "
        "taken as UTC. Give both a zone with tz_localize, or neither."
    )


def _check_names(estimator: Any, table: Table, reset: bool) -> None:
    """Have scikit-learn record (if `reset`) or check the number of columns and their names."""
    known = getattr(estimator, "feature_names_in_", None)
    has_same_names = table.names == (None if known is None else list(known))
    if not reset and has_same_names and table.shape[1] == estimator.n_features_in_:
        return
    import pandas as pd

    empty = np.empty((1, table.shape[1]))
    placeholder = pd.DataFrame(empty, columns=table.header) if table.has_header else empty
    validate_data(estimator, placeholder, reset=reset, skip_check_array=True)


def read_training_table(estimator: Any, X: Any) -> Table:
    """Read the X of ``fit``, and record its columns on the estimator."""
    table = read_table(X)
    _check_names(estimator, table, reset=True)
    dated = {k: column for k, column in enumerate(table.columns) if column.kind == "date"}
    keeps_dates = len(dated) < table.shape[1]
    # An X of nothing but dates counts in their own resolution, as it does in scikit-learn.
    units = {k: DAY if keeps_dates else resolution(column.values) for k, column in dated.items()}
    zoned = tuple(k for k, column in dated.items() if column.time_zone is not None)
    durations = tuple(k for k, column in dated.items() if column.values.dtype.kind == "m")
    schema = Schema(units, zoned, durations, keeps_dates, table.points, table.crs)
    estimator._schema = vars(schema)
    return schema.conform(table)


def record_ranges(
    estimator: Any, table: Table, same_units: Collection[int] = (), longitude: int | None = None
) -> None:
    """Warn of codes in the training table, and record what a new value is compared with.

    The columns `same_units` are all judged by the widest of them, so that a map may be wider than
    a transect. A longitude is never far, since it may be numbered from any meridian.
    """
    schema = Schema.of(estimator)
    schema.warn_of_values(table)
    extremes = {}
    for k, column in enumerate(table.columns):
        finite = _finite_part(column)
        if finite is not None:
            extremes[k] = _extremes_without_codes(finite)
    widest = max(
        (high - low for k, (low, high) in extremes.items() if k in same_units), default=0.0
    )
    ranges = {}
    for k, (low, high) in extremes.items():
        margin = _FAR_RANGES * (widest if k in same_units else high - low)
        if k == longitude or named_direction(table.columns[k].name, is_strict=True) > 0:
            margin = max(margin, 360.0)
        if margin == 0:
            # A constant column gives no scale by which to judge new values.
            margin = math.inf
        ranges[k] = (low, high, margin)
    estimator._schema = vars(replace(schema, ranges=ranges))


def _axes_by_name(names: list[str]) -> tuple[int, ...]:
    """The positions of the eastward and the northward coordinate, if the names tell them."""
    bearings = [named_axis(name) for name in names]
    is_clear = bearings.count(0) == bearings.count(1) == 1
    return (bearings.index(0), bearings.index(1)) if is_clear else ()


def _match_training_geometry(estimator: Any, table: Table) -> Table:
    """Give a geometry's points the training CRS, and the training columns' names and order."""
    schema = Schema.of(estimator)
    names = list(getattr(estimator, "feature_names_in_", ()))
    axes = schema.points or _axes_by_name(names)
    axis_names = [names[k] for k in axes] if names else []
    is_geographic = getattr(estimator, "metric_", None) == "geographic" or named_order(axis_names)
    default_crs = WGS_84 if is_geographic else None
    table = in_crs(table, schema.crs or default_crs)
    if not axis_names:
        return table
    renamed = dict(zip(table.points, axis_names, strict=True))
    table = table.named([renamed.get(k, name) for k, name in enumerate(table.header)])
    is_reordering = Counter(table.header) == Counter(names)
    return table.select(map(table.header.index, names)) if is_reordering else table


def read_like_training(estimator: Any, X: Any, argument: str = "X") -> Table:
    """Read a table as the training one was, without yet comparing their columns."""
    names = list(getattr(estimator, "feature_names_in_", ()))
    table = read_table(X, argument, kept=names)
    if is_from(X, "xarray") and hasattr(X, "ndim") and set(table.header) != set(names):
        # A DataArray's labels need not be feature names, and it then goes by position.
        return table.named(range(table.shape[1]))
    return _match_training_geometry(estimator, table) if table.points else table


def read_new_table(estimator: Any, X: Any) -> Table:
    """Read the X of a fitted estimator's method, which must have the training columns."""
    table = read_like_training(estimator, X)
    _check_names(estimator, table, reset=False)
    schema = Schema.of(estimator)
    table = schema.conform(table)
    schema.warn_of_values(table)
    return table


def with_training_names(estimator: Any, X: Any) -> Table:
    """Read a table that skmvn itself made, under the names that the estimator was fitted with."""
    return read_table(X).named(getattr(estimator, "feature_names_in_", None))
