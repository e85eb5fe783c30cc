"""Orders of the variables: by constraint, in space, and block by block."""

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box

_N_GRIDS = 24


def scattered_order(size: int) -> Array:
    """A fixed shuffle. Early variables then cover the domain, which suits nearest neighbours."""
    return np.random.default_rng(0).permutation(size)


def coarse_to_fine_order(cov: Covariance) -> Array:
    """An order whose first sites are evenly spread, like the maximin order (Guinness 2018).

    On ever finer grids, each cell that has no site yet takes the one nearest to its centre. Without
    sites, it is `scattered_order`.
    """
    shuffled = scattered_order(cov.size)
    if cov.sites is None or not cov.is_local:
        return shuffled
    sites = cov.sites[shuffled] - cov.sites.min(axis=0)
    sites /= 1.001 * sites.max() or 1.0
    # Sites that no grid separates come last.
    levels = np.full(cov.size, _N_GRIDS)
    for level in range(_N_GRIDS):
        is_waiting = levels == _N_GRIDS
        if not is_waiting.any():
            break
        cells, within = np.divmod(sites * 2**level, 1.0)
        by_cell = np.lexsort([np.abs(within - 0.5).sum(axis=1), is_waiting, *cells.T])
        firsts = by_cell[np.r_[True, np.diff(cells[by_cell], axis=0).any(axis=1)]]
        levels[firsts[is_waiting[firsts]]] = level
    return shuffled[np.argsort(levels, kind="stable")]


def constraint_order(box: Box) -> Array:
    """The least likely variables first; those about as likely as each other are shuffled."""
    shuffled = scattered_order(len(box))
    log_inside = box.moments()[0]
    # Within a grade, the log probabilities differ by a factor of at most sqrt(e).
    with np.errstate(divide="ignore"):
        grade = np.floor(-2 * np.log(-log_inside))
    return shuffled[np.argsort(grade[shuffled], kind="stable")]


def _position(cov: Covariance, members: Array) -> Array:
    """A coordinate along the longest extent of some variables."""
    if cov.sites is not None:
        sites = cov.sites[members]
        return sites[:, np.argmax(np.ptp(sites, axis=0))]

    # Without sites, -log|covariance| serves as a distance. Find two variables that are far apart,
    # and take the difference of the distances to them.
    def distances_from(member: int) -> Array:
        return -np.log(np.abs(cov.block(members[[member]], members)[0]) + 1e-300)

    from_one_end = distances_from(int(np.argmax(distances_from(0))))
    return from_one_end - distances_from(int(np.argmax(from_one_end)))


def spatial_tiles(cov: Covariance, tile_size: int) -> list[Array]:
    """The indices of compact tiles of at most `tile_size` variables: the leaves of a k-d tree."""
    tiles = []
    pending = [np.arange(cov.size)]
    while pending:
        members = pending.pop()
        if len(members) <= tile_size:
            tiles.append(members)
            continue
        members = members[np.argsort(_position(cov, members), kind="stable")]
        n_tiles = len(chunks(len(members), tile_size))
        cut = n_tiles // 2 * tile_size
        pending += [members[cut:], members[:cut]]
    return tiles


def site_tiles(sites: Array, tile_size: int) -> list[Array]:
    """`spatial_tiles` for sites without a covariance."""
    return spatial_tiles(MaternCovariance(sites, 0.5, 1.0), tile_size)


def _tree_order(scores: Array, members: Array) -> Array:
    """Order tiles by swapping halves, recursively, so that the half with the lowest score leads."""
    if len(members) == 1:
        return members
    halves = [_tree_order(scores, half) for half in np.split(members, [len(members) // 2])]
    return np.concatenate(sorted(halves, key=lambda half: scores[half[0]]))


def block_reordered(
    cov: Covariance, box: Box, tiles: list[Array], keep_tree: bool = False
) -> list[Array]:
    """The least likely tiles first, each in univariate order (Cao et al. 2019, Algorithm 5).

    With `keep_tree`, only the two halves of a k-d cell may change places.
    """
    ordered = []
    scores = np.empty(len(tiles))
    for k, tile in enumerate(tiles):
        cholesky = reordered_cholesky(cov.block(tile, tile), box.take(tile))
        ordered.append(tile[cholesky.order])
        scores[k] = cholesky.log_probability
    if keep_tree:
        return [ordered[k] for k in _tree_order(scores, np.arange(len(tiles)))]
    # Tiles that are all but certain keep their spatial order, which keeps the ranks low.
    return [ordered[k] for k in np.argsort(np.minimum(scores, -1e-12), kind="stable")]
