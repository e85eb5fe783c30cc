"""The cells of a Dataset, as rows of an estimator's X."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from skmvn._core.geography import named_direction
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._maps.columns import Columns

_CELLS_AT_ONCE = 2**15
_WGS_84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


def _by_name(like: Any, name: str) -> Any:
    """That variable's key, or for a longitude or a latitude that of one under another name."""
    if name in like.variables:
        return name
    direction = named_direction(name)
    return next((key for key in like.variables if 0 != direction == named_direction(key)), None)


def _by_position(like: Any, columns: Columns) -> list[Any]:
    """For an X with no names: the dimensions from the last back, and the data variables in turn."""
    count = len(columns.axes)
    axes = [_by_name(like, name) for name in columns.axis_names]
    if None in axes:
        orders = [each.dims for each in like.data_vars.values()] + [tuple(like.sizes)]
        dims = next((dims for dims in orders if len(dims) == count), [None] * count)
        axes = [dim if dim in like.variables else None for dim in reversed(dims)]
    others = [k for k in range(columns.size) if k not in columns.axes]
    rest = [key for key, each in like.data_vars.items() if each.ndim and key not in axes]
    if len(rest) != len(others) or all(f"x{k}" in like.variables for k in others):
        rest = [_by_name(like, f"x{k}") for k in others]
    keys = dict(zip(columns.axes + others, axes + rest, strict=True))
    return [keys[k] for k in range(columns.size)]


def _keys(like: Any, columns: Columns) -> list[Any]:
    """For each column of X, the variable that fills it."""
    if columns.names:
        keys = [_by_name(like, name) for name in columns.names]
    else:
        keys = _by_position(like, columns)
    if None in keys:
        labels = dict(zip(columns.axes, columns.axis_names, strict=True))
        wanted = columns.names or [labels.get(k, f"x{k}") for k in range(columns.size)]
        missing = [name for name, key in zip(wanted, keys, strict=True) if key is None]
        raise ValueError(
            f"like has {list(like.variables)}, but the estimator also needs {missing}. Add those "
            "to it, or rename its own."
        )
    return keys


class Cells:
    """A cell is blank where a column of X, or any other variable on the grid, is NaN."""

    def __init__(self, like: Any, columns: Columns) -> None:
        self._like, self._columns, self._keys = like, columns, _keys(like, columns)
        in_order = [self._keys[k] for k in reversed(columns.axes)] + self._keys
        used = list(dict.fromkeys(dim for key in in_order for dim in like.variables[key].dims))
        whole = (each.dims for each in like.data_vars.values() if set(each.dims) == set(used))
        self.sizes = {dim: like.sizes[dim] for dim in next(whole, used)}
        if not self.sizes:
            raise ValueError(f"like has no dimension along {self._keys}; give it a grid of them.")

    def _is_on_grid(self, key: Any) -> bool:
        return set(self._like.variables[key].dims) <= set(self.sizes)

    def rows(self) -> Iterator[tuple[Array, Any]]:
        """A few cells at a time: their flat positions, and their X."""
        import pandas as pd

        like, shape = self._like, tuple(self.sizes.values())
        masks = [key for key in like.data_vars if like[key].ndim and self._is_on_grid(key)]
        grids = {key: like.variables[key].set_dims(self.sizes).values for key in self._keys + masks}
        for part in chunks(math.prod(shape), _CELLS_AT_ONCE):
            flat = np.arange(part.start, part.stop)
            index = np.unravel_index(flat, shape)
            values = {key: grid[index] for key, grid in grids.items()}
            is_filled = ~np.any([pd.isna(column) for column in values.values()], axis=0)
            if is_filled.any():
                columns = [values[key][is_filled] for key in self._keys]
                yield flat[is_filled], self._columns.table(columns)

    def coordinates(self) -> tuple[dict[Any, Any], Any]:
        """Copies of the grid's, marked for GIS tools; and the key of its projection, or None."""
        like, columns = self._like, self._columns
        axes = [self._keys[k] for k in columns.axes]
        projections = [
            key
            for key, each in like.variables.items()
            if not each.ndim and {"grid_mapping_name", "crs_wkt"} & set(each.attrs)
        ]
        kept = [key for key in [*like.coords, *axes, *projections] if self._is_on_grid(key)]
        coordinates = {key: like.variables[key].copy() for key in kept}
        for key, marks in zip(axes, columns.axis_attributes(), strict=True):
            coordinates[key].attrs = marks | coordinates[key].attrs
            # The conventions allow a coordinate no missing values.
            coordinates[key].encoding["_FillValue"] = None
        if not projections and columns.is_in_degrees and set(axes) <= set(self.sizes):
            return coordinates | {"crs": ((), np.int32(0), _WGS_84)}, "crs"
        return coordinates, next(iter(projections), None)
