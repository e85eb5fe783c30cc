"""The tile-low-rank Cholesky factor, with iterative block reordering (Cao et al. 2021).

Each step takes the least likely tile that remains, factors it, and compresses the block of the
factor below it in every other row of tiles to U V'. A column of any V is called a *link*, and the
links are numbered in the order in which they are made.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from skmvn._core.checks import check_memory
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky, rough_log_probability
from skmvn._linalg.compression import LowRank, cross_approximation
from skmvn._linalg.low_rank import COPIES, LowRankFactor, Tile, tile_cholesky
from skmvn._linalg.sources import Covariance, row_squares
from skmvn._normal.box import Box

#: A tile's score is recomputed only after a new block whose U has an entry above this.
_RESCORE_THRESHOLD = 0.01


@dataclass
class _TileRow:
    """A row of tiles, with the blocks of the factor that it has so far."""

    #: The indices of its variables.
    members: Array
    #: Its diagonal tile, conditional on the finished tiles.
    schur: Array
    #: The limits, less the effect of the earlier tiles at their truncated means.
    box: Box | None
    #: The U of each finished block, side by side.
    lefts: Array
    #: For each column of `lefts`, the number of its link.
    links: Array
    #: Its rough log probability, or None once that is out of date.
    score: float | None = None


class _Elimination:
    """A left-looking factorisation, so that each block is compressed once."""

    def __init__(self, cov: Covariance, rows: list[_TileRow], tolerance: float) -> None:
        self._cov = cov
        self._tolerance = tolerance
        self.pending = rows
        #: The finished rows, each with the factor of its diagonal tile.
        self.done: list[tuple[_TileRow, Array]] = []
        self.nbytes = sum(row.schur.nbytes for row in rows)
        # For each finished column of tiles, its V' stacked, and the number of its first link.
        self._rights: list[Array] = []
        self._starts = [0]

    def _next_row(self) -> tuple[_TileRow, Array | None]:
        """Algorithm 3.3b: the least likely tile, in univariate order, and its truncated means.

        Without limits, it is the first pending tile, unchanged.
        """
        for row in self.pending:
            if row.box is not None and row.score is None:
                row.score = rough_log_probability(row.schur, row.box)
        scores = [0.0 if row.score is None else row.score for row in self.pending]
        row = self.pending.pop(int(np.argmin(scores)))
        if row.box is None:
            return row, None
        cholesky = reordered_cholesky(row.schur.copy(), row.box)
        order = cholesky.order
        row.members = row.members[order]
        row.lefts = row.lefts[order]
        row.schur = row.schur[np.ix_(order, order)]
        return row, np.r_[cholesky.means, np.zeros(len(order) - len(cholesky.means))]

    def _projections(self, row: _TileRow) -> tuple[Array, Array]:
        """For every link v, ``B @ v``, where B is the block of `row` in v's column of tiles.

        Returns those, of shape (n_links, tile size), and a mask of the links whose B is not zero.
        The others are left uninitialised.
        """
        projections = np.empty((self._starts[-1], len(row.members)))
        cuts = np.searchsorted(row.links, self._starts)
        for k in np.flatnonzero(np.diff(cuts)):
            in_row = slice(cuts[k], cuts[k + 1])
            in_column = slice(self._starts[k], self._starts[k + 1])
            rights = self._rights[k]
            overlap = rights @ rights[row.links[in_row] - self._starts[k]].T
            np.matmul(overlap, row.lefts[:, in_row].T, out=projections[in_column])
        return projections, np.repeat(np.diff(cuts) > 0, np.diff(self._starts))

    def _compressed_column(self, row: _TileRow) -> list[LowRank]:
        """The covariance of each pending tile with `row`, given the finished ones, compressed."""
        projections, is_filled = self._projections(row)
        blocks = []
        for other in self.pending:
            block = self._cov.block(other.members, row.members)
            shared = np.flatnonzero(is_filled[other.links])
            if len(shared):
                block -= other.lefts[:, shared] @ projections[other.links[shared]]
            blocks.append(cross_approximation(block, self._tolerance))
        return blocks

    def step(self) -> None:
        """Finish one column of tiles."""
        row, means = self._next_row()
        diagonal = tile_cholesky(row.schur, self._tolerance)
        blocks = self._compressed_column(row)
        rights = np.hstack([np.empty((len(diagonal), 0)), *(block.right for block in blocks)])
        if rights.size:
            rights = solve_triangular(diagonal, rights, lower=True, check_finite=False)
        rights = np.ascontiguousarray(rights.T)
        n_links = 0
        for other, (left, _) in zip(self.pending, blocks, strict=True):
            links = np.arange(n_links, n_links + left.shape[1])
            n_links += len(links)
            if len(links):
                self._add_block(other, left, rights[links], links + self._starts[-1], means)
        self._rights.append(rights)
        self._starts.append(self._starts[-1] + n_links)
        self.nbytes += 2 * rights.nbytes
        self.done.append((row, diagonal))

    @staticmethod
    def _add_block(
        row: _TileRow, left: Array, right: Array, links: Array, means: Array | None
    ) -> None:
        """Append the block ``left @ right`` to a row, and condition its tile and limits."""
        row.schur -= left @ (right @ right.T) @ left.T
        row.lefts = np.hstack([row.lefts, left])
        row.links = np.concatenate([row.links, links])
        if row.box is not None and means is not None:
            row.box = row.box.shifted(left @ (right @ means))
            if np.abs(left).max() > _RESCORE_THRESHOLD:
                row.score = None

    def factor(self) -> LowRankFactor:
        """The result, with the slots sorted by the tile that reads them."""
        slot_of_link = np.argsort(np.concatenate([row.links for row, _ in self.done]))
        tiles: list[Tile] = []
        start = slot = 0
        for k, (row, diagonal) in enumerate(self.done):
            tile = Tile(slice(start, start + len(diagonal)), diagonal)
            tile.readers.append((row.lefts, slice(slot, slot + len(row.links))))
            if k:
                slots = slot_of_link[self._starts[k - 1] : self._starts[k]]
                tile.writers.append((self._rights[k - 1], tiles[-1].span, slots))
            tiles.append(tile)
            start = tile.span.stop
            slot += len(row.links)
        order = np.concatenate([row.members for row, _ in self.done])
        strengths = np.concatenate([np.sqrt(row_squares(row.lefts.T)) for row, _ in self.done])
        return LowRankFactor(order, tiles, strengths)


class TlrBuilder:
    """Factors a covariance. Given a box, the first factor chooses the order that the rest keep."""

    def __init__(
        self,
        cov: Covariance,
        tiles: list[Array],
        box: Box | None,
        max_memory: float,
        verbose: bool = False,
    ) -> None:
        self._cov = cov
        self._tiles = tiles
        self._box = box
        self._max_memory = max_memory
        self._verbose = verbose

    def _initial_row(self, tile: Array, jitter: float) -> _TileRow:
        schur = self._cov.block(tile, tile) + jitter * np.eye(len(tile))
        box = None if self._box is None else self._box.take(tile)
        return _TileRow(tile, schur, box, np.empty((len(tile), 0)), np.empty(0, dtype=np.intp))

    def __call__(self, tolerance: float, jitter: float) -> LowRankFactor:
        """The factor of ``cov + jitter * I``, with its blocks compressed to `tolerance`."""
        work = f"A tile-low-rank factor of {self._cov.size:,} variables"
        rows = [self._initial_row(tile, jitter) for tile in self._tiles]
        elimination = _Elimination(self._cov, rows, tolerance)
        with Progress(self._verbose, "tlr factor", "tiles") as progress:
            progress.expect(len(self._tiles))
            while elimination.pending:
                elimination.step()
                needed = COPIES * elimination.nbytes
                check_memory(needed, self._max_memory, work, "Use engine='vecchia'")
                progress.advance()
        self._tiles = [row.members for row, _ in elimination.done]
        self._box = None
        return elimination.factor()
