"""Where on the map the cells lie, and which polygons hold them."""

from dataclasses import replace
from typing import Any

import numpy as np

from skmvn._core.geography import named_axis, named_direction
from skmvn._core.typing import Array
from skmvn._maps.columns import Columns
from skmvn._tables.geometry import Crs, in_crs, is_in_degrees, reproject
from skmvn._tables.reader import read_table


def plane_of(columns: Columns) -> Columns:
    """With just the eastward and the northward axis, if there are more and their names tell."""
    if len(columns.axes) <= 2 or not columns.names:
        return columns
    names = columns.names
    east, north = ([k for k in columns.axes if named_axis(names[k]) == axis] for axis in (0, 1))
    if len(east) != 1 or len(north) != 1:
        return columns
    is_geographic = all(named_direction(names[k]) for k in east + north)
    return replace(columns, axes=east + north, is_geographic=is_geographic)


def places_of(X: Any, columns: Columns, crs: Crs | None) -> tuple[Array, Array]:
    """The cells' eastward and northward coordinates in `crs`."""
    table = read_table(X)
    if table.points:
        table = in_crs(table, crs)
        return table.floats(table.points[0]), table.floats(table.points[1])
    if len(columns.axes) != 2:
        raise ValueError(
            f"by holds polygons, but the estimator has the coordinates {columns.axis_names}. Name "
            "two of them x and y, or longitude and latitude; or give a label for each cell."
        )
    is_named = set(columns.axis_names) <= set(table.header)
    east, north = map(table.header.index, columns.axis_names) if is_named else columns.axes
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


def cells_within(
    polygons: Any, X: Any, columns: Columns, crs: Crs | None
) -> tuple[Any, list[Array]]:
    """Each polygon's cells, by their centres. One on a border between two goes to the first."""
    import pandas as pd
    import shapely

    crs = _polygons_crs(polygons, [crs, columns.crs])
    east, north = places_of(X, columns, crs)
    shapes = np.atleast_1d(np.asarray(getattr(polygons, "geometry", polygons), dtype=object))
    is_present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if np.any(shapely.get_dimensions(shapes[is_present]) < 2):
        raise ValueError("by holds points or lines; give polygons, or a label for each cell.")
    shapes = shapely.make_valid(shapes)
    shapely.prepare(shapes)
    # The cells and the polygons may number the same meridian 360 degrees apart.
    easts = [east + shift for shift in ((0, -360, 360) if is_in_degrees(crs) else (0,))]
    members = []
    borders: list[Array] = []
    for shape in shapes:
        is_inside = np.any([shapely.contains_xy(shape, x, north) for x in easts], axis=0)
        is_touched = np.any([shapely.intersects_xy(shape, x, north) for x in easts], axis=0)
        border = np.flatnonzero(is_touched & ~is_inside)
        for earlier in np.flatnonzero(shapely.touches(shapes[: len(borders)], shape)):
            border = np.setdiff1d(border, borders[earlier])
        borders.append(border)
        members.append(np.union1d(np.flatnonzero(is_inside), border))
    if not any(map(len, members)):
        raise ValueError(
            f"The polygons of by, with the bounds {shapely.total_bounds(shapes).tolist()}, hold no "
            f"cell of X, such as ({east[0]:g}, {north[0]:g}). Check their CRS."
        )
    labels = polygons.index if hasattr(polygons, "iloc") else pd.RangeIndex(len(shapes))
    return labels.rename(labels.name or "region") if labels.nlevels == 1 else labels, members
