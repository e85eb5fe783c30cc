"""Sets of sites: those that fill the bounding box of some data, and the distinct ones."""

from typing import Any

import numpy as np

from skmvn._core.geography import named_order, unwrap_longitudes
from skmvn._core.typing import Array

#: The grid's points along each axis, by the number of columns that vary.
_GRID_SIDES = {0: 1, 1: 500, 2: 50, 3: 16}
_SOBOL_POINTS = 1024


def default_domain(X: Array, geographic: bool, names: Any) -> Array:
    """Fill the bounding box of X with a grid, or with Sobol points if over three columns vary."""
    if geographic and X.shape[1] == 2:
        longitude = 1 if named_order(names) < 0 else 0
        X = X.copy()
        X[:, longitude] = unwrap_longitudes(X[:, longitude])
    low = X.min(axis=0)
    high = X.max(axis=0)
    n_varying = int(np.sum(high > low))
    if is_sparsely_filled(X):
        return sobol_points(X, _SOBOL_POINTS)
    axes = [
        np.linspace(a, b, _GRID_SIDES[n_varying] if b > a else 1)
        for a, b in zip(low, high, strict=True)
    ]
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def sobol_points(X: Array, count: int) -> Array:
    """The first `count` points of Sobol's sequence, a power of 2, in the bounding box of X."""
    from scipy.stats import qmc

    low = X.min(axis=0)
    return low + np.ptp(X, axis=0) * qmc.Sobol(len(low), scramble=False).random(count)


def is_sparsely_filled(X: Array) -> bool:
    """Whether too many columns of X vary for its default domain to be a grid."""
    return np.count_nonzero(np.ptp(X, axis=0)) not in _GRID_SIDES


def first_occurrences(sites: Array) -> Array:
    """Return the row at which each distinct site first occurs, in increasing order."""
    return np.sort(np.unique(sites, axis=0, return_index=True)[1])
