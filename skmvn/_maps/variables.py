"""Which variable of a raster fills each column of an estimator's X."""

from typing import Any

from skmvn._core.geography import bearing, name_words, named_direction
from skmvn._maps.columns import Columns

_BOUNDS = {"bnds", "bnd", "bounds", "vertices", "edges"}
#: For the eastward axis and the northward, the values of CF attributes that mark it.
_DEGREE_MARKS = (
    {"longitude", "degrees_east", "degree_east", "degrees_E", "degree_E", "degreesE", "degreeE"},
    {"latitude", "degrees_north", "degree_north", "degrees_N", "degree_N", "degreesN", "degreeN"},
)
_AXIS_MARKS = ({"X", "projection_x_coordinate"}, {"Y", "projection_y_coordinate"})


def _marks(variable: Any) -> set[str]:
    return {str(variable.attrs.get(name)) for name in ("standard_name", "units", "axis")}


def is_bounds(like: Any, key: Any) -> bool:
    """Whether a variable holds the edges of a coordinate's cells."""
    named = ({**each.encoding, **each.attrs}.get("bounds") for each in like.variables.values())
    has_corners = like.variables[key].shape[-1:] in ((2,), (4,))
    return key in named or (has_corners and bool(_BOUNDS & set(name_words(key))))


def _is_rotated(like: Any, key: Any) -> bool:
    """Whether its degrees are about a rotated pole, and so are no longitudes or latitudes."""
    names = {str(key), str(like.variables[key].attrs.get("standard_name"))}
    is_named = bool({"rotated", "rlon", "rlat"} & set(name_words(key)))
    return is_named or bool(names & {"grid_longitude", "grid_latitude"})


def holds_degrees(like: Any, key: Any, axis: int) -> bool:
    """Whether a variable is a longitude (axis 0) or a latitude (1), by its attributes or name."""
    is_marked = bool(_marks(like.variables[key]) & _DEGREE_MARKS[axis])
    direction = named_direction(key, is_strict=key not in like.coords)
    return (is_marked or direction == (1, -1)[axis]) and not _is_rotated(like, key)


def _first_match(role: str, *ranks: list[Any]) -> Any:
    """The one key of the first rank that has any, or None."""
    best = next(filter(None, ranks), [None])
    if len(best) > 1:
        raise ValueError(
            f"like has {best}, each of which could be the {role}. Drop all but one with "
            "drop_vars, or give that one the name of the column of X."
        )
    return best[0]


def _find_degrees(like: Any, axis: int) -> Any:
    """By CF attributes, then among the coordinates by name, and last among the data variables."""
    keys = [k for k in like.variables if holds_degrees(like, k, axis) and not is_bounds(like, k)]
    marked = [key for key in keys if _marks(like.variables[key]) & _DEGREE_MARKS[axis]]
    coordinates = [key for key in keys if key in like.coords]
    return _first_match(("longitude", "latitude")[axis], marked, coordinates, keys)


def axis_of(like: Any, key: Any) -> int | None:
    """0 if a variable or a dimension runs east, in any system; 1 if north; and else None."""
    marks = _marks(like.variables[key]) if key in like.variables else set()
    marked = (k for k in (0, 1) if marks & (_AXIS_MARKS[k] | _DEGREE_MARKS[k]))
    return next(marked, bearing(key))


def _find_axis(like: Any, axis: int) -> Any:
    """The dimension's own coordinate that runs east (axis 0) or north (1), or None."""
    keys = [key for key in like.sizes if key in like.variables and axis_of(like, key) == axis]
    return _first_match(("eastward axis", "northward axis")[axis], keys)


def find_projection(like: Any) -> Any:
    """The key of the raster's grid mapping, or None."""
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    keys = (k for k, each in like.variables.items() if not each.ndim and marks & set(each.attrs))
    return next(keys, None)


def _axis_key(like: Any, columns: Columns, axis: int) -> Any:
    """The variable for one of the estimator's coordinates, by anything but its position."""
    name = columns.axis_names[axis]
    direction = named_direction(name)
    if name in like.variables:
        return name
    if direction and (key := _find_degrees(like, 0 if direction > 0 else 1)) is not None:
        return key
    if len(columns.axes) != 2:
        return None
    # Another system's axes serve where the cells can be carried over, or there is no other clue.
    can_reproject = columns.crs is not None and find_projection(like) is not None
    is_open = not (columns.names or direction) or columns.schema.crs is not None
    return _find_axis(like, axis) if can_reproject or is_open else None


def _keys_by_position(like: Any, columns: Columns, axes: list[Any]) -> list[Any]:
    """For an X with no names: the dimensions from the last back, and the data variables in turn."""
    layers = {key: each for key, each in like.data_vars.items() if not is_bounds(like, key)}
    if None in axes:
        orders = [each.dims for each in layers.values()] + [tuple(like.sizes)]
        orders += [tuple(dim for dim in dims if like.sizes[dim] > 1) for dims in orders]
        dims = next((dims for dims in orders if len(dims) == len(axes)), [None] * len(axes))
        axes = [dim if dim in like.variables else None for dim in reversed(dims)]
        if columns.is_geographic:
            axes = [None if key is None or _is_rotated(like, key) else key for key in axes]
    others = [k for k in range(columns.size) if k not in columns.axes]
    rest = [key for key, each in layers.items() if each.ndim and key not in axes]
    if len(rest) > len(others):
        rest = [key for key in rest if layers[key].dtype != bool]
    if len(rest) != len(others) or all(f"x{k}" in like.variables for k in others):
        rest = [f"x{k}" if f"x{k}" in like.variables else None for k in others]
    keys = dict(zip(columns.axes + others, axes + rest, strict=True))
    return [keys[k] for k in range(columns.size)]


def find_keys(like: Any, columns: Columns) -> list[Any]:
    """For each column of X, the key of the variable that fills it."""
    axes = [_axis_key(like, columns, axis) for axis in range(len(columns.axes))]
    if columns.names:
        found = dict(zip(columns.axes, axes, strict=True))
        own = [name if name in like.variables else None for name in columns.names]
        keys = [found.get(k, key) for k, key in enumerate(own)]
    else:
        keys = _keys_by_position(like, columns, axes)
    if None in keys:
        labels = dict(zip(columns.axes, columns.axis_names, strict=True))
        wanted = columns.names or [labels.get(k, f"x{k}") for k in range(columns.size)]
        missing = [name for name, key in zip(wanted, keys, strict=True) if key is None]
        raise ValueError(
            f"like has {list(like.variables)}, but the estimator also needs {missing}. Add those "
            "to it, or rename its own."
        )
    return keys
