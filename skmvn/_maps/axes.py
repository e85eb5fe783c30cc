"""The axes of a regular grid, from a region and a shape or a spacing."""

import math
from typing import Any

import numpy as np

from skmvn._core.checks import MemoryLimitError, as_floats
from skmvn._core.geography import in_one_piece
from skmvn._core.typing import Array

#: The numbers that a result may hold: 2 GiB of them, which take hours to predict.
_MOST_NUMBERS = 2**28
#: The cells of a default grid, by its number of axes.
_DEFAULT_CELLS = {1: 500, 2: 20_000, 3: 32**3}
#: Default cells are square, unless the region is longer than this many times its width.
_LONGEST_SQUARE = 10


def check_size(counts: Any, n_layers: int, remedy: str) -> None:
    """Refuse a grid before anything is made of it. `counts` are its cells along each axis."""
    numbers = n_layers * math.prod(map(float, counts))
    if numbers > _MOST_NUMBERS:
        sides = " x ".join(f"{count:,.0f}" for count in counts)
        raise MemoryLimitError(
            f"A grid of {sides} cells would hold {8 * numbers / 2**30:,.1f} GiB, and the most is "
            f"{8 * _MOST_NUMBERS / 2**30:g} GiB. {remedy}, or map the region in parts."
        )


def _unwrapped(sites: Array, is_geographic: bool) -> Array:
    return np.column_stack([in_one_piece(sites[:, 0]), sites[:, 1]]) if is_geographic else sites


def bounding_region(sites: Array, is_geographic: bool) -> Array:
    """A row (low, high) for each column."""
    sites = _unwrapped(sites, is_geographic)
    return np.column_stack([sites.min(axis=0), sites.max(axis=0)])


def own_axes(sites: Array, is_geographic: bool) -> list[Array] | None:
    """The axes of sites that are a whole grid already."""
    axes = [np.unique(column) for column in _unwrapped(sites, is_geographic).T]
    is_whole = math.prod(map(len, axes)) == len(np.unique(sites, axis=0))
    return axes if is_whole else None


def read_region(region: Any, n_axes: int, is_geographic: bool) -> Array:
    """A row (low, high) for each axis. A region across the date line runs on beyond 180."""
    ends = as_floats("region", region)
    if ends.shape not in ((2 * n_axes,), (n_axes, 2)):
        form = "(west, east, south, north)" if n_axes == 2 else "(low, high) for each coordinate"
        raise ValueError(f"region must be {form}, {2 * n_axes} numbers; got {region!r}.")
    ends = ends.reshape(n_axes, 2).copy()
    if is_geographic:
        ends[0, 1] += 360 * (ends[0, 1] < ends[0, 0])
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
    """Users give the slowest axis first, as in an array's shape. Here the eastward one is first."""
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
    sides = region[:, 1] - region[:, 0]
    if is_geographic:
        sides[0] *= math.cos(math.radians(region[1].mean()))
    varying, counts = sides[sides > 0], np.ones(len(sides))
    if len(varying) > 3:
        raise ValueError(f"A grid of {len(varying)} axes has no default; give shape or spacing.")
    if len(varying):
        shares = varying / varying.max()
        shares = shares if shares.min() * _LONGEST_SQUARE > 1 else np.ones(len(shares))
        cells = _DEFAULT_CELLS[len(varying)]
        counts[sides > 0] = np.rint(shares * (cells / shares.prod()) ** (1 / len(shares)))
    return counts


def regular_axes(
    region: Array, shape: Any, spacing: Any, is_geographic: bool, n_layers: int = 1
) -> list[Array]:
    """The cells' centres. A spacing is kept exactly, so the last may fall short of the region."""
    (low, high), n_axes = region.T, len(region)
    if spacing is not None:
        steps = _for_each_axis("spacing", spacing, n_axes, is_count=False)
        with np.errstate(over="ignore"):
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
