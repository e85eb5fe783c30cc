"""The points of a GeoDataFrame, and coordinate reference systems (CRS).

A CRS is kept as the attributes of a CF grid mapping. Those are plain values, so a stored model
opens without GeoPandas, and a map takes them as they are.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from skmvn._core.geography import named_axis
from skmvn._core.typing import Array
from skmvn._tables.column import column_of
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.table import Table

Crs = dict[str, Any]

WGS_84: Crs = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


def is_in_degrees(crs: Crs | None) -> bool:
    return crs is not None and crs.get("grid_mapping_name") == "latitude_longitude"


def crs_of(shapes: Any, argument: str) -> Crs | None:
    """Return the CRS of a GeoPandas object, or None. Angles in other units than degrees raise."""
    crs = getattr(shapes, "crs", None)
    if crs is None:
        return None
    if crs.is_geographic and not crs.axis_info[0].unit_name.lower().startswith("degree"):
        raise ValueError(
            f"The CRS of {argument}, {crs.name}, has angles in {crs.axis_info[0].unit_name}. "
            "Convert it to degrees with to_crs(4326)."
        )
    return crs.to_cf()


def metric_of(coordinates: Table, metric: str) -> str:
    """Return "geographic" if the coordinates' CRS is in degrees, or else `metric`, once checked."""
    if is_in_degrees(coordinates.crs):
        metric = "geographic"
    elif metric == "geographic" and coordinates.crs is not None:
        raise ValueError(
            "metric='geographic' needs degrees, but the CRS of X is a projection. Leave metric at "
            "its default, or pass X.to_crs(4326)."
        )
    if metric == "geographic" and coordinates.shape[1] != 2:
        raise ValueError(
            "metric='geographic' needs X to have 2 columns, longitude and latitude; got "
            f"{coordinates.shape[1]}: {coordinates.header}. Drop the others, such as a saved "
            "index, or name them in covariates."
        )
    return metric


def reproject(x: Array, y: Array, source: Crs | None, target: Crs | None) -> tuple[Array, Array]:
    """Convert eastward and northward coordinates to the CRS `target`, if both CRS are known."""
    if source is None or target is None or source == target:
        return x, y
    from pyproj import CRS, Transformer

    transformer = Transformer.from_crs(CRS.from_cf(source), CRS.from_cf(target), always_xy=True)
    return transformer.transform(x, y)


def in_crs(table: Table, crs: Crs | None) -> Table:
    """Return the table with its points reprojected to `crs`, if both CRS are known."""
    if not table.points or crs is None or table.crs in (None, crs):
        return table
    columns = list(table.columns)
    east, north = (columns[k].floats for k in table.points)
    moved = reproject(east, north, table.crs, crs)
    for k, values in zip(table.points, moved, strict=True):
        columns[k] = replace(columns[k], values=np.asarray(values))
    return replace(table, columns=tuple(columns), crs=crs, source=None)


def _point_coordinates(shapes: Array, table: Table) -> Array | None:
    """Return x and y with shape (n, 2), or None unless all the shapes are points.

    A missing or empty point gives NaN. Heights are dropped, with a warning if they vary.
    """
    import shapely

    is_absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if np.any(shapely.get_type_id(shapes[~is_absent]) != shapely.GeometryType.POINT):
        return None
    xyz = np.full((len(shapes), 3), np.nan)
    xyz[~is_absent] = shapely.get_coordinates(shapes[~is_absent], include_z=True)
    heights = np.nan_to_num(xyz[:, 2])
    if np.ptp(heights):
        warn_of_input(
            "heights",
            f"The points in the geometry of {table.argument} have heights, such as "
            f"{heights.max():g} in {table.row(np.argmax(heights))}, which are not used. To use "
            "them, pass geometry.z as a column; else drop them with force_2d().",
        )
    return xyz[:, :2]


def with_points(table: Table, position: int, crs: Crs | None) -> Table:
    """Replace the geometry at `position` by two columns of coordinates, if it holds only points.

    Other columns that repeat the coordinates, such as those the points were made from, are dropped.
    """
    coordinates = _point_coordinates(table.columns[position].values, table)
    if coordinates is None:
        return table

    def is_repeat(k: int) -> bool:
        column = table.columns[k]
        axis = named_axis(column.name)
        if axis is None or column.values.dtype.kind not in "iuf":
            return False
        return np.array_equal(column.values, coordinates[:, axis], equal_nan=True)

    before = [table.columns[k] for k in range(position) if not is_repeat(k)]
    after = [table.columns[k] for k in range(position + 1, table.shape[1]) if not is_repeat(k)]
    names = ["longitude", "latitude"] if is_in_degrees(crs) else ["x", "y"]
    if any(column.name in names for column in before + after):
        names = [f"geometry_{name}" for name in names]
    east, north = map(column_of, names, coordinates.T)
    points = (len(before), len(before) + 1)
    return replace(table, columns=(*before, east, north, *after), points=points, crs=crs)
