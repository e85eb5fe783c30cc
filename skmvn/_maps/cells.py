"""The cells of a Dataset, as rows of an estimator's X."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._maps.columns import Columns
from skmvn._maps.masks import cells_inside
from skmvn._maps.variables import axis_of, find_keys, find_projection, holds_degrees
from skmvn._tables.geometry import WGS_84, Crs, is_in_degrees, reproject
from skmvn._tables.table import Table

_CELLS_AT_ONCE = 2**15
#: The marks of the CF conventions, by which GIS tools know each axis.
_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
)
_PROJECTED = (
    {"standard_name": "projection_x_coordinate", "axis": "X"},
    {"standard_name": "projection_y_coordinate", "axis": "Y"},
    {"axis": "Z"},
)


class Cells:
    """A grid with its dimensions in the order of the result."""

    def __init__(self, like: Any, columns: Columns, is_users: bool) -> None:
        """A user's raster keeps its order, but with north and then east last, as GDAL needs."""
        self._like, self._columns = like, columns
        self._keys = find_keys(like, columns)
        self._axes = [self._keys[k] for k in columns.axes]
        self._projection = find_projection(like)
        in_order = self._axes[::-1] + self._keys
        used = list(dict.fromkeys(dim for key in in_order for dim in like.variables[key].dims))
        whole = (each.dims for each in like.data_vars.values() if set(each.dims) == set(used))
        dims = list(next(whole, used))
        if not dims:
            raise ValueError(f"like has no dimension along {self._keys}; give it a grid of them.")
        directions = [axis_of(like, dim) for dim in dims]
        if is_users and directions.count(0) == directions.count(1) == 1:
            last = [dims[directions.index(1)], dims[directions.index(0)]]
            dims = [dim for dim in dims if dim not in last] + last
        self.sizes = {dim: like.sizes[dim] for dim in dims}

    @cached_property
    def _crs(self) -> Crs | None:
        """That of the variables that give the coordinates."""
        like, own = self._like, self._columns.crs
        mapping = None if self._projection is None else like.variables[self._projection].attrs
        if len(self._axes) != 2:
            return None
        are_degrees = all(holds_degrees(like, key, k) for k, key in enumerate(self._axes))
        if are_degrees and not is_in_degrees(mapping):
            return own if is_in_degrees(own) else WGS_84
        return own if mapping is None else dict(mapping)

    def _carried_over(self, values: list[Array]) -> list[Array]:
        """The columns, with the coordinates in the estimator's CRS."""
        columns, crs = self._columns, self._crs
        # Without a stated CRS, degrees are degrees.
        if crs is None or (is_in_degrees(crs) and columns.schema.crs is None):
            return values
        east, north = columns.axes
        values = list(values)
        values[east], values[north] = reproject(values[east], values[north], crs, columns.crs)
        return values

    def rows(self) -> Iterator[tuple[Array, Table]]:
        """A few cells at a time: their flat positions, and their X."""
        shape = tuple(self.sizes.values())
        is_inside = cells_inside(self._like, self._keys, self.sizes).ravel()
        grids = [self._like.variables[key].set_dims(self.sizes).values for key in self._keys]
        for part in chunks(math.prod(shape), _CELLS_AT_ONCE):
            flat = part.start + np.flatnonzero(is_inside[part])
            if len(flat):
                index = np.unravel_index(flat, shape)
                values = self._carried_over([grid[index] for grid in grids])
                yield flat, self._columns.table(values, "like", flat)

    def coordinates(self) -> tuple[dict[Any, Any], Any]:
        """Copies of the grid's, marked for GIS tools; and the key of its projection, or None."""
        like, crs = self._like, self._crs
        kept = [*like.coords, *self._axes, self._projection]
        coordinates = {
            key: like.variables[key].copy()
            for key in kept
            if key is not None and set(like.variables[key].dims) <= set(self.sizes)
        }
        for each in coordinates.values():
            # The bounds stay behind.
            each.attrs.pop("bounds", None)
            each.encoding.pop("bounds", None)
        marks = _DEGREES if is_in_degrees(crs) else _PROJECTED if len(self._axes) > 1 else ()
        for k, (key, name) in enumerate(zip(self._axes, self._columns.axis_names, strict=True)):
            own = marks[k] if k < len(marks) else {}
            coordinates[key].attrs = {"long_name": name, **own, **coordinates[key].attrs}
            # The conventions allow a coordinate no missing values.
            coordinates[key].encoding["_FillValue"] = None
        if self._projection is None and crs is not None and set(self._axes) <= set(self.sizes):
            return coordinates | {"crs": ((), np.int32(0), dict(crs))}, "crs"
        return coordinates, self._projection
