"""Signs of a mistake in a table that can be used as it is. Each gives an InputWarning."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from skmvn._core.geography import named_direction
from skmvn._core.typing import Array
from skmvn._tables.column import Column
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.table import RowIndex, Table
from skmvn._tables.text import explain_text, looks_like_numbers, spelling_key

#: What files hold for a missing value: runs of nines, the ends of the integer types, the fill
#: values of CMIP and netCDF, and the ends of the float types.
_NINES = [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_HUGE = [32767, 32768, 2147483647, 1e20, 1e30, 1e36, 9.96921e36, 3.4e38, 3.402823e38, 1.797693e308]
_NEGATIVE = [99, 99.9, 99.99, 999.25, 7777, 8888, 9998, *_NINES, *_HUGE]
_CODES = np.array([65535, *_NINES, *_HUGE, *np.negative(_NEGATIVE)])
#: The lower-case names of saved indices and IDs. The last alternative is the empty name.
_ID_NAME = re.compile(
    r"unnamed: ?\d+|(level_|__index_level_)\d+_*|index|(.*[ _.]|f|object|row)?id|"
)
#: With at least this many rows, consecutive whole numbers are unlikely to be measurements.
_FEWEST_ROW_NUMBERS = 20
#: The share by which a degree of longitude may be shorter than one of latitude.
_MOST_DISTORTION = 0.1


def _is_code(value: float) -> bool:
    # A code that was stored in float32 keeps six digits.
    return bool(np.any(np.abs(value / _CODES - 1) < 1e-6))


def missing_code(column: Column, low: float = math.nan, high: float = math.nan) -> float | None:
    """Return a finite column's minimum or maximum if it looks like a missing-value code.

    It must be a usual code, and every value within 50% of it must be one too. `low` and `high` are
    the range of any training values. They count as values, and nothing between them is a code.
    """
    for extreme in column.extremes:
        if low <= extreme <= high or not _is_code(extreme):
            continue
        values = np.r_[column.floats, low, high]
        nearby = np.unique(values[np.abs(values / extreme - 1) < 0.5])
        if all(map(_is_code, nearby)):
            return extreme
    return None


def describe_code(table: Table, position: int, code: float) -> str:
    """Write the warning for a missing-value code in the column at `position`."""
    rows = np.flatnonzero(table.columns[position].floats == code)
    more = f", and so are {len(rows) - 1:,} more" if len(rows) > 1 else ""
    remedy = "Drop such rows, or fill them in."
    if table.argument == "like":
        remedy = "Name it in that variable's _FillValue attribute, or replace it with NaN."
    return (
        f"In {table.where(position)}, {table.row(rows[0])} is {code:g}{more}. That is a usual code "
        f"for a missing value, but it is taken as a number. {remedy}"
    )


def warn_of_row_numbers(coordinates: Table) -> None:
    """Warn of a coordinate that looks like a saved index or an ID, by its name or its values."""
    for position, column in enumerate(coordinates.columns):
        # "stationID" becomes "station_id".
        name = re.sub(r"(?<=[a-z])(?=I[dD]$)", "_", str(column.name)).lower()
        has_id_name = coordinates.shape[1] > 1 and _ID_NAME.fullmatch(name)
        # On a line or in the plane, consecutive numbers may well be times or places.
        should_check_values = coordinates.shape[1] > 2 and column.kind == "number"
        if has_id_name or (should_check_values and _is_consecutive(column.floats)):
            warn_of_input(
                "row numbers",
                f"The {coordinates.where(position)} looks like row numbers or IDs "
                f"({column.values[0]} in {coordinates.row(0)}), but the coordinates are taken to "
                f"be {coordinates.header}. Drop it, or read the file with index_col=0.",
            )
            return


def _is_consecutive(values: Array) -> bool:
    """Whether the values count the rows from 0 or from 1, in any order."""
    if len(values) < _FEWEST_ROW_NUMBERS or values.min() not in (0, 1):
        return False
    return bool(np.all(np.diff(np.sort(values)) == 1))


def warn_of_degrees(coordinates: Table) -> None:
    """Warn of longitudes and latitudes that a Euclidean metric would distort."""
    directions = [named_direction(name, is_strict=True) for name in coordinates.header]
    if 1 not in directions or -1 not in directions:
        return
    east = directions.index(1)
    north = directions.index(-1)
    latitudes = coordinates.floats(north)
    row = np.argmax(np.abs(latitudes))
    distortion = 1 - math.cos(math.radians(latitudes[row]))
    if abs(latitudes[row]) > 90 or distortion <= _MOST_DISTORTION:
        return
    remedy = "Set metric='geographic', or project" if len(directions) == 2 else "Project"
    warn_of_input(
        "degrees",
        f"The columns {coordinates.header[east]!r} and {coordinates.header[north]!r} of X seem to "
        f"be degrees, but the metric is Euclidean. At the latitude {latitudes[row]:g} of "
        f"{coordinates.row(row)}, a degree east is {distortion:.0%} shorter than a degree north. "
        f"{remedy} them.",
    )


def warn_of_labels(table: Table, positions: Iterable[int]) -> None:
    """Warn of labels that are numbers read as text, or one category spelt in several ways."""
    for position in positions:
        column = table.columns[position]
        if column.is_text and looks_like_numbers(column.values):
            row, remedy = explain_text(column.values)
            warn_of_input(
                f"labels of {column.name}",
                f"The {table.where(position)} is text, such as {str(column.values[row])!r} in "
                f"{table.row(row)}, so each of its values is a category. {remedy} If they are "
                "categories, give the column a categorical type.",
            )
        elif column.kind == "label":
            _warn_of_spellings(table, position)


def _warn_of_spellings(table: Table, position: int) -> None:
    column = table.columns[position]
    first_spellings: dict[Any, Any] = {}
    for level in column.levels():
        other = first_spellings.setdefault(spelling_key(level), level)
        if other != level:
            warn_of_input(
                f"labels of {column.name}",
                f"The {table.where(position)} has the categories {other!r} and {level!r} (as in "
                f"{table.row(column.values.tolist().index(level))}), which differ only in case or "
                "in spaces. If they are one, merge them, as with str.strip().str.lower().",
            )
            return


def warn_of_shuffled_index(vector: Table, rows: RowIndex) -> None:
    """Warn of a vector whose labels are those of X's rows in another order."""
    index = vector.index
    x_index = rows.labels
    if index is None or x_index is None or len(index) != len(x_index) or index.equals(x_index):
        return
    if index.nlevels == x_index.nlevels and index.isin(x_index).all() and x_index.isin(index).all():
        row = np.argmax(index.to_numpy() != x_index.to_numpy())
        name = vector.argument
        warn_of_input(
            f"index of {name}",
            f"{name} has the index of X in another order: {rows.name(row)} of X meets "
            f"{vector.row(row)} of {name}. As in scikit-learn, they are paired by position. To "
            f"pair them by label pass {name}.loc[X.index], or to confirm, {name}.to_numpy().",
        )


def warn_of_censored_side(y: Array, sides: Array, rows: RowIndex) -> None:
    """Warn if the rows marked 1 (at least y) have the lowest y, as below a detection limit."""
    marked = y[sides > 0]
    measured = y[sides == 0]
    if not (len(marked) and len(measured)):
        return
    if marked.min() <= measured.min() and marked.max() <= np.median(measured):
        warn_of_input(
            "censored",
            f"censored holds only 0 and 1, and 1 means that the value is at least y. But those "
            f"rows, such as {rows.name(np.argmax(sides > 0))}, have the lowest y. If they lie "
            "below a detection limit, mark them with -1, 'left' or True; if not, with 'right'.",
        )
