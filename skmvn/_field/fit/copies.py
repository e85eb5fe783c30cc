"""Rows that are copies of others, as after a join or a bootstrap."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from skmvn._core.typing import Array
from skmvn._field.fit.sample import Sample
from skmvn._tables.table import matching_rows

#: Fewer distinct rows could not be fitted alone.
_FEWEST_DISTINCT = 5
#: Numbers that differ by under this share of their range, or by single precision, are the same.
_SAME = 1e-6
#: Unless more than this share of the readings at a place differ, those that agree are copies.
_DIFFERING = 0.1


def _first_alike(points: Array) -> Array:
    """For each row, the first one that it is linked to by steps of at most 1 in every column."""
    distinct, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    size = len(distinct)
    nearest = KDTree(distinct).query(distinct, 4, p=np.inf, distance_upper_bound=1.0)[1]
    rows, columns = np.nonzero(nearest < size)
    links = sparse.csr_array((np.ones(len(rows)), (rows, nearest[rows, columns])), (size, size))
    component = connected_components(links, directed=False)[1]
    firsts = np.full(size, len(points))
    np.minimum.at(firsts, component, first)
    return firsts[component][group.ravel()]


def _inputs(sample: Sample) -> Array:
    """X in units of each column's tolerance. Only floats have one."""
    inputs = []
    for k, column in enumerate(sample.table.columns):
        if column.kind == "number" and column.values.dtype.kind == "f" and k not in sample.effects:
            x = sample.table.floats(k)
            tolerance = max(_SAME * np.ptp(x), min(1e-7 * np.abs(x).max(), 100 * _SAME * np.ptp(x)))
            inputs.append((x - x.min()) / (tolerance or 1.0))
        else:
            own = sample.table.select([k])
            inputs.append(2.0 * matching_rows(own, own))
    return np.column_stack(inputs)


def first_copies(sample: Sample) -> Array:
    """For each row, the position of the first one that it is a copy of, or else its own.

    Rounded readings at one place can agree by chance, and are then no copies. They are told by two
    signs together: readings at a place often differ, and most values of y occur at several places.
    """
    places = _first_alike(_inputs(sample))
    whole = np.column_stack([places, sample.y, sample.noise, sample.censored])
    _, first, group = np.unique(whole, axis=0, return_index=True, return_inverse=True)
    n_places = len(np.unique(places))
    do_readings_differ = len(first) - n_places > _DIFFERING * (len(places) - n_places)
    is_rounded = len(np.unique(sample.y)) < 0.5 * len(first)
    if (do_readings_differ and is_rounded) or len(first) < _FEWEST_DISTINCT:
        return np.arange(len(places))
    return first[group.ravel()]
