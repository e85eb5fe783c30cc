"""Turn pandas, polars, Arrow, xarray, GeoPandas, masked and plain arrays into a Table."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import check_array

from skmvn._tables.column import Column, column_of, filled
from skmvn._tables.geometry import crs_of, with_points
from skmvn._tables.table import CRS_KEY, Table


def is_from(value: Any, package: str) -> bool:
    """Whether the value's class, or a base of it, comes from `package`, which is not imported."""
    return any(cls.__module__.partition(".")[0] == package for cls in type(value).__mro__)


def as_frame(value: Any) -> Any:
    """Wrap a value as an eager narwhals DataFrame or Series, or return None if it is neither."""
    if isinstance(value, np.ndarray | list | tuple | float | int | None):
        return None
    if type(value).__name__ == "RecordBatch":
        import pyarrow

        value = pyarrow.table(value)
    frame = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def _read_series(name: Any, series: Any) -> Column:
    """Make a Column of a narwhals Series, keeping its time zone or its order of categories."""
    dtype = series.dtype
    if dtype == nw.Datetime and dtype.time_zone is not None:
        native = series.to_native()
        zone = native.dt.tz if series.implementation.is_pandas() else dtype.time_zone
        naive = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return replace(column_of(name, naive.to_numpy()), time_zone=zone)
    if dtype not in (nw.Categorical, nw.Enum):
        return column_of(name, series.to_numpy())
    if series.implementation.is_polars() and dtype == nw.Categorical:
        # Unlike an Enum, a polars Categorical declares no order.
        return Column(name, "label", series.to_numpy())
    declared = dtype.categories if dtype == nw.Enum else series.cat.get_categories().to_list()
    # Arrow's to_numpy gives a missing label the value of another.
    cells = series.to_list() if series.implementation.is_pyarrow() else series.to_numpy()
    return Column(name, "label", np.array(cells, dtype=object), np.array(declared, dtype=object))


def _is_geometry(series: Any) -> bool:
    """Whether a pandas Series holds shapely geometries."""
    if series.dtype == object and len(series):
        return is_from(series.iloc[0], "shapely")
    return series.dtype.name == "geometry"


def _read_pandas(frame: Any, argument: str, kept: Collection[Any]) -> Table:
    """Read a pandas DataFrame column by column, since it may have repeated names or geometries."""
    all_series = [frame.iloc[:, k] for k in range(frame.shape[1])]
    geometries = [k for k, series in enumerate(all_series) if _is_geometry(series)]
    columns = []
    for k, series in enumerate(all_series):
        if k in geometries:
            columns.append(Column(series.name, "other", np.asarray(series)))
        else:
            columns.append(_read_series(series.name, nw.from_native(series, series_only=True)))
    table = Table(tuple(columns), argument, has_header=True, index=frame.index, source=frame)
    table = _validated(table)
    if geometries:
        active_name = getattr(frame, "active_geometry_name", None)
        active = [k for k in geometries if all_series[k].name == active_name]
        position = active[0] if active else geometries[0]
        if all_series[position].name not in kept:
            return with_points(table, position, crs_of(all_series[position].array, argument))
    # `Table.export` records here which columns came from points, and their CRS.
    exported = frame.attrs.get(CRS_KEY)
    if exported and set(exported["names"]) <= set(table.header):
        points = tuple(map(table.header.index, exported["names"]))
        return replace(table, points=points, crs=exported["crs"])
    return table


def _xarray_to_pandas(X: Any, argument: str) -> Any:
    """Convert a Dataset along one dimension, or a DataArray of sites by features, to a DataFrame.

    A DataArray whose features have no labels becomes a NumPy array.
    """
    if not hasattr(X, "data_vars"):
        has_names = X.ndim == 2 and X.dims[1] in X.indexes
        return X.to_pandas() if has_names else X.to_numpy()
    if len(X.sizes) != 1:
        raise ValueError(
            f"{argument} is a Dataset along {list(X.sizes)}, but a table has one dimension. Use "
            "to_dataframe().reset_index(), or for a map predict_grid(like=...)."
        )
    scalars = [name for name, variable in X.variables.items() if variable.ndim == 0]
    frame = X.drop_vars(scalars).to_dataframe()
    # Whole numbers or text along the dimension label the rows. Times or positions are data.
    if frame.index.dtype.kind in "fmM":
        frame[frame.index.name] = frame.index
    return frame


def _read_array(X: Any, argument: str) -> Table:
    """Read a structured array, nested lists, or anything that converts to a 2-D array."""
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        columns = tuple(column_of(name, X[name]) for name in X.dtype.names)
        return _validated(Table(columns, argument, has_header=True))
    if isinstance(X, list | tuple):
        X = array_of_rows(X, argument)
    if np.ma.isMaskedArray(X):
        X = filled(X)
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.size and X.dtype.kind != "c"):
        try:
            X = check_array(X, dtype=None, ensure_all_finite=False, input_name=argument)
        except ValueError as error:
            raise ValueError(f"{argument} must have shape (n_sites, n_features). {error}") from None
    array = np.asarray(X)
    columns = tuple(column_of(k, values) for k, values in enumerate(array.T))
    return Table(columns, argument, source=array)


def array_of_rows(rows: Any, argument: str) -> Any:
    """Convert a list of rows to an array, in which numbers stay numbers beside text. Masks stay."""
    try:
        array = np.asarray(rows)
    except ValueError as error:
        raise ValueError(f"The rows of {argument} differ in length; make them equal.") from error
    if array.ndim == 2 and np.ma.isMaskedArray(rows[0]):
        return np.ma.array(rows)
    return np.asarray(rows, dtype=object) if array.dtype.kind in "US" else array


def _validated(table: Table) -> Table:
    """Return the table, unless it is empty or holds complex numbers."""
    shape = table.shape if table.columns else (0, 0)
    if 0 in shape:
        raise ValueError(
            f"{table.argument} must have shape (n_sites, n_features), with at least 1 sample and 1 "
            f"feature; got {shape}."
        )
    if any(column.values.dtype.kind == "c" for column in table.columns):
        raise ValueError(f"Complex data not supported; give {table.argument} real numbers.")
    return table


def read_table(X: Any, argument: str = "X", kept: Collection[Any] = ()) -> Table:
    """Read any table. Missing values and text pass, until a column's numbers are asked for.

    `argument` names it in messages. A geometry becomes two columns, unless its name is in `kept`.
    """
    if isinstance(X, Table):
        return X
    if is_from(X, "xarray"):
        X = _xarray_to_pandas(X, argument)
    if is_from(X, "pandas") and X.ndim == 1 and hasattr(X, "iloc") and _is_geometry(X):
        X = X.to_frame("geometry")
    if is_from(X, "pandas") and X.ndim == 2:
        return _read_pandas(X, argument, kept)
    frame = as_frame(X)
    if not isinstance(frame, nw.DataFrame):
        return _read_array(X if frame is None else frame.to_numpy(), argument)
    columns = tuple(_read_series(name, frame[name]) for name in frame.columns)
    return _validated(Table(columns, argument, has_header=True))


def read_vector(value: Any, argument: str) -> Table:
    """Read a vector, or a table of one column, as a Table that messages call just `argument`."""
    if is_from(value, "xarray") and getattr(value, "ndim", None) == 1:
        value = value.to_pandas()
    frame = as_frame(value)
    if isinstance(frame, nw.Series):
        index = nw.maybe_get_index(frame)
        return _validated(Table((_read_series(0, frame),), argument, index=index))
    if frame is None:
        array = array_of_rows(value, argument) if isinstance(value, list | tuple) else value
        array = np.asanyarray(array)
        value = array.reshape(-1, 1) if array.ndim < 2 else array
    return replace(read_table(value, argument), has_header=False)
