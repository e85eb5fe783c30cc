"""Which variable of a raster fills each column of an estimator's X.

A column takes the variable of its own name. Failing that, a coordinate is recognised by its CF
attributes or by the words in its name. Only an X without names is matched by position.
"""

from typing import Any

from skmvn._core.geography import name_words, named_axis, named_direction
from skmvn._maps.columns import Columns

#: Words in the name of a variable that holds the edges of cells.
_BOUNDS_WORDS = {"bnds", "bnd", "bounds", "vertices", "edges"}
#: The values of CF attributes that mark a longitude, and those that mark a latitude.
_DEGREE_MARKS = (
    {"longitude", "degrees_east", "degree_east", "degrees_E", "degree_E", "degreesE", "degreeE"},
    {"latitude", "degrees_north", "degree_north", "degrees_N", "degree_N", "degreesN", "degreeN"},
)
#: The values that mark the eastward and the northward axis of a projection.
_AXIS_MARKS = ({"X", "projection_x_coordinate"}, {"Y", "projection_y_coordinate"})


def _marks(variable: Any) -> set[str]:
    """Return the values of the CF attributes that can identify an axis."""
    return {str(variable.attrs.get(name)) for name in ("standard_name", "units", "axis")}


def is_bounds(like: Any, key: Any) -> bool:
    """Whether a variable holds the edges of a coordinate's cells."""
    declared_bounds = (
        {**variable.encoding, **variable.attrs}.get("bounds")
        for variable in like.variables.values()
    )
    has_corners = like.variables[key].shape[-1:] in ((2,), (4,))
    return key in declared_bounds or (has_corners and bool(_BOUNDS_WORDS & set(name_words(key))))


def _is_rotated(like: Any, key: Any) -> bool:
    """Whether a variable holds degrees about a rotated pole, not true longitudes or latitudes."""
    names = {str(key), str(like.variables[key].attrs.get("standard_name"))}
    is_named = bool({"rotated", "rlon", "rlat"} & set(name_words(key)))
    return is_named or bool(names & {"grid_longitude", "grid_latitude"})


def holds_degrees(like: Any, key: Any, axis: int) -> bool:
    """Whether a variable is a longitude (axis 0) or a latitude (1), by its attributes or name."""
    is_marked = bool(_marks(like.variables[key]) & _DEGREE_MARKS[axis])
    direction = named_direction(key, is_strict=key not in like.coords)
    is_named = direction > 0 if axis == 0 else direction < 0
    return (is_marked or is_named) and not _is_rotated(like, key)


def _first_match(role: str, *candidate_lists: list[Any]) -> Any:
    """Return the key in the first list that is not empty, or None. Raise if it holds several."""
    best = next((keys for keys in candidate_lists if keys), None)
    if best is None:
        return None
    if len(best) > 1:
        raise ValueError(
            f"like has {best}, each of which could be the {role}. Drop all but one with "
            "drop_vars, or give that one the name of the column of X."
        )
    return best[0]


def _find_degrees(like: Any, axis: int) -> Any:
    """Return the key of the longitude (axis 0) or the latitude (1), or None.

    A variable with CF attributes is preferred, then a coordinate, and last a data variable.
    """
    keys = [k for k in like.variables if holds_degrees(like, k, axis) and not is_bounds(like, k)]
    marked = [key for key in keys if _marks(like.variables[key]) & _DEGREE_MARKS[axis]]
    coordinates = [key for key in keys if key in like.coords]
    return _first_match(("longitude", "latitude")[axis], marked, coordinates, keys)


def axis_of(like: Any, key: Any) -> int | None:
    """Return 0 if a variable or a dimension runs east, in any CRS; 1 if north; and else None."""
    marks = _marks(like.variables[key]) if key in like.variables else set()
    for axis in (0, 1):
        if marks & (_AXIS_MARKS[axis] | _DEGREE_MARKS[axis]):
            return axis
    return named_axis(key)


def _find_axis(like: Any, axis: int) -> Any:
    """Return the key of the dimension coordinate that runs east (axis 0) or north (1), or None."""
    keys = [key for key in like.sizes if key in like.variables and axis_of(like, key) == axis]
    return _first_match(("eastward axis", "northward axis")[axis], keys)


def find_projection(like: Any) -> Any:
    """Return the key of the raster's grid mapping, the scalar that holds its CRS, or None."""
    crs_attributes = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    for key, variable in like.variables.items():
        if variable.ndim == 0 and crs_attributes & set(variable.attrs):
            return key
    return None


def _axis_key(like: Any, columns: Columns, axis: int) -> Any:
    """Return the key for one of the estimator's coordinates, by name or attributes, or None."""
    name = columns.axis_names[axis]
    if name in like.variables:
        return name
    direction = named_direction(name)
    if direction:
        key = _find_degrees(like, 0 if direction > 0 else 1)
        if key is not None:
            return key
    if len(columns.axes) != 2:
        return None
    # The raster's axes serve whatever their names if its cells can be reprojected, if X has no
    # names to contradict them, or if X was a geometry with a CRS.
    can_reproject = columns.crs is not None and find_projection(like) is not None
    is_unnamed = not columns.names and not direction
    if can_reproject or is_unnamed or columns.schema.crs is not None:
        return _find_axis(like, axis)
    return None


def _axis_keys_by_position(like: Any, columns: Columns, data: dict[Any, Any]) -> list[Any]:
    """Take dimensions as the coordinates, the last one eastward. None marks one that is unusable.

    They are those of the first of the variables `data` that has the right number, or else the
    Dataset's. If none has, the search is repeated without the dimensions of size 1.
    """
    n_axes = len(columns.axes)
    orders = [variable.dims for variable in data.values()] + [tuple(like.sizes)]
    squeezed = [tuple(dim for dim in dims if like.sizes[dim] > 1) for dims in orders]
    dims = next((dims for dims in orders + squeezed if len(dims) == n_axes), [None] * n_axes)
    keys = [dim if dim in like.variables else None for dim in reversed(dims)]
    if columns.is_geographic:
        return [None if key is None or _is_rotated(like, key) else key for key in keys]
    return keys


def _keys_by_position(like: Any, columns: Columns, axis_keys: list[Any]) -> list[Any]:
    """Return a key or None for each column of an X without names.

    The covariate in column k is the variable "x{k}", if all of them are named so. Otherwise they
    are the data variables in turn, provided that there are as many.
    """
    data = {key: variable for key, variable in like.data_vars.items() if not is_bounds(like, key)}
    if None in axis_keys:
        axis_keys = _axis_keys_by_position(like, columns, data)
    covariates = [k for k in range(columns.size) if k not in columns.axes]
    data_keys = [key for key, variable in data.items() if variable.ndim and key not in axis_keys]
    if len(data_keys) > len(covariates):
        # With variables to spare, the boolean ones are taken as masks.
        data_keys = [key for key in data_keys if data[key].dtype != bool]
    numbered_keys = [f"x{k}" if f"x{k}" in like.variables else None for k in covariates]
    if len(data_keys) != len(covariates) or None not in numbered_keys:
        data_keys = numbered_keys
    key_by_column = dict(zip(columns.axes + covariates, axis_keys + data_keys, strict=True))
    return [key_by_column[k] for k in range(columns.size)]


def find_keys(like: Any, columns: Columns) -> list[Any]:
    """Return, for each column of X, the key of the variable that fills it."""
    axis_keys = [_axis_key(like, columns, axis) for axis in range(len(columns.axes))]
    if columns.names:
        keys = [name if name in like.variables else None for name in columns.names]
        for column, key in zip(columns.axes, axis_keys, strict=True):
            keys[column] = key
    else:
        keys = _keys_by_position(like, columns, axis_keys)
    if None in keys:
        axis_names = dict(zip(columns.axes, columns.axis_names, strict=True))
        wanted = columns.names or [axis_names.get(k, f"x{k}") for k in range(columns.size)]
        missing = [name for name, key in zip(wanted, keys, strict=True) if key is None]
        raise ValueError(
            f"like has {list(like.variables)}, but the estimator also needs {missing}. Add those "
            "to it, or rename its own."
        )
    return keys
