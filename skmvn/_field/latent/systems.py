"""Normal distributions whose precision is C'C plus a diagonal.

A *system* accumulates C'C from chunks of C's rows: `summarise` may run on several threads, and
`absorb` then runs in order. Its `law` is the distribution for a given diagonal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from skmvn._core.parallel import chunks, thread_map
from skmvn._core.typing import Array
from skmvn._linalg.ordering import site_tiles
from skmvn._linalg.sources import Covariance, MatrixCovariance, row_squares
from skmvn._linalg.triangular import invert_lower

#: With more variables than this, a cubic factor costs more than the rest of an evaluation.
MOST_DENSE = 2500
#: The most variables in a tile.
_TILE = 128
#: How many earlier variables a tile is conditioned on: a ring round it that is several deep.
_HALO = 256


@dataclass(frozen=True)
class DenseLaw:
    """A normal distribution whose covariance is ``root.T @ root``, with a lower triangular root."""

    mean: Array
    variance: Array
    #: That of the precision.
    log_determinant: float
    root: Array

    def spread(self, loadings: Array) -> Array:
        """A matrix whose outer product is the covariance of ``loadings @ variables``."""
        return dtrmm(1.0, self.root, loadings.T, lower=True).T

    def times_covariance(self, loadings: Array) -> Array:
        """``loadings @ covariance``."""
        return dtrmm(
            1.0, self.root, self.spread(loadings).T, lower=True, trans_a=True, overwrite_b=True
        ).T

    def covariance(self, sites: Array) -> Covariance:
        """The covariance as a source."""
        source = MatrixCovariance(self.root.T @ self.root)
        source.sites = sites
        return source


class DenseSystem:
    """Holds C'C whole."""

    def __init__(self, size: int) -> None:
        self.gram = np.zeros((size, size))

    @staticmethod
    def summarise(chunk: Array) -> Array:
        """A chunk's term in C'C, for a chunk of shape (n_rows, size)."""
        return chunk.T @ chunk

    def absorb(self, summary: Array) -> None:
        self.gram += summary

    def remove(self, rows: Array) -> None:
        """Subtract ``rows.T @ rows``."""
        self.gram -= self.summarise(rows)

    def whole(self) -> "DenseSystem":
        return self

    def law(self, precision: Array, shift: Array, guess: Array | None = None) -> DenseLaw:
        """The normal whose precision is Q = C'C + diag(precision), and whose mean is Q^-1 shift."""
        total = self.gram.copy()
        total.flat[:: len(total) + 1] += precision
        factor = cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)
        log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        root = invert_lower(factor)
        return DenseLaw(root.T @ (root @ shift), row_squares(root.T), log_determinant, root)


@dataclass(frozen=True)
class LocalLaw:
    """Like `DenseLaw`, but the covariance is a sum over tiles of ``root.T @ root``.

    `roots` holds each tile's variables, and its root, which has a column for each of them.
    """

    mean: Array
    variance: Array
    log_determinant: float
    roots: list[tuple[Array, Array]]

    def spread(self, loadings: Array) -> Array:
        """A matrix whose outer product is the covariance of ``loadings @ variables``."""
        return np.hstack([loadings.take(members, axis=1) @ root.T for members, root in self.roots])

    def times_covariance(self, loadings: Array) -> Array:
        """``loadings @ covariance``."""
        return _covariance_times(self.roots, np.ascontiguousarray(loadings.T)).T

    def covariance(self, sites: Array) -> Covariance:
        """The covariance as a source."""
        blocks = [
            (np.repeat(m, len(m)), np.tile(m, len(m)), (r.T @ r).ravel()) for m, r in self.roots
        ]
        rows, columns, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return SparseCovariance(sparse.csr_array((values, (rows, columns))), sites)


def _covariance_times(roots: list[tuple[Array, Array]], values: Array) -> Array:
    product = np.zeros_like(values)
    for members, root in roots:
        product[members] += root.T @ (root @ values[members])
    return product


class SparseCovariance(Covariance):
    """A covariance that is zero between distant sites."""

    is_local = True
    sites: Array

    def __init__(self, matrix: Any, sites: Array) -> None:
        self._matrix = matrix
        self.size = len(sites)
        self.sites = sites

    def block(self, rows: Array, columns: Array) -> Array:
        return self._matrix[rows][:, columns].toarray()

    def diagonal(self) -> Array:
        return self._matrix.diagonal()


def tiles_of(sites: Array, replicates: Array | None) -> list[tuple[Array, int]] | None:
    """The tiles of a `LocalSystem`, or None where a dense one is as fast.

    Replicates are independent, so each is a tile with no halo.
    """
    if replicates is not None and replicates.any():
        members = (np.flatnonzero(replicates == label) for label in np.unique(replicates))
        return [(own, len(own)) for own in members]
    return overlapping_tiles(sites) if len(sites) > MOST_DENSE else None


def overlapping_tiles(sites: Array) -> list[tuple[Array, int]]:
    """For each tile: the indices of its halo and then of its own sites, and the latter's count."""
    tiles = []
    earlier = np.empty(0, dtype=np.intp)
    for tile in site_tiles(sites, _TILE):
        nearest = np.argsort(KDTree(sites[tile]).query(sites[earlier])[0], kind="stable")[:_HALO]
        tiles.append((np.r_[np.sort(earlier[nearest]), tile], len(tile)))
        earlier = np.r_[earlier, tile]
    return tiles


class LocalSystem:
    """Holds C'C on overlapping tiles only, at a cost that is quadratic and not cubic.

    The variances and the determinant come from a block-Vecchia inverse of the precision, which is
    close because the posterior is short-ranged. The mean is exact, by conjugate gradients.
    """

    def __init__(self, tiles: list[tuple[Array, int]], n_jobs: int | None) -> None:
        self._tiles = tiles
        self._n_jobs = n_jobs
        self._grams = [np.zeros((len(members), len(members))) for members, _ in tiles]
        self._chunks: list[Array] = []
        self._removed = np.empty((0, sum(n_own for _, n_own in tiles)))

    def summarise(self, chunk: Array) -> tuple[Array, list[Array]]:
        by_knot = np.ascontiguousarray(chunk.T)
        tile_rows = (by_knot[members] for members, _ in self._tiles)
        return chunk, [rows @ rows.T for rows in tile_rows]

    def absorb(self, summary: tuple[Array, list[Array]]) -> None:
        self._chunks.append(summary[0])
        for gram, part in zip(self._grams, summary[1], strict=True):
            gram += part

    def remove(self, rows: Array) -> None:
        """Subtract ``rows.T @ rows``."""
        self._removed = rows
        for gram, part in zip(self._grams, self.summarise(rows)[1], strict=True):
            gram -= part

    def _gram_times(self, vector: Array) -> Array:
        """C'C @ vector, exactly, from the stored chunks of C."""

        def product(chunk: Array) -> Any:
            # A few rows at a time stay in the cache for their second use.
            return sum((chunk[part] @ vector) @ chunk[part] for part in chunks(len(chunk), 16))

        total = np.sum(list(thread_map(product, self._chunks, self._n_jobs)), axis=0)
        return total - (self._removed @ vector) @ self._removed

    def law(self, precision: Array, shift: Array, guess: Array | None = None) -> LocalLaw:
        """As `DenseSystem.law`. Conjugate gradients start from the `guess` of the mean."""
        roots = []
        variance = np.zeros(len(shift))
        log_determinant = 0.0
        # With L L' the precision on a tile and its halo, the last rows of L^-1 belong to the tile.
        for (members, n_own), gram in zip(self._tiles, self._grams, strict=True):
            factor = cholesky(gram + np.diag(precision[members]), lower=True, check_finite=False)
            log_determinant += 2 * float(np.log(factor.diagonal()[-n_own:]).sum())
            last = np.eye(len(members))[:, -n_own:]
            root = solve_triangular(factor, last, lower=True, trans="T", check_finite=False).T
            variance[members] += row_squares(root.T)
            roots.append((members, root))
        shape = (len(shift), len(shift))
        total = LinearOperator(shape, lambda v: precision * v + self._gram_times(v), dtype=float)
        preconditioner = LinearOperator(shape, lambda v: _covariance_times(roots, v), dtype=float)
        mean, failed = cg(
            total,
            shift,
            guess,
            rtol=0,
            atol=1e-4 * len(shift) ** 0.5,
            maxiter=500,
            M=preconditioner,
        )
        if failed:
            raise np.linalg.LinAlgError("the latent mean did not converge")
        return LocalLaw(mean, variance, log_determinant, roots)

    def whole(self) -> DenseSystem:
        """The same system, held whole."""
        dense = DenseSystem(self._chunks[0].shape[1])
        for chunk in self._chunks:
            dense.absorb(dense.summarise(chunk))
        dense.remove(self._removed)
        return dense
