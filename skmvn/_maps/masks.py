"""Which cells of a grid are predicted, by a raster's variables or by polygons.

A raster's cell is left blank where a variable that fills a column of X is missing, and where any
other variable on the grid is missing or is a flag that equals 0.
"""

from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._maps.variables import is_bounds
from skmvn._tables.geometry import Crs, crs_of, is_in_degrees
from skmvn._tables.reporting import warn_of_input

#: The attributes in which a raster that was not decoded names its code for a missing value.
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
#: Warn if a variable that is not clearly a mask blanks more than this share of the cells. A real
#: coast leaves about a third of its bounding box.
_SUSPECT_BLANK_SHARE = 0.8


def _is_missing(variable: Any) -> Array:
    """Return where a variable is NaN, or equals a fill value that its attributes declare."""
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
    """Whether the values are boolean, or 0 and 1, or 0 and 255 as in GDAL's masks.

    Numbers that are all 0 are taken as a template for the grid, and not as a flag.
    """
    if values.dtype.kind not in "iuf":
        return values.dtype == bool
    nonzero = values[~is_missing & (values != 0)]
    return len(nonzero) > 0 and nonzero.min() == nonzero.max() and nonzero[0] in (1, 255)


def _on_grid(variable: Any, is_blank: Array, sizes: dict[Any, int]) -> Array:
    """Broadcast `is_blank` from the variable's shape to the grid's.

    If the variable has extra dimensions, a cell is blank only if it is blank all along them.
    """
    blank = variable.to_base_variable().copy(data=is_blank)
    extra_dims = [dim for dim in blank.dims if dim not in sizes]
    return blank.all(extra_dims).set_dims(sizes).values


def _can_mask(like: Any, key: Any, sizes: dict[Any, int]) -> bool:
    """Whether a variable has only the grid's dimensions, or all of them and more.

    Dimensions of size 1 do not count against it. Scalars and cell bounds never mask.
    """
    dims = {dim for dim in like[key].dims if dim in sizes or like.sizes[dim] > 1}
    lies_along_grid = dims <= set(sizes)
    spans_grid = dims >= {dim for dim, size in sizes.items() if size > 1}
    return bool(dims) and (lies_along_grid or spans_grid) and not is_bounds(like, key)


def cells_inside(like: Any, keys: list[Any], sizes: dict[Any, int]) -> Array:
    """Return, in the grid's shape, where the variables `keys` have values and no other masks."""
    has_columns = np.ones(tuple(sizes.values()), dtype=bool)
    for key in keys:
        variable = like.variables[key]
        has_columns &= ~_on_grid(variable, _is_missing(variable), sizes)
    is_inside = has_columns.copy()
    boolean_coordinates = [key for key in like.coords if like[key].dtype == bool]
    for key in [*like.data_vars, *boolean_coordinates]:
        if key not in keys and _can_mask(like, key, sizes):
            is_blank, is_clear_mask = _blanked_cells(like, key, sizes)
            is_inside &= ~is_blank
            if not is_clear_mask:
                _warn_if_mostly_empty(key, is_blank & has_columns, has_columns.sum())
    return is_inside


def _blanked_cells(like: Any, key: Any, sizes: dict[Any, int]) -> tuple[Array, bool]:
    """Return the cells that an unused variable blanks, and whether it is clearly a mask."""
    variable = like.variables[key]
    is_blank = _is_missing(variable)
    # An earlier map of an event may be reused as the grid. Its zeros are results, and do not mask.
    is_result = {"threshold", "side"} <= set(like.attrs) and key in ("mask", "sign", "coverage")
    if is_result or not _is_flag(variable.values, is_blank):
        return _on_grid(variable, is_blank, sizes), False
    is_blank = is_blank | (variable.values == 0)
    is_clear_mask = (len(like.data_vars) == 1 or "mask" in str(key).lower()) and not is_blank.all()
    return _on_grid(variable, is_blank, sizes), is_clear_mask


def _warn_if_mostly_empty(key: Any, is_blank: Array, n_cells: int) -> None:
    if is_blank.sum() > _SUSPECT_BLANK_SHARE * n_cells:
        first = tuple(map(int, np.unravel_index(np.argmax(is_blank), is_blank.shape)))
        warn_of_input(
            "empty variable",
            f"The variable {key!r} of like is no column of X, but it blanks {is_blank.sum():,} of "
            f"{n_cells:,} cells, such as {first}. If it is no mask, drop it with drop_vars; if it "
            "is one, pass it as a boolean variable named 'mask'.",
        )


def is_polygons(like: Any) -> bool:
    """Whether `like` is a GeoDataFrame, a GeoSeries or one of shapely's shapes."""
    return hasattr(type(like), "geom_type")


def read_polygons(like: Any, crs: Crs | None) -> Any:
    """Return the union of the polygons, converted to `crs` if that and their own are known."""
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
    """Return (west, east, south, north) of polygons, across the date line if that is shorter."""
    import shapely

    west, south, east, north = area.bounds
    part_wests, _, part_easts, _ = shapely.bounds(shapely.get_parts(area)).T
    # Going east, a gap runs from the farthest edge so far to the start of the next part.
    order = np.argsort(part_wests)
    gap_starts = np.maximum.accumulate(part_easts[order])[:-1]
    gap_ends = part_wests[order][1:]
    gaps = gap_ends - gap_starts
    gap_outside_bounds = 360 - (east - west)
    if is_geographic and gaps.max(initial=0.0) > gap_outside_bounds:
        widest = np.argmax(gaps)
        west = gap_ends[widest]
        east = gap_starts[widest]
    return west, east, south, north


def within_polygons(area: Any, axes: list[Array], crs: Crs | None) -> Array:
    """Return whether each cell's centre is in the area or on its edge; shape (n_north, n_east)."""
    import shapely

    shapely.prepare(area)
    # The grid and the polygons may number the same meridian 360 degrees apart.
    shifts = (0, -360, 360) if is_in_degrees(crs) else (0,)
    east, north = axes
    is_within = [shapely.intersects_xy(area, east + shift, north[:, None]) for shift in shifts]
    return np.any(is_within, axis=0)
