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

#: The cells predicted in one call, which bounds the working memory.
_CELLS_AT_ONCE = 2**15
#: For each axis, the attributes of the CF conventions by which GIS tools recognise it.
_DEGREE_ATTRIBUTES = (
    {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
)
_PROJECTED_ATTRIBUTES = (
    {"standard_name": "projection_x_coordinate", "axis": "X"},
    {"standard_name": "projection_y_coordinate", "axis": "Y"},
    {"axis": "Z"},
)


class Cells:
    """The grid of a Dataset. `sizes` holds its dimensions, in the order of the result."""

    def __init__(self, like: Any, columns: Columns, is_from_user: bool) -> None:
        self._like = like
        self._columns = columns
        self._keys = find_keys(like, columns)
        self._axis_keys = [self._keys[k] for k in columns.axes]
        self._projection = find_projection(like)
        dims = self._grid_dims()
        if is_from_user:
            dims = _with_north_and_east_last(like, dims)
        self.sizes = {dim: like.sizes[dim] for dim in dims}

    def _grid_dims(self) -> list[Any]:
        """Return the dimensions of the variables that fill X.

        They keep the order of the first data variable that has just those. Without one, the
        coordinates' come first, from the last axis to the eastward one.
        """
        like = self._like
        keys = self._axis_keys[::-1] + self._keys
        dims = list(dict.fromkeys(dim for key in keys for dim in like.variables[key].dims))
        if not dims:
            raise ValueError(f"like has no dimension along {self._keys}; give it a grid of them.")
        for variable in like.data_vars.values():
            if set(variable.dims) == set(dims):
                return list(variable.dims)
        return dims

    @cached_property
    def crs(self) -> Crs | None:
        """The CRS of the grid's two coordinates. If the grid tells none, it is the estimator's."""
        if len(self._axis_keys) != 2:
            return None
        like = self._like
        estimator_crs = self._columns.crs
        mapping = None if self._projection is None else like.variables[self._projection].attrs
        are_degrees = all(holds_degrees(like, key, k) for k, key in enumerate(self._axis_keys))
        # A projected raster may also carry longitudes and latitudes, which are not in its CRS.
        if are_degrees and not is_in_degrees(mapping):
            return estimator_crs if is_in_degrees(estimator_crs) else WGS_84
        return estimator_crs if mapping is None else dict(mapping)

    def _reprojected(self, values: list[Array]) -> list[Array]:
        """Convert the coordinates to the estimator's CRS. `values` has a vector for each column."""
        columns = self._columns
        crs = self.crs
        # If the training table stated no CRS, degrees of any datum are used as they are.
        if crs is None or (is_in_degrees(crs) and columns.schema.crs is None):
            return values
        east, north = columns.axes
        values = list(values)
        values[east], values[north] = reproject(values[east], values[north], crs, columns.crs)
        return values

    def rows(self) -> Iterator[tuple[Array, Table]]:
        """Yield the unmasked cells in chunks: their flat positions in the grid, and their X."""
        shape = tuple(self.sizes.values())
        is_inside = cells_inside(self._like, self._keys, self.sizes).ravel()
        grids = [self._like.variables[key].set_dims(self.sizes).values for key in self._keys]
        for chunk in chunks(math.prod(shape), _CELLS_AT_ONCE):
            positions = chunk.start + np.flatnonzero(is_inside[chunk])
            if len(positions):
                index = np.unravel_index(positions, shape)
                values = self._reprojected([grid[index] for grid in grids])
                yield positions, self._columns.table(values, "like", positions)

    def coordinates(self) -> tuple[dict[Any, Any], Any]:
        """Return the result's coordinates, and the key of the grid mapping among them or None."""
        like = self._like
        crs = self.crs
        coordinates = {
            key: like.variables[key].copy()
            for key in [*like.coords, *self._axis_keys, self._projection]
            if key is not None and set(like.variables[key].dims) <= set(self.sizes)
        }
        for coordinate in coordinates.values():
            # The variables of cell bounds are not copied, so nothing may refer to them.
            coordinate.attrs.pop("bounds", None)
            coordinate.encoding.pop("bounds", None)
        for k, name in enumerate(self._columns.axis_names):
            axis = coordinates[self._axis_keys[k]]
            axis.attrs = {"long_name": name, **self._cf_attributes(k), **axis.attrs}
            # The CF conventions allow a coordinate no missing values.
            axis.encoding["_FillValue"] = None
        axes_are_dims = set(self._axis_keys) <= set(self.sizes)
        if self._projection is None and crs is not None and axes_are_dims:
            # A grid mapping is a dummy scalar whose attributes hold the CRS.
            return coordinates | {"crs": ((), np.int32(0), dict(crs))}, "crs"
        return coordinates, self._projection

    def _cf_attributes(self, axis: int) -> dict[str, str]:
        """Return the CF attributes of an axis. A lone axis, or one beyond the third, has none."""
        if len(self._axis_keys) == 1:
            return {}
        by_axis = _DEGREE_ATTRIBUTES if is_in_degrees(self.crs) else _PROJECTED_ATTRIBUTES
        return by_axis[axis] if axis < len(by_axis) else {}


def _with_north_and_east_last(like: Any, dims: list[Any]) -> list[Any]:
    """Order the dimensions as GDAL needs them, if exactly one runs north and one east."""
    directions = [axis_of(like, dim) for dim in dims]
    if directions.count(0) != 1 or directions.count(1) != 1:
        return dims
    last = [dims[directions.index(1)], dims[directions.index(0)]]
    return [dim for dim in dims if dim not in last] + last
