"""Read a y of labels or counts, and the trials or the exposure that go with it."""

from numbers import Number
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from skmvn._core.checks import as_floats
from skmvn._core.typing import Array
from skmvn._tables.arguments import one_for_each_row, read_values, warn_of_column_vector
from skmvn._tables.table import RowIndex


def read_labels(y: Any, rows: RowIndex, *, is_training: bool = False) -> Array:
    """Return y as a new vector of class labels, of their own type."""
    vector = one_for_each_row("y", y, rows)
    column = vector.columns[0]
    if (is_missing := column.is_missing()).any():
        raise ValueError(vector.missing_message(0, np.argmax(is_missing)))
    if column.kind == "number":
        vector.floats(0)  # It refuses infinities.
    if is_training:
        warn_of_column_vector(y)
    labels = np.array(column.values)
    if labels.dtype == object and column.kind == "label":
        # A categorical column of numbers holds them as objects, which scikit-learn refuses.
        is_text = any(isinstance(label, str) for label in column.levels())
        labels = labels if is_text else np.array(labels.tolist())
    check_classification_targets(labels)
    return labels


def as_indicator(labels: Array, classes: Array) -> Array:
    """Return 1.0 for the second of the two `classes`, and 0.0 for the first."""
    first, second = classes.tolist()
    cells = labels.astype(object)
    is_known = (cells == first) | (cells == second)
    if not is_known.all():
        raise ValueError(
            f"y holds {cells[np.argmin(is_known)]!r}, but the classes in training were "
            f"{[first, second]}. Use the same labels."
        )
    return (cells == second).astype(float)


def read_sizes(name: str, value: Any, rows: RowIndex) -> Array:
    """Return each row's trials or exposure, as `name` says, from a number or a vector."""
    is_scalar = isinstance(value, Number | str) or getattr(value, "ndim", None) == 0
    sizes = as_floats(name, value) if is_scalar else read_values(name, value, rows)
    sizes = np.broadcast_to(sizes, rows.size).copy()
    _refuse(sizes < 0, rows, name, sizes, "it cannot be negative. Give it as it is, not its log")
    if name == "trials":
        _refuse(sizes % 1 != 0, rows, name, sizes, "give whole numbers, or use exposure")
    return sizes


def check_counts(counts: Array, sizes: Array, name: str, rows: RowIndex) -> None:
    """Raise unless the counts are possible with those sizes, which are the argument `name`."""
    _refuse(counts < 0, rows, "y", counts, "a count cannot be negative. Drop or correct the row")
    remedy = f"give whole counts, and not shares or rates, and their denominators as {name}"
    _refuse(counts % 1 != 0, rows, "y", counts, remedy)
    if name == "trials":
        _refuse(counts > sizes, rows, "y", counts, "that is more successes than its trials allow")
    else:
        is_impossible = (sizes == 0) & (counts > 0)
        _refuse(is_impossible, rows, "y", counts, "its exposure is 0. Drop or correct the row")


def _refuse(is_bad: Array, rows: RowIndex, name: str, values: Array, reason: str) -> None:
    if is_bad.any():
        row = np.argmax(is_bad)
        raise ValueError(f"{name} is {values[row]:.10g} in {rows.name(row)}; {reason}.")
