"""The axes of a regular grid, from a region and a shape or a spacing.

A region has shape (n_axes, 2): a row (low, high) for each axis, with the eastward one first.
"""

import math
from typing import Any

import numpy as np

from skmvn._core.checks import MemoryLimitError, as_floats
from skmvn._core.geography import unwrap_longitudes
from skmvn._core.typing import Array

#: The most values that a result may hold: 2 GiB of floats, which take hours to predict.
_MAX_VALUES = 2**28
#: The number of cells in a default grid, by its number of axes.
_DEFAULT_CELLS = {1: 500, 2: 20_000, 3: 32**3}
#: Default cells are square, unless the region is at least this many times as long as it is wide.
_MAX_ASPECT_RATIO = 10


def check_size(counts: Any, n_layers: int, remedy: str) -> None:
    """Refuse a grid that is too large to allocate. `counts` are its cells along each axis."""
    n_values = n_layers * math.prod(map(float, counts))
    if n_values > _MAX_VALUES:
        sides = " x ".join(f"{count:,.0f}" for count in counts)
        raise MemoryLimitError(
            f"A grid of {sides} cells would hold {8 * n_values / 2**30:,.1f} GiB, and the most is "
            f"{8 * _MAX_VALUES / 2**30:g} GiB. {remedy}, or map the region in parts."
        )


def _unwrapped(sites: Array, is_geographic: bool) -> Array:
    """Renumber any longitudes so that they do not jump within the data, as at the date line."""
    if not is_geographic:
        return sites
    return np.column_stack([unwrap_longitudes(sites[:, 0]), sites[:, 1]])


def bounding_region(sites: Array, is_geographic: bool) -> Array:
    """Return the smallest region that holds the sites."""
    sites = _unwrapped(sites, is_geographic)
    return np.column_stack([sites.min(axis=0), sites.max(axis=0)])


def axes_of_full_grid(sites: Array, is_geographic: bool) -> list[Array] | None:
    """Return the axes of the grid that the sites fill completely, or None if they fill none."""
    axes = [np.unique(column) for column in _unwrapped(sites, is_geographic).T]
    is_full = math.prod(map(len, axes)) == len(np.unique(sites, axis=0))
    return axes if is_full else None


def read_region(region: Any, n_axes: int, is_geographic: bool) -> Array:
    """Validate a user's region. One that crosses the date line gets an east beyond 180."""
    ends = as_floats("region", region)
    if ends.shape not in ((2 * n_axes,), (n_axes, 2)):
        form = "(west, east, south, north)" if n_axes == 2 else "(low, high) for each coordinate"
        raise ValueError(f"region must be {form}, {2 * n_axes} numbers; got {region!r}.")
    ends = ends.reshape(n_axes, 2).copy()
    if is_geographic:
        crosses_date_line = ends[0, 1] < ends[0, 0]
        if crosses_date_line:
            ends[0, 1] += 360
        if np.abs(ends[1]).max() > 90 or ends[0, 1] - ends[0, 0] > 360:
            raise ValueError(
                f"region={region!r} goes beyond a pole, or more than once round the globe. The "
                "order is (west, east, south, north), in degrees."
            )
    if np.any(ends[:, 1] < ends[:, 0]):
        raise ValueError(
            f"region={region!r} ends before it starts. Give the low and the high end of each "
            "coordinate in turn, as in (west, east, south, north)."
        )
    return ends


def _for_each_axis(name: str, value: Any, n_axes: int, is_count: bool) -> Array:
    """Validate `shape` or `spacing`, and return a number for each axis, the eastward one first.

    Users give the reverse order, as in an array's shape.
    """
    numbers = as_floats(name, value)
    is_valid = np.all(numbers > 0) and not (is_count and np.any(numbers % 1))
    if numbers.shape not in ((), (n_axes,)) or not is_valid:
        kind = "integer" if is_count else "number"
        raise ValueError(
            f"{name} must be a positive {kind}, or one for each of the {n_axes} axes, with the "
            f"eastward one last; got {value!r}."
        )
    return np.broadcast_to(numbers, n_axes)[::-1]


def _default_counts(region: Array, is_geographic: bool) -> Array:
    """Return the number of cells along each axis, for about `_DEFAULT_CELLS` in all."""
    sides = region[:, 1] - region[:, 0]
    if is_geographic:
        # A degree of longitude shrinks with the cosine of the latitude.
        sides[0] *= math.cos(math.radians(region[1].mean()))
    has_extent = sides > 0
    n_varying = int(np.count_nonzero(has_extent))
    if n_varying > 3:
        raise ValueError(f"A grid of {n_varying} axes has no default; give shape or spacing.")
    counts = np.ones(len(sides))
    if n_varying:
        relative_sides = sides[has_extent] / sides[has_extent].max()
        has_square_cells = relative_sides.min() * _MAX_ASPECT_RATIO > 1
        if not has_square_cells:
            relative_sides = np.ones(n_varying)
        longest_count = (_DEFAULT_CELLS[n_varying] / relative_sides.prod()) ** (1 / n_varying)
        counts[has_extent] = np.rint(relative_sides * longest_count)
    return counts


def regular_axes(
    region: Array, shape: Any, spacing: Any, is_geographic: bool, n_layers: int = 1
) -> list[Array]:
    """Return the cells' centres along each axis.

    A spacing is kept exactly, so the last centre may fall short of the region's end. `n_layers`
    is the number of values that a cell will hold, for the check of size.
    """
    low, high = region.T
    n_axes = len(region)
    if spacing is not None:
        steps = _for_each_axis("spacing", spacing, n_axes, is_count=False)
        with np.errstate(over="ignore"):
            # The tolerance keeps a last centre that is beyond the end only by rounding.
            counts = np.floor((high - low) / steps + 1e-9) + 1
        if np.any((counts == 1) & (high > low)):
            raise ValueError(
                f"spacing={spacing!r} is wider than the region, {region.ravel().tolist()}. Give "
                "it in the units of X, which for geographic data are degrees."
            )
        check_size(counts[::-1], n_layers, f"Raise spacing={spacing!r}, which is in the units of X")
        high = np.minimum(low + (counts - 1) * steps, high)
    elif shape is not None:
        counts = _for_each_axis("shape", shape, n_axes, is_count=True)
        check_size(counts[::-1], n_layers, f"Lower shape={shape!r}")
    else:
        counts = _default_counts(region, is_geographic)
    counts = np.where(high > low, counts, 1).astype(int)
    return [np.linspace(*axis) for axis in zip(low, high, counts, strict=True)]
