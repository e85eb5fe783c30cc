"""Operations on a user's table in its own library's type, for a pipeline's steps and matrices."""

from collections.abc import Sized
from dataclasses import replace
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse

from skmvn._tables.column import filled
from skmvn._tables.reader import array_of_rows, as_frame, is_from, read_table
from skmvn._tables.table import Table


def labelled(value: Any) -> Any:
    """Convert an array whose last axis has labels to pandas.

    Anything else is returned as it is, or as a NumPy array. The leading axes of a labelled
    DataArray of more than two dimensions are flattened into the rows.
    """
    if isinstance(value, np.ndarray | Real):
        return value
    import pandas as pd

    if is_from(value, "xarray"):
        if not value.ndim or value.dims[-1] not in value.indexes:
            return value.to_numpy()
        if value.ndim <= 2:
            return value.to_pandas()
        rows = value.to_numpy().reshape(-1, value.shape[-1])
        return pd.DataFrame(rows, columns=value.indexes[value.dims[-1]])
    frame = None if is_from(value, "pandas") else as_frame(value)
    if isinstance(frame, nw.DataFrame):
        return pd.DataFrame(frame.to_numpy(), columns=frame.columns)
    return value if frame is None else frame.to_numpy()


def take_rows(value: Any, rows: Any) -> Any:
    """Copy some rows of a user's table or vector, keeping its library's type."""
    if isinstance(value, Table):
        return value.take(rows)
    if hasattr(value, "iloc"):
        return value.iloc[rows].copy()
    if is_from(value, "xarray"):
        return value.isel({next(iter(value.sizes)): rows}).copy(deep=True)
    frame = as_frame(value)
    if frame is not None:
        return frame[rows].to_native()
    array = array_of_rows(value, "X") if isinstance(value, list | tuple) else value
    array = array.tocsr() if issparse(array) else filled(np.asanyarray(array))
    return array[rows].copy()


def own_copy(X: Any) -> Any:
    """Copy X for a user's pipeline, whose steps may write to it. Masked entries become missing."""
    if isinstance(X, Table):
        return X.export()
    if np.ma.isMaskedArray(X):
        X = filled(X)
    return X.copy() if hasattr(X, "copy") else X


def with_row_numbers(X: Any) -> Table:
    """Read X as a Table with row labels, so that a message about a fold names the original row."""
    import pandas as pd

    table = read_table(X)
    return replace(table, index=pd.RangeIndex(len(table))) if table.index is None else table


def count_rows(value: Any) -> int:
    """The length of a table or a vector of any library; 0 for a scalar."""
    frame = as_frame(value)
    if frame is not None:
        return len(frame)
    if hasattr(value, "data_vars"):
        return next(iter(value.sizes.values()), 0)
    if hasattr(value, "shape"):
        return value.shape[0] if value.shape else 0
    return len(value) if isinstance(value, Sized) else 0


def is_table(X: Any) -> bool:
    """Whether X has rows and columns, unlike the documents or images that a pipeline may take."""
    if isinstance(X, list | tuple):
        return np.asarray(X, dtype=object).ndim == 2
    if is_from(X, "geopandas") or hasattr(X, "data_vars") or isinstance(as_frame(X), nw.DataFrame):
        return True
    is_records = bool(getattr(getattr(X, "dtype", None), "names", None))
    return is_records or (getattr(X, "ndim", None) == 2 and not issparse(X))


def is_unlabelled(index: Any) -> bool:
    """Whether a pandas index is just 0, 1, ..., n - 1."""
    return list(index) == list(range(len(index)))


def aligned_frame(frame: Any, name: str) -> Any:
    """Put the columns of a square DataFrame in the order of its rows, if both have labels."""
    if frame.shape[0] != frame.shape[1] or frame.index.equals(frame.columns):
        return frame
    if frame.index.is_unique and set(frame.index) == set(frame.columns):
        return frame.loc[:, frame.index]
    if is_unlabelled(frame.index) or is_unlabelled(frame.columns):
        return frame
    raise ValueError(
        f"{name} has rows {list(frame.index[:5])} but columns {list(frame.columns[:5])}; give both "
        f"the same labels, or pass {name}.to_numpy()."
    )
