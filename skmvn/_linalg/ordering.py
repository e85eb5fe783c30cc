"""Orders of the variables: by constraint, in space, and block by block."""

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box


def scattered_order(size: int) -> Array:
    """A fixed shuffle. Early variables then cover the domain, which suits nearest neighbours."""
    return np.random.default_rng(0).permutation(size)


def constraint_order(box: Box) -> Array:
    """The least likely variables first; those about as likely as each other are shuffled."""
    shuffled = scattered_order(len(box))
    log_inside = box.moments()[0]
    with np.errstate(divide="ignore"):
        grade = np.floor(-2 * np.log(-log_inside))
    return shuffled[np.argsort(grade[shuffled], kind="stable")]


def _position(cov: Covariance, members: Array) -> Array:
    """A coordinate along the longest extent of some variables."""
    if cov.sites is not None:
        sites = cov.sites[members]
        return sites[:, np.argmax(np.ptp(sites, axis=0))]

    def remoteness(member: int) -> Array:
        return -np.log(np.abs(cov.block(members[[member]], members)[0]) + 1e-300)

    from_one_end = remoteness(int(np.argmax(remoteness(0))))
    return from_one_end - remoteness(int(np.argmax(from_one_end)))


def spatial_tiles(cov: Covariance, tile_size: int) -> list[Array]:
    """Compact groups in k-d order. With no sites, correlations stand in for distances."""
    tiles, pending = [], [np.arange(cov.size)]
    while pending:
        members = pending.pop()
        if len(members) <= tile_size:
            tiles.append(members)
            continue
        members = members[np.argsort(_position(cov, members), kind="stable")]
        cut = len(chunks(len(members), tile_size)) // 2 * tile_size
        pending += [members[cut:], members[:cut]]
    return tiles


def block_reordered(cov: Covariance, box: Box, tiles: list[Array]) -> list[Array]:
    """The least likely tiles first, each in univariate order (Cao et al. 2019, Algorithm 5)."""
    ordered, scores = [], []
    for tile in tiles:
        cholesky = reordered_cholesky(cov.block(tile, tile), box.take(tile))
        ordered.append(tile[cholesky.order])
        scores.append(cholesky.log_probability)
    return [ordered[k] for k in np.argsort(scores, kind="stable")]
