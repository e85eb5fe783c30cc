"""Read the cells of `predict_regions`, their weights, and the regions that they belong to."""

from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._maps.cells import Cells
from skmvn._maps.columns import Columns
from skmvn._maps.masks import is_polygons
from skmvn._tables.arguments import one_for_each_row, read_values
from skmvn._tables.geometry import Crs, crs_of, in_crs, is_in_degrees, reproject
from skmvn._tables.native import count_rows
from skmvn._tables.reader import is_from, read_table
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

    columns = Columns.of(estimator)
    if _is_grid(X):
        X, crs, by, weights = _from_grid(X, columns, by, weights)
    else:
        crs = crs_of(X, "X") or columns.crs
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
        weights = np.cos(np.radians(_places(X, columns, crs)[1]))
    else:
        weights = np.ones(rows.size)
    if by is None:
        return Regions(X, weights, pd.Index(["all"], name="region"), [np.arange(rows.size)])
    if is_polygons(by):
        return Regions(X, weights, *_within(by, X, columns, crs))
    return Regions(X, weights, *_labelled(by, rows))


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
    # A variable of zeros and ones would otherwise mask the grid.
    unused = [
        name for name in named if name in like.data_vars and name not in (columns.names or ())
    ]
    cells = Cells(like.drop_vars(unused), columns, is_from_user=False)
    chunks = list(cells.rows())
    if not chunks:
        raise ValueError("X is a grid whose cells are all masked. Check its variables.")
    positions = np.concatenate([positions for positions, _ in chunks])
    if by is not None and not is_polygons(by):
        # A region whose cells are all masked keeps its label.
        by = pd.Categorical(_on_grid("by", by, like, cells.sizes))[positions]
    if weights is not None:
        weights = _on_grid("weights", weights, like, cells.sizes)[positions]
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
    order = np.argsort(labels.codes, kind="stable")
    starts = np.searchsorted(labels.codes[order], np.arange(len(labels.categories)))
    name = getattr(by, "name", None) or "region"
    return labels.categories.rename(name), np.split(order, starts)[1:]


def _places(X: Any, columns: Columns, crs: Crs | None) -> tuple[Array, Array]:
    """The cells' eastward and northward coordinates in `crs`."""
    table = read_table(X)
    if table.points:
        table = in_crs(table, crs)
        return table.floats(table.points[0]), table.floats(table.points[1])
    if len(columns.axes) < 2:
        raise ValueError(f"Polygons need two coordinates; the estimator has {columns.axis_names}.")
    names = columns.axis_names[:2]
    east, north = (
        map(table.header.index, names) if set(names) <= set(table.header) else columns.axes[:2]
    )
    return reproject(table.floats(east), table.floats(north), columns.crs, crs)


def _polygons_crs(polygons: Any, known: list[Crs | None]) -> Crs | None:
    """The one among the cells' and the estimator's that the polygons are in."""
    own = getattr(polygons, "crs", None)
    stated = [crs for crs in known if crs is not None]
    if own is None or not (stated or own.is_geographic):
        return known[0]
    for crs in stated:
        # Degrees of two datums differ by far less than a cell.
        if (own.is_geographic and is_in_degrees(crs)) or own.equals(crs.get("crs_wkt", "")):
            return crs
    raise ValueError(
        f"by has the CRS {own.name}, which is not that of X or of the training sites. Convert it "
        "with to_crs; or if those have none, give them theirs."
    )


def _within(polygons: Any, X: Any, columns: Columns, crs: Crs | None) -> tuple[Any, list[Array]]:
    """Each polygon's cells, by their centres. One on a shared border goes to the first polygon."""
    import pandas as pd
    import shapely

    crs = _polygons_crs(polygons, [crs, columns.crs])
    east, north = _places(X, columns, crs)
    shapes = np.atleast_1d(np.asarray(getattr(polygons, "geometry", polygons), dtype=object))
    is_present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if np.any(shapely.get_dimensions(shapes[is_present]) < 2):
        raise ValueError("by holds points or lines; give polygons, or a label for each cell.")
    shapes = shapely.make_valid(shapes)
    shapely.prepare(shapes)
    # The cells and the polygons may number the same meridian 360 degrees apart.
    easts = [east + shift for shift in ((0, -360, 360) if is_in_degrees(crs) else (0,))]
    is_taken = np.zeros(len(east), dtype=bool)
    members = []
    for shape in shapes:
        is_inside = np.any([shapely.contains_xy(shape, x, north) for x in easts], axis=0)
        is_touched = np.any([shapely.intersects_xy(shape, x, north) for x in easts], axis=0)
        members.append(np.flatnonzero(is_inside | (is_touched & ~is_taken)))
        is_taken |= is_touched & ~is_inside
    if not any(map(len, members)):
        raise ValueError(
            f"The polygons of by, with the bounds {shapely.total_bounds(shapes).tolist()}, hold no "
            f"cell of X, such as ({east[0]:g}, {north[0]:g}). Check their CRS."
        )
    labels = getattr(polygons, "index", pd.RangeIndex(1))
    return labels.rename(labels.name or "region") if labels.nlevels == 1 else labels, members
