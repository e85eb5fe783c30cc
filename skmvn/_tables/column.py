"""One column of a table: numbers, labels or dates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from skmvn._core.typing import Array

DAY = "D"
#: Months and years, whose lengths vary.
_UNEVEN_UNITS = ("M", "Y")


@dataclass(frozen=True)
class Column:
    """A name, a kind, and a vector that is never written to."""

    #: Its label in the user's table, or else its position.
    name: Any
    #: "other" is for objects such as shapes, which only a user's pipeline can make use of.
    kind: Literal["number", "label", "date", "other"]
    #: Numbers keep their type. Dates are ``datetime64``, in UTC if they had a zone; durations,
    #: which count as dates, are ``timedelta64``.
    values: Array
    #: The order of the labels, if the user's table declared one.
    categories: Array | None = None
    #: Whether the labels were text, and not declared categorical.
    is_text: bool = False
    time_zone: Any = None
    #: What dates are counted in, as a NumPy unit.
    unit: str = DAY

    def take(self, rows: Any) -> "Column":
        return replace(self, values=self.values[rows])

    def is_missing(self) -> Array:
        import pandas as pd

        return pd.isna(self.values)

    @cached_property
    def floats(self) -> Array:
        """The values as float64, with NaN where missing. Dates are counted in `unit` since 1970."""
        if self.kind == "date":
            return _count_dates(self.values, self.unit)
        if self.values.dtype == object:
            return np.where(self.is_missing(), np.nan, self.values).astype(float)
        return np.asarray(self.values, dtype=float)

    def has_floats(self) -> bool:
        """Whether every cell is a number, is text that spells one, or is missing."""
        try:
            return self.floats is not None
        except (TypeError, ValueError):
            return False

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest of `floats`. They reveal NaN and infinity without a mask."""
        return float(self.floats.min()), float(self.floats.max())

    def levels(self) -> Array:
        """Return the labels that occur, in their declared order if there is one, or else sorted."""
        import pandas as pd

        labels = pd.Categorical(self.values, self.categories).remove_unused_categories()
        return np.array(labels.categories, dtype=object)

    def to_pandas(self) -> Any:
        """The values as a DataFrame would hold them."""
        import pandas as pd

        if self.kind == "label" and not self.is_text:
            return pd.Categorical(self.values, self.categories)
        if self.time_zone is not None:
            return pd.DatetimeIndex(self.values, tz="UTC").tz_convert(self.time_zone).array
        return self.values


def resolution(dates: Array) -> str:
    """Return the NumPy unit of an array of dates, or days if it has none."""
    unit = np.datetime_data(dates.dtype)[0]
    return DAY if unit == "generic" else unit


def _nanoseconds(unit: Any) -> float:
    return float(np.timedelta64(1, unit) / np.timedelta64(1, "ns"))


def _count_dates(dates: Array, unit: str) -> Array:
    """Convert dates, from 1970, or durations to fractional counts of `unit`. NaT becomes NaN."""
    source_unit = resolution(dates)
    if source_unit != unit and source_unit in _UNEVEN_UNITS:
        source_unit = DAY
    # The type code is "M8" for dates, and "m8" for durations.
    type_code = f"{dates.dtype.kind}8"
    dates = dates.astype(f"{type_code}[{source_unit}]")
    if source_unit == unit:
        counts = dates.astype(float)
    elif unit in _UNEVEN_UNITS:
        # Whole months or years, plus the fraction of the current one that has passed.
        whole = dates.astype(f"{type_code}[{unit}]")
        start = whole.astype(dates.dtype)
        end = (whole + 1).astype(dates.dtype)
        counts = whole.astype(float) + (dates - start) / (end - start)
    else:
        # In this order, whole seconds give the same bits from any resolution.
        counts = dates.astype(float) * _nanoseconds(source_unit) / _nanoseconds(unit)
    return np.where(np.isnat(dates), np.nan, counts)


def dates_of(days: Array, is_duration: bool) -> Array:
    """Convert counts of days to durations, or to dates from 1970, to the nearest microsecond."""
    microseconds = np.rint(days * _nanoseconds(DAY) / 1000).astype("int64")
    return microseconds.astype("m8[us]" if is_duration else "M8[us]")


def column_of(name: Any, values: Array) -> Column:
    """Make a Column of a NumPy vector. Its kind follows the dtype or, for objects, the cells."""
    if np.ma.isMaskedArray(values):
        values = filled(values)
    if values.dtype.kind in "mM":
        return Column(name, "date", values)
    if values.dtype.kind in "UST":
        return Column(name, "label", values.astype(object), is_text=True)
    if values.dtype == object:
        return _column_of_objects(name, values)
    return Column(name, "number", values)


def _column_of_objects(name: Any, values: Array) -> Column:
    import pandas as pd

    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred == "period":
        return Column(name, "date", pd.PeriodIndex(values).to_timestamp().to_numpy())
    if inferred in ("timedelta", "timedelta64"):
        return Column(name, "date", pd.to_timedelta(values).to_numpy())
    if inferred in ("date", "datetime", "datetime64"):
        zones = (getattr(cell, "tzinfo", None) for cell in values)
        dates = pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
        return Column(name, "date", dates, time_zone="UTC" if any(zones) else None)
    is_mixed = inferred.startswith("mixed") and any(isinstance(v, str | bytes) for v in values)
    if inferred in ("string", "bytes") or is_mixed:
        return Column(name, "label", values, is_text=True)
    column = Column(name, "number", values)
    return column if column.has_floats() else replace(column, kind="other")


def filled(masked: Any) -> Array:
    """Return a plain array, with NaN, NaT or None in the place of the masked entries."""
    if not np.ma.is_masked(masked):
        return np.asarray(masked)
    if masked.dtype.kind in "mM":
        return masked.filled(np.array("NaT", dtype=masked.dtype))
    if masked.dtype.kind in "biuf":
        return masked.astype(float).filled(np.nan)
    return np.where(masked.mask, np.array(None), masked.data.astype(object))
