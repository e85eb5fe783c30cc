"""Rows and columns of a table, which is a DataFrame or an array."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from skmvn._core.typing import Array


def as_table(X: Any) -> Any:
    """A DataFrame as it is, and anything else as an array in which numbers stay numbers."""
    if hasattr(X, "iloc"):
        return X
    array = np.asarray(X)
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


def rows_of(table: Any, index: Any) -> Any:
    return table.iloc[index] if hasattr(table, "iloc") else as_table(table)[index]


def columns_of(table: Any, positions: Any) -> Any:
    return table.iloc[:, positions] if hasattr(table, "iloc") else table[:, positions]


def without_columns(table: Any, positions: Iterable[int]) -> Any:
    return columns_of(table, np.delete(np.arange(table.shape[1]), list(positions)))


def column_of(table: Any, position: int) -> Any:
    """One column, as a Series."""
    import pandas as pd

    return table.iloc[:, position] if hasattr(table, "iloc") else pd.Series(table[:, position])


def is_categorical(column: Any) -> bool:
    """Whether a Series is declared so, or holds text."""
    if column.dtype.name == "category":
        return True
    return column.dtype.kind in "OUS" and any(isinstance(v, str | bytes) for v in column)


def holds_categories(X: Any) -> bool:
    """Whether any column of a table is categorical."""
    table = as_table(X) if isinstance(X, list | tuple | np.ndarray) else X
    if (
        not (hasattr(table, "iloc") or getattr(table, "dtype", None) == np.dtype(object))
        or table.ndim != 2
    ):
        return False
    return any(is_categorical(column_of(table, k)) for k in range(table.shape[1]))


def with_names(estimator: Any, X: Any) -> Any:
    """X with the column names that the estimator was fitted with, if any."""
    if hasattr(X, "iloc") or not hasattr(estimator, "feature_names_in_"):
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=estimator.feature_names_in_)


def first_occurrences(rows: Array) -> Array:
    """Where each distinct row first stands, in increasing order."""
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])


def matching_rows(rows: Array, table: Array) -> Array:
    """For each row, the index of an equal one in `table`, or -1."""
    import pandas as pd

    wanted, known = (
        pd.util.hash_pandas_object(pd.DataFrame(a), index=False) for a in (rows, table)
    )
    keys, first = np.unique(known, return_index=True)
    position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[position] == wanted, first[position], -1)


def row_labels(X: Any, rows: Any) -> Array | None:
    """The labels of some rows of X; None if they are just 0, 1, 2 and so on."""
    labels = np.asarray(X.index)[rows] if hasattr(X, "iloc") else rows
    return None if np.array_equal(labels, np.arange(len(labels))) else labels
