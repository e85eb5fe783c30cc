"""Approximate a covariance by one whose precision is sparse.

Each block of a pattern keeps its true distribution given its parents (Vecchia 1988). The result
has the true covariances on the pattern, and of all such distributions the most entropy (Dempster
1972). It is exact for a Markov field whose graph the pattern holds, such as a chain.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dpotrs

from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.neighbours import earlier_neighbours
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse import panels
from skmvn._linalg.sparse.cholesky import PanelMatrix, SparseCholesky
from skmvn._linalg.sparse.pattern import Pattern


class MarkovPrior(NamedTuple):
    """A normal vector with mean 0, by its precision."""

    precision: PanelMatrix
    #: That of the precision.
    log_determinant: float

    def cholesky(self, diagonal: Array | float = 0.0) -> SparseCholesky:
        """The factor of the precision plus a diagonal."""
        return SparseCholesky(self.precision.plus_diagonal(diagonal))


def neighbour_graph(cov: Covariance, order: Array, count: int) -> sparse.csr_array:
    """The symmetric graph that joins each variable to its `earlier_neighbours` in this order."""
    neighbours = earlier_neighbours(cov.take(order), max(min(count, cov.size - 1), 1))
    size, count = neighbours.shape
    is_valid = np.arange(count) < np.arange(size)[:, None]
    ends = order[np.nonzero(is_valid)[0]], order[neighbours[is_valid]]
    links = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))
    return (links + links.T).tocsr()


def _whitener(matrix: Array, n_own: int) -> tuple[Array, Array]:
    """Return the Cholesky factor of a block's members, and W, of shape (n_members, n_own).

    W' x is the block's own variables given its parents, standardised. `matrix` is overwritten.
    """
    variances = matrix.diagonal().copy()
    factor, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed or np.any(factor.diagonal() ** 2 < RANK_TOLERANCE * variances):
        raise np.linalg.LinAlgError("the covariance is singular")
    last_rows = np.asfortranarray(np.eye(n_own, len(factor), len(factor) - n_own))
    return factor, dtrsm(1.0, factor, last_rows, side=1, lower=True, overwrite_b=True).T


def markov_approximation(cov: Covariance, pattern: Pattern) -> MarkovPrior:
    """The precision is the sum of W W' over the blocks. Raises LinAlgError if `cov` is singular."""
    ordered = cov.take(pattern.order)
    values = np.zeros(pattern.n_entries)
    log_determinant = 0.0
    for k, (members, n_own) in enumerate(pattern.blocks()):
        factor, whitener = _whitener(ordered.block(members, members), n_own)
        log_determinant -= 2 * np.log(factor.diagonal()[-n_own:]).sum()
        panel = whitener @ whitener[-n_own:].T
        values[pattern.offsets[k] : pattern.offsets[k + 1]] += panel.ravel()
        panels.subtract_product(pattern, values, k, -whitener[:-n_own], whitener[:-n_own])
    return MarkovPrior(PanelMatrix(pattern, values), float(log_determinant))


def pull_back(cov: Covariance, moments: PanelMatrix) -> PanelMatrix:
    """The derivative by `cov` of (log|Q| - trace(Q S)) / 2, with Q its approximate precision.

    S is `moments`. The approximation reads `cov` on the pattern only, so the derivative lies there.
    """
    pattern = moments.pattern
    ordered = cov.take(pattern.order)
    values = np.zeros(pattern.n_entries)
    for k, (members, n_own) in enumerate(pattern.blocks()):
        factor, whitener = _whitener(ordered.block(members, members), n_own)
        cross, own = panels.split_panel(pattern, moments.values, k)
        # S W, without forming S on all the members.
        weighted = np.vstack([cross, own]) @ whitener[-n_own:]
        weighted[:-n_own] += panels.among_parents(pattern, moments.values, k) @ whitener[:-n_own]
        weighted[-n_own:] += cross.T @ whitener[:-n_own]
        # The derivative by the members' covariance is H W' + W H', where H is this.
        half = 0.25 * whitener @ (whitener.T @ weighted - np.eye(n_own))
        if len(cross):
            half[:-n_own] += (
                0.5 * dpotrs(factor[:-n_own, :-n_own], weighted[:-n_own], lower=True)[0]
            )
        _add_symmetric(pattern, values, k, half, whitener)
    return PanelMatrix(pattern, values)


def _add_symmetric(pattern: Pattern, values: Array, k: int, left: Array, right: Array) -> None:
    """Add ``left @ right.T`` and its transpose to the entries among block k's members."""
    n_parents = len(left) - left.shape[1]
    cross, own = panels.split_panel(pattern, values, k)
    square = left[n_parents:] @ right[n_parents:].T
    own += square + square.T
    for first, second in ((left, right), (right, left)):
        cross += first[:n_parents] @ second[n_parents:].T
        panels.subtract_product(pattern, values, k, -first[:n_parents], second[:n_parents])
