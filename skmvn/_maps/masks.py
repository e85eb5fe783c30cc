"""Which cells of a raster are to be predicted."""

from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._maps.variables import is_bounds
from skmvn._tables.geometry import Crs, crs_of, is_in_degrees
from skmvn._tables.reporting import warn_of_input

#: The attributes in which a raster that was not decoded names its code for a missing value.
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
#: A coast leaves a third of its bounding box. A variable that blanks more than this is suspect.
_MOSTLY_EMPTY = 0.8


def _is_missing(variable: Any) -> Array:
    """NaN, or the variable's own code for it."""
    import pandas as pd

    values = variable.values
    is_missing = np.asarray(pd.isna(values))
    if values.dtype.kind in "iuf":
        for name in _FILL_ATTRIBUTES:
            for code in np.ravel(variable.attrs.get(name, ())).tolist():
                # As a Python number, it is compared in the raster's own precision.
                with np.errstate(over="ignore"):
                    is_missing = is_missing | (values == code)
    return is_missing


def _is_flag(values: Array, is_missing: Array) -> bool:
    """Whether it is boolean, or of 0 and 1, or of 0 and 255 as GDAL's masks are.

    Numbers that are all 0 are a template, and no mask.
    """
    if values.dtype.kind not in "iuf":
        return values.dtype == bool
    others = values[~is_missing & (values != 0)]
    return len(others) > 0 and others.min() == others.max() and others[0] in (1, 255)


def _on_grid(variable: Any, is_blank: Array, sizes: dict[Any, int]) -> Array:
    """`is_blank` in the grid's shape. With more dimensions, it must be so in every layer."""
    blank = variable.to_base_variable().copy(data=is_blank)
    return blank.all([dim for dim in blank.dims if dim not in sizes]).set_dims(sizes).values


def _can_mask(like: Any, key: Any, sizes: dict[Any, int]) -> bool:
    """A variable that lies along the grid can. One with layers of its own must span the grid."""
    own = {dim for dim in like[key].dims if dim in sizes or like.sizes[dim] > 1}
    spans_grid = own >= {dim for dim, size in sizes.items() if size > 1}
    return bool(own) and (own <= set(sizes) or spans_grid) and not is_bounds(like, key)


def cells_inside(like: Any, keys: list[Any], sizes: dict[Any, int]) -> Array:
    """True, in the grid's shape, where the variables `keys` have values and no other one masks."""
    has_columns = np.ones(tuple(sizes.values()), dtype=bool)
    for key in keys:
        has_columns &= ~_on_grid(like.variables[key], _is_missing(like.variables[key]), sizes)
    is_inside = has_columns.copy()
    boolean_coordinates = [key for key in like.coords if like[key].dtype == bool]
    for key in [*like.data_vars, *boolean_coordinates]:
        if key not in keys and _can_mask(like, key, sizes):
            is_blank, is_meant = _blanks(like, key, sizes)
            is_inside &= ~is_blank
            if not is_meant:
                _warn_if_mostly_empty(key, is_blank & has_columns, has_columns.sum())
    return is_inside


def _blanks(like: Any, key: Any, sizes: dict[Any, int]) -> tuple[Array, bool]:
    """The cells that an unused variable blanks, and whether it is plainly meant as a mask."""
    variable = like.variables[key]
    is_blank = _is_missing(variable)
    # The map of an event serves as a grid. Its flags are results, and no mask.
    is_result = {"threshold", "side"} <= set(like.attrs) and key in ("mask", "sign", "coverage")
    if is_result or not _is_flag(variable.values, is_blank):
        return _on_grid(variable, is_blank, sizes), False
    is_blank = is_blank | (variable.values == 0)
    is_meant = (len(like.data_vars) == 1 or "mask" in str(key).lower()) and not is_blank.all()
    return _on_grid(variable, is_blank, sizes), is_meant


def _warn_if_mostly_empty(key: Any, is_lost: Array, n_cells: int) -> None:
    if is_lost.sum() > _MOSTLY_EMPTY * n_cells:
        first = tuple(map(int, np.unravel_index(np.argmax(is_lost), is_lost.shape)))
        warn_of_input(
            "empty variable",
            f"The variable {key!r} of like is no column of X, but it blanks {is_lost.sum():,} of "
            f"{n_cells:,} cells, such as {first}. If it is no mask, drop it with drop_vars; if it "
            "is one, pass it as a boolean variable named 'mask'.",
        )


def is_polygons(like: Any) -> bool:
    """Whether it is a GeoDataFrame, a GeoSeries or one of shapely's shapes."""
    return hasattr(type(like), "geom_type")


def read_polygons(like: Any, crs: Crs | None) -> Any:
    """Their union, in the estimator's CRS if both have one."""
    import shapely

    if crs is not None and crs_of(like, "like") is not None:
        like = like.to_crs(crs["crs_wkt"])
    shapes = np.atleast_1d(np.asarray(getattr(like, "geometry", like), dtype=object))
    shapes = shapes[~(shapely.is_missing(shapes) | shapely.is_empty(shapes))]
    if not len(shapes) or np.any(shapely.get_dimensions(shapes) < 2):
        kinds = sorted({shape.geom_type for shape in shapes})
        raise ValueError(f"like must hold polygons, to serve as a mask; it holds {kinds}.")
    return shapely.union_all(shapely.make_valid(shapes))


def region_of(area: Any, is_geographic: bool) -> tuple[float, ...]:
    """(west, east, south, north) of polygons, across the date line if that is the shorter way."""
    import shapely

    west, south, east, north = area.bounds
    starts, _, ends, _ = shapely.bounds(shapely.get_parts(area)).T
    order = np.argsort(starts)
    starts, reached = starts[order][1:], np.maximum.accumulate(ends[order])[:-1]
    gaps = starts - reached
    if is_geographic and gaps.max(initial=0.0) > 360 - (east - west):
        west, east = starts[np.argmax(gaps)], reached[np.argmax(gaps)]
    return west, east, south, north


def within_polygons(area: Any, axes: list[Array], crs: Crs | None) -> Array:
    """Shape (n_north, n_east): whether each cell's centre lies in the area, or on its edge."""
    import shapely

    shapely.prepare(area)
    turns = (0, -360, 360) if is_in_degrees(crs) else (0,)
    east, north = axes
    return np.any([shapely.intersects_xy(area, east + turn, north[:, None]) for turn in turns], 0)
