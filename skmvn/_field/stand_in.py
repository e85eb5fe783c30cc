"""A small stand-in for a large data set."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.typing import Array
from skmvn._field.model import Data, first_occurrences

_WINDOWS = 4


def subset(data: Data, size: int, seed: int) -> Data:
    """Compact windows, which keep the short distances, and a thinned set for the long ones."""
    if len(data.y) <= size:
        return data
    shuffled = np.lexsort(data.sites.T)[np.random.default_rng(seed).permutation(len(data.y))]
    windows = KDTree(data.sites).query(data.sites[shuffled[:_WINDOWS]], int(0.6 * size / _WINDOWS))[
        1
    ]
    rows = _first_distinct(np.r_[windows.ravel(), shuffled], size)
    return replace(data, sites=data.sites[rows], y=data.y[rows], noise=data.noise[rows])


def with_few_knots(data: Data, count: int) -> Data:
    """The same model, with all but the `count` knots nearest to the data taken as Gaussian."""
    if len(data.knots) <= count:
        return data
    nearest = KDTree(data.knots).query(data.sites, min(4, len(data.knots)))[1]
    near = np.sort(_first_distinct(nearest.T.ravel(), count))
    return replace(data, knots=data.knots[near], gaussian_knots=np.delete(data.knots, near, axis=0))


def _first_distinct(index: Array, count: int) -> Array:
    return index[first_occurrences(index)[:count]]
