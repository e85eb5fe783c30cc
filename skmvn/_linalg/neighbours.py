"""For each variable, the earlier ones that tell most about it."""

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance

#: Up to this size, a covariance that need not fall with distance is scanned in full.
_LARGEST_SCANNED = 20_000


def earlier_neighbours(cov: Covariance, count: int) -> Array:
    """Indices of shape (size, count), best first. Row i is valid in its first i entries."""
    if cov.sites is not None and (cov.is_local or cov.size > _LARGEST_SCANNED):
        return nearest_earlier(cov.sites, count)
    return _most_correlated(cov, count)


def nearest_earlier(sites: Array, count: int) -> Array:
    """The nearest earlier sites, from trees over prefixes that grow geometrically."""
    size = len(sites)
    out = np.zeros((size, count), dtype=np.int32)
    start = 0
    while start < size:
        stop = min(max(int(1.3 * start), 3 * count + 1), size)
        tree = KDTree(sites[:stop], balanced_tree=False)
        for part in chunks(stop - start, 2**21 // count):
            pending = np.arange(part.start, part.stop) + start
            asked = int(1.3 * count) + 6 if start else stop
            while len(pending):
                pending = _fill_nearest(tree, pending, min(asked, stop), out)
                asked *= 2
        start = stop
    return out


def nearest_others(tree: KDTree, points: Array, count: int, own: Array | None = None) -> Array:
    """Up to `count` of the tree's points, nearest first, but for each point's `own` among them."""
    asked = min(count + (own is not None), tree.n)
    found = tree.query(points, asked)[1].reshape(len(points), asked)
    if own is None:
        return found
    is_own = found == own[:, None]
    # Among many copies of a site, its own row may not be found at all.
    is_own[:, -1] |= ~is_own.any(axis=1)
    return found[~is_own].reshape(len(points), asked - 1)


def typical_spacing(points: Array) -> float:
    """The median distance between a point and its nearest other; 1 if there is no other."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 1.0
    return float(np.median(KDTree(points).query(points[:: len(points) // 4096 + 1], 2)[0][:, 1]))


def _fill_nearest(tree: KDTree, rows: Array, asked: int, out: Array) -> Array:
    """Fill the rows for which `asked` candidates are enough, and return the others."""
    found = tree.query(tree.data[rows], asked)[1].reshape(len(rows), asked)
    is_earlier = found < rows[:, None]
    best = np.argsort(~is_earlier, axis=1, kind="stable")[:, : out.shape[1]]
    out[rows, : best.shape[1]] = np.take_along_axis(found, best, axis=1)
    return rows[is_earlier.sum(axis=1) < np.minimum(rows, out.shape[1])]


def _most_correlated(cov: Covariance, count: int) -> Array:
    index = np.arange(cov.size)
    out = np.zeros((cov.size, count), dtype=np.int32)
    # Among equals the earliest win, so that all variables lean on the same few.
    tie_break = 1 - 1e-9 * index / cov.size
    for part in chunks(cov.size, max(2**19 // cov.size, 16)):
        weakness = -np.abs(cov.block(index[part], index[: part.stop])) * tie_break[: part.stop]
        weakness[:, part][index[part] >= index[part, None]] = 1.0
        used = min(count, part.stop)
        best = np.argpartition(weakness, used - 1, axis=1)[:, :used]
        ranking = np.argsort(np.take_along_axis(weakness, best, axis=1), axis=1)
        out[part, :used] = np.take_along_axis(best, ranking, axis=1)
    return out
