"""Neighbour searches: the nearest sites, or the most correlated variables."""

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance

#: Up to this size, a covariance that need not fall with distance is scanned in full.
_LARGEST_SCANNED = 20_000


def earlier_neighbours(cov: Covariance, count: int) -> Array:
    """For each variable, the earlier ones to condition on, of shape (size, count), best first.

    Only the first i entries of row i are valid.
    """
    if cov.sites is not None and (cov.is_local or cov.size > _LARGEST_SCANNED):
        return nearest_earlier(cov.sites, count)
    return most_correlated(cov, count)


def nearest_earlier(sites: Array, count: int) -> Array:
    """`earlier_neighbours` by distance, from k-d trees over prefixes that grow geometrically."""
    size = len(sites)
    neighbours = np.zeros((size, count), dtype=np.int32)
    start = 0
    while start < size:
        stop = min(max(int(1.3 * start), 3 * count + 1), size)
        tree = KDTree(sites[:stop], balanced_tree=False)
        for part in chunks(stop - start, 2**21 // count):
            pending = np.arange(part.start, part.stop) + start
            # The tree also holds later sites, so query more than `count`, and double if too few.
            n_queried = int(1.3 * count) + 6 if start else stop
            while len(pending):
                pending = _fill_nearest(tree, pending, min(n_queried, stop), neighbours)
                n_queried *= 2
        start = stop
    return neighbours


def nearest_others(tree: KDTree, points: Array, count: int, own: Array | None = None) -> Array:
    """For each point, the indices of up to `count` of the tree's points, nearest first.

    `own`, if given, holds for each point an index to leave out: its own row in the tree.
    """
    n_queried = min(count if own is None else count + 1, tree.n)
    nearest = tree.query(points, n_queried)[1].reshape(len(points), n_queried)
    if own is None:
        return nearest
    is_dropped = nearest == own[:, None]
    # Among many copies of a site, its own row may not be found at all. Then drop the farthest.
    is_dropped[:, -1] |= ~is_dropped.any(axis=1)
    return nearest[~is_dropped].reshape(len(points), n_queried - 1)


def typical_spacing(points: Array) -> float:
    """The median distance from a point to the nearest distinct one; 1 if there is none."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 1.0
    sample = points[:: len(points) // 4096 + 1]
    distances, _ = KDTree(points).query(sample, 2)
    return float(np.median(distances[:, 1]))


def _fill_nearest(tree: KDTree, rows: Array, n_queried: int, neighbours: Array) -> Array:
    """Fill `rows` of `neighbours`, and return those that need more than `n_queried` candidates."""
    count = neighbours.shape[1]
    nearest = tree.query(tree.data[rows], n_queried)[1].reshape(len(rows), n_queried)
    is_earlier = nearest < rows[:, None]
    best = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
    neighbours[rows, : best.shape[1]] = np.take_along_axis(nearest, best, axis=1)
    return rows[is_earlier.sum(axis=1) < np.minimum(rows, count)]


def most_correlated(cov: Covariance, count: int, only_earlier: bool = True) -> Array:
    """`earlier_neighbours` by absolute covariance, from a scan of the lower triangle.

    Unless `only_earlier`, the whole matrix is scanned, and any other variable may be chosen.
    """
    index = np.arange(cov.size)
    neighbours = np.zeros((cov.size, count), dtype=np.int32)
    # Ties go to the earliest, so that all variables are conditioned on the same few.
    tie_break = 1 - 1e-9 * index / cov.size
    is_excluded = np.greater_equal if only_earlier else np.equal
    for part in chunks(cov.size, max(2**19 // cov.size, 16)):
        stop = part.stop if only_earlier else cov.size
        sort_key = -np.abs(cov.block(index[part], index[:stop])) * tie_break[:stop]
        sort_key[:, part][is_excluded(index[part], index[part, None])] = 1.0
        n_kept = min(count, stop)
        best = np.argpartition(sort_key, n_kept - 1, axis=1)[:, :n_kept]
        ranking = np.argsort(np.take_along_axis(sort_key, best, axis=1), axis=1)
        neighbours[part, :n_kept] = np.take_along_axis(best, ranking, axis=1)
    return neighbours
