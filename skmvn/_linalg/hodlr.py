"""The hierarchical (HODLR) Cholesky factor (Genton, Keyes and Turkiyyah 2018).

The tiles are split in two, recursively. The first half is factored, the block between the halves is
compressed and solved against that factor, and then the second half's Schur complement is factored.
It is held as ``cov - removed @ removed.T``, for a thin `removed`, and formed only at the leaves.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from skmvn._core.checks import check_memory
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._linalg.compression import LowRank, cross_approximation, gram_root, recompress
from skmvn._linalg.low_rank import COPIES, LowRankFactor, Tile, tile_cholesky
from skmvn._linalg.ordering import block_reordered, spatial_tiles
from skmvn._linalg.sources import Covariance, row_squares
from skmvn._normal.box import Box

#: A block with no side longer than this is formed whole before it is compressed.
_DENSE_SIDE = 256


def compress_block(cov: Covariance, rows: Array, columns: Array, tolerance: float) -> LowRank:
    """Compress a block of any size by halving it, so that only small pieces are ever dense."""
    if len(rows) < len(columns):
        right, left = compress_block(cov, columns, rows, tolerance)
        return LowRank(left, right)
    if len(rows) <= _DENSE_SIDE:
        return cross_approximation(cov.block(rows, columns), tolerance)
    halves = [compress_block(cov, part, columns, tolerance) for part in np.array_split(rows, 2)]
    left = block_diag(halves[0].left, halves[1].left).reshape(len(rows), -1)
    return recompress(left, np.hstack([half.right for half in halves]), 0.5 * tolerance)


@dataclass(frozen=True)
class _Node:
    """The factor [[first, 0], [link, second]]."""

    first: "_Node | Array"
    link: LowRank
    second: "_Node | Array"


def _solve(node: "_Node | Array", values: Array) -> Array:
    """Return L^-1 @ values, where L is a node or a dense lower triangle."""
    if not isinstance(node, _Node):
        return solve_triangular(node, values, lower=True, check_finite=False)
    cut = len(node.link.right)
    top = _solve(node.first, values[:cut])
    rest = values[cut:] - node.link.left @ (node.link.right.T @ top)
    return np.vstack([top, _solve(node.second, rest)])


class HodlrBuilder:
    """Factors a covariance whose tiles stay in the order given."""

    def __init__(
        self, cov: Covariance, tiles: list[Array], max_memory: float, verbose: bool = False
    ) -> None:
        self._order = np.concatenate(tiles)
        self._cov = cov.take(self._order)
        self._max_memory = max_memory
        self._verbose = verbose
        self._edges = np.cumsum([0, *map(len, tiles)])

    def __call__(self, tolerance: float, jitter: float) -> LowRankFactor:
        """The factor of ``cov + jitter * I``, with its blocks compressed to `tolerance`."""
        self._tolerance = tolerance
        self._jitter = jitter
        self._bytes = 0
        self._tiles: list[Tile] = []
        self._strengths = np.empty(0)
        with Progress(self._verbose, "hierarchical factor", "tiles") as self._progress:
            self._progress.expect(len(self._edges) - 1)
            self._factor(0, len(self._edges) - 1, np.empty((self._cov.size, 0)))
        return LowRankFactor(self._order, self._tiles, self._strengths)

    def _leaf(self, tile: int, removed: Array) -> Array:
        """Factor one diagonal tile, record it, and return its dense factor."""
        span = slice(*self._edges[tile : tile + 2])
        index = np.arange(span.start, span.stop)
        schur = self._cov.block(index, index) - removed @ removed.T
        schur += self._jitter * np.eye(len(index))
        self._tiles.append(Tile(span, tile_cholesky(schur, self._tolerance)))
        self._progress.advance()
        return self._tiles[-1].diagonal

    def _factor(self, first: int, last: int, removed: Array) -> "_Node | Array":
        """Factor the tiles ``first:last`` of ``cov - removed @ removed.T``."""
        if last - first == 1:
            return self._leaf(first, removed)
        middle = (first + last) // 2
        start, cut, stop = self._edges[[first, middle, last]]
        above, below = np.split(removed, [cut - start])
        top = self._factor(first, middle, self._trimmed(above))
        block = compress_block(
            self._cov, np.arange(cut, stop), np.arange(start, cut), self._tolerance
        )
        left, right = recompress(
            np.hstack([block.left, -below]), np.hstack([block.right, above]), 0.5 * self._tolerance
        )
        link = LowRank(left, _solve(top, right) if right.size else right)
        self._count_memory(link)
        update = left @ gram_root(link.right)
        bottom = self._factor(middle, last, self._trimmed(np.hstack([below, update])))
        self._attach(link, slice(start, cut), self._tiles[middle:last])
        return _Node(top, link, bottom)

    def _trimmed(self, removed: Array) -> Array:
        """Fewer columns with nearly the same ``removed @ removed.T``."""
        if removed.shape[1] < 16:
            return removed
        values, vectors = np.linalg.eigh(removed.T @ removed)
        return removed @ vectors[:, values > 0.1 * self._tolerance]

    def _count_memory(self, link: LowRank) -> None:
        """Add a block to the memory in use, and raise if that exceeds the limit."""
        self._bytes += COPIES * (link.left.nbytes + link.right.nbytes)
        work = f"A hierarchical factor of {self._cov.size:,} variables"
        check_memory(self._bytes, self._max_memory, work, "Use engine='vecchia'")

    def _attach(self, link: LowRank, source: slice, tiles: list[Tile]) -> None:
        """Hand a block to the `tiles` that hold its rows. `source` is its span of columns."""
        slots = slice(len(self._strengths), len(self._strengths) + link.left.shape[1])
        self._strengths = np.r_[self._strengths, np.sqrt(row_squares(link.left.T))]
        tiles[0].writers.append((link.right.T, source, np.arange(slots.start, slots.stop)))
        for tile in tiles:
            rows = slice(tile.span.start - source.stop, tile.span.stop - source.stop)
            tile.readers.append((link.left[rows], slots))


def hodlr_builder(
    cov: Covariance, box: Box, reorder: str | None, tile_size: int, max_memory: float, verbose: bool
) -> HodlrBuilder:
    """A builder over spatial tiles. `reorder` is "tree", "block" or None: see `block_reordered`."""
    # The diagonal tiles, plus the low-rank blocks, whose ranks grow as sqrt(size) in a plane.
    least_bytes = 8 * COPIES * cov.size * (min(tile_size, cov.size) + cov.size**0.5)
    work = f"A hierarchical factor of {cov.size:,} variables"
    check_memory(least_bytes, max_memory, work, "Use engine='vecchia'")
    tiles = spatial_tiles(cov, tile_size)
    if reorder is not None:
        tiles = block_reordered(cov, box, tiles, keep_tree=reorder == "tree")
    return HodlrBuilder(cov, tiles, max_memory, verbose)
