"""Sets of sites: those that fill the bounding box of some data, and the distinct ones."""

from typing import Any

import numpy as np

from skmvn._core.geography import in_one_piece, named_order
from skmvn._core.typing import Array

_GRID_SIDES = {0: 1, 1: 500, 2: 50, 3: 16}
_SOBOL_POINTS = 1024


def default_domain(X: Array, geographic: bool, names: Any) -> Array:
    """A grid over the bounding box, or Sobol points when more than three columns vary."""
    if geographic and X.shape[1] == 2:
        X, column = X.copy(), int(named_order(names) < 0)
        X[:, column] = in_one_piece(X[:, column])
    low, high = X.min(axis=0), X.max(axis=0)
    n_varying = int(np.sum(high > low))
    if n_varying > 3:
        from scipy.stats import qmc

        return low + (high - low) * qmc.Sobol(len(low), scramble=False).random(_SOBOL_POINTS)
    axes = [
        np.linspace(a, b, _GRID_SIDES[n_varying] if b > a else 1)
        for a, b in zip(low, high, strict=True)
    ]
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def first_occurrences(sites: Array) -> Array:
    """Where each distinct site first stands, in increasing order."""
    return np.sort(np.unique(sites, axis=0, return_index=True)[1])
