"""Read the cells of `predict_regions`, their weights, and the regions that they belong to."""

from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._decisions.polygons import cells_within, places_of, plane_of
from skmvn._law.wrappers import unwrap
from skmvn._maps.cells import Cells
from skmvn._maps.columns import Columns
from skmvn._maps.masks import is_polygons
from skmvn._tables.arguments import one_for_each_row, read_values
from skmvn._tables.geometry import crs_of, is_in_degrees
from skmvn._tables.native import count_rows
from skmvn._tables.reader import is_from, read_table
from skmvn._tables.schema import Schema
from skmvn._tables.table import RowIndex, Table, stacked


class Regions(NamedTuple):
    #: The cells, as the estimator takes them, and a weight for each.
    X: Any
    weights: Array
    #: A pandas Index, and for each of its labels the positions of that region's cells.
    labels: Any
    members: list[Array]


def read_regions(estimator: Any, X: Any, by: Any, weights: Any) -> Regions:
    import pandas as pd

    columns = _columns_of(estimator, X)
    if _is_grid(X):
        X, crs, by, weights = _from_grid(X, columns, by, weights)
    else:
        crs = crs_of(X, "X")
        if is_polygons(X) and not read_table(X).points:
            raise ValueError("X holds shapes that are not points. Give the cells' centroids.")
    columns = plane_of(columns)
    crs = crs or columns.crs
    rows = RowIndex.of(X, count_rows(X))
    if weights is not None:
        weights = read_values(
            "weights", np.full(rows.size, weights) if np.isscalar(weights) else weights, rows
        )
        if weights.min() < 0:
            raise ValueError(
                f"weights holds {weights.min():g}; give areas, or others of at least 0."
            )
    elif is_in_degrees(crs):
        weights = np.cos(np.radians(places_of(X, columns, crs)[1]))
    else:
        weights = np.ones(rows.size)
    if by is None:
        return Regions(X, weights, pd.Index(["all"], name="region"), [np.arange(rows.size)])
    if _are_polygons(by):
        return Regions(X, weights, *cells_within(by, X, columns, crs))
    return Regions(X, weights, *_labelled(by, rows))


def _columns_of(estimator: Any, X: Any) -> Columns:
    """A user's own estimator need not record its columns. They are then those of the table X."""
    if hasattr(estimator, "n_features_in_") or hasattr(unwrap(estimator), "n_features_in_"):
        return Columns.of(estimator)
    if _is_grid(X):
        raise ValueError("X is a grid, but estimator has no n_features_in_ to match. Give a table.")
    table = read_table(X)
    return Columns(table.shape[1], table.names, list(range(table.shape[1])), False, Schema())


def _are_polygons(by: Any) -> bool:
    return is_polygons(by) or (isinstance(by, list | tuple) and any(map(is_polygons, by[:1])))


def _is_grid(X: Any) -> bool:
    """A DataArray may also be a table, whose columns then have names or no labels at all."""
    if not is_from(X, "xarray"):
        return False
    return hasattr(X, "data_vars") or all(
        d in X.coords and X[d].dtype.kind in "iufM" for d in X.dims
    )


def _from_grid(like: Any, columns: Columns, by: Any, weights: Any) -> tuple[Table, Any, Any, Any]:
    """The unmasked cells, the CRS in which they are evenly spaced, and their `by` and `weights`."""
    import pandas as pd

    if not hasattr(like, "data_vars"):
        like = like.to_dataset(name=like.name or "values")
    named = [value for value in (by, weights) if isinstance(value, str)]
    if missing := [name for name in named if name not in like.variables]:
        raise ValueError(
            f"X has no variable {missing[0]!r} for by or weights; it has {list(like)}."
        )
    by, weights = (like[value] if isinstance(value, str) else value for value in (by, weights))
    # A variable of labels or weights is no mask, though it may hold only zeros and ones.
    own = {getattr(value, "name", None) for value in (by, weights)} - set(columns.names or ())
    like = like.drop_vars(own & set(like.data_vars))
    cells = Cells(like, columns, is_from_user=False)
    chunks = list(cells.rows())
    if not chunks:
        raise ValueError("X is a grid whose cells are all masked. Check its variables.")
    positions = np.concatenate([positions for positions, _ in chunks])
    if by is not None and not _are_polygons(by):
        # A region whose cells are all masked keeps its label.
        by = pd.Categorical(_on_grid("by", by, like, cells.sizes))[positions]
    if weights is not None:
        # As in any other variable, NaN marks a cell outside the study area.
        weights = _on_grid("weights", weights, like, cells.sizes)[positions].astype(float)
        weights[np.isnan(weights)] = 0.0
    return stacked([table for _, table in chunks]), cells.crs, by, weights


def _on_grid(name: str, value: Any, like: Any, sizes: dict[Any, int]) -> Array:
    """An argument with an entry for each cell of the grid, flattened."""
    shape = tuple(sizes.values())
    if is_from(value, "xarray"):
        for dim in value.dims:
            is_labelled = dim in value.coords and dim in like.coords
            if value.sizes[dim] != sizes.get(dim) or (
                is_labelled and not value[dim].variable.equals(like[dim].variable)
            ):
                raise ValueError(
                    f"{name} differs from X along {dim!r}. Align it with reindex_like."
                )
        return value.variable.set_dims(sizes).values.ravel()
    if np.shape(value) not in ((), shape):
        raise ValueError(f"{name} has shape {np.shape(value)}; the grid of X is {sizes}.")
    return np.broadcast_to(value, shape).ravel()


def _labelled(by: Any, rows: RowIndex) -> tuple[Any, list[Array]]:
    """A cell with no label is in no region. A declared category with no cells is an empty one."""
    import pandas as pd

    if isinstance(by, str):
        raise ValueError(f"by={by!r} names no variable of a grid. Give a label for each row of X.")
    column = one_for_each_row(
        "by", pd.Series(by) if isinstance(by, pd.Categorical) else by, rows
    ).columns[0]
    labels = pd.Categorical(column.values, column.categories)
    if not len(labels.categories):
        raise ValueError("by is missing in every cell. Give labels, or leave it out.")
    order = np.argsort(labels.codes, kind="stable")
    starts = np.searchsorted(labels.codes[order], np.arange(len(labels.categories)))
    name = getattr(by, "name", None) or "region"
    return labels.categories.rename(name), np.split(order, starts)[1:]
