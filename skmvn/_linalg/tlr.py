"""The tile-low-rank Cholesky factor, with iterative block reordering (Cao et al. 2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from skmvn._core.checks import check_memory
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky, rough_log_probability
from skmvn._linalg.compression import cross_approximation
from skmvn._linalg.low_rank import COPIES, LowRankFactor, Tile, tile_cholesky
from skmvn._linalg.sources import Covariance, row_squares
from skmvn._normal.box import Box

#: A smaller covariance with a finished tile is not worth a new score.
_FELT = 0.01


@dataclass
class _Row:
    """A row of tiles that awaits its turn. Its finished blocks are U V', side by side."""

    members: Array
    schur: Array
    #: The limits, less the effect of the earlier tiles at their truncated means.
    box: Box | None
    lefts: Array
    #: For each column of `lefts`, where its V stands among all of them.
    links: Array
    #: Its rough log probability, or None once that is out of date.
    score: float | None = None


class _Elimination:
    """A left-looking factorisation, so that each block is compressed once."""

    def __init__(self, cov: Covariance, rows: list[_Row], tolerance: float) -> None:
        self._cov, self.pending, self._tolerance = cov, rows, tolerance
        self.done: list[tuple[_Row, Array]] = []
        self.nbytes = sum(row.schur.nbytes for row in rows)
        self._rights: list[Array] = []
        self._starts = [0]

    def _next_row(self) -> tuple[_Row, Array | None]:
        """Algorithm 3.3b: the least likely tile, in univariate order, and its truncated means."""
        for row in self.pending:
            if row.box is not None and row.score is None:
                row.score = rough_log_probability(row.schur, row.box)
        row = self.pending.pop(int(np.argmin([row.score or 0.0 for row in self.pending])))
        if row.box is None:
            return row, None
        cholesky = reordered_cholesky(row.schur.copy(), row.box)
        order = cholesky.order
        row.members, row.lefts = row.members[order], row.lefts[order]
        row.schur = row.schur[np.ix_(order, order)]
        return row, np.r_[cholesky.means, np.zeros(len(order) - len(cholesky.means))]

    def _projections(self, row: _Row) -> tuple[Array, Array]:
        """V' times the row's own blocks, transposed, for every V so far; and where it is filled."""
        out = np.empty((self._starts[-1], len(row.members)))
        cuts = np.searchsorted(row.links, self._starts)
        for k in np.flatnonzero(np.diff(cuts)):
            own, rights = slice(cuts[k], cuts[k + 1]), self._rights[k]
            overlap = rights @ rights[row.links[own] - self._starts[k]].T
            np.matmul(overlap, row.lefts[:, own].T, out=out[self._starts[k] : self._starts[k + 1]])
        return out, np.repeat(np.diff(cuts) > 0, np.diff(self._starts))

    def step(self) -> None:
        """Finish one column of tiles."""
        row, means = self._next_row()
        diagonal = tile_cholesky(row.schur, self._tolerance)
        projections, is_felt = self._projections(row)
        blocks = []
        for other in self.pending:
            block = self._cov.block(other.members, row.members)
            shared = np.flatnonzero(is_felt[other.links])
            if len(shared):
                block -= other.lefts[:, shared] @ projections[other.links[shared]]
            blocks.append(cross_approximation(block, self._tolerance))
        rights = np.hstack([np.empty((len(diagonal), 0)), *(block.right for block in blocks)])
        if rights.size:
            rights = solve_triangular(diagonal, rights, lower=True, check_finite=False)
        rights, used = np.ascontiguousarray(rights.T), 0
        for other, (left, _) in zip(self.pending, blocks, strict=True):
            links = np.arange(used, used + left.shape[1])
            used += len(links)
            if len(links):
                self._update(other, left, rights[links], links + self._starts[-1], means)
        self._rights.append(rights)
        self._starts.append(self._starts[-1] + used)
        self.nbytes += 2 * rights.nbytes
        self.done.append((row, diagonal))

    @staticmethod
    def _update(row: _Row, left: Array, right: Array, links: Array, means: Array | None) -> None:
        row.schur -= left @ (right @ right.T) @ left.T
        row.lefts, row.links = np.hstack([row.lefts, left]), np.concatenate([row.links, links])
        if row.box is not None and means is not None:
            row.box = row.box.shifted(left @ (right @ means))
            if np.abs(left).max() > _FELT:
                row.score = None

    def factor(self) -> LowRankFactor:
        """The result, with the slots sorted by the tile that reads them."""
        slot_of = np.argsort(np.concatenate([row.links for row, _ in self.done]))
        tiles: list[Tile] = []
        start = slot = 0
        for k, (row, diagonal) in enumerate(self.done):
            tile = Tile(slice(start, start + len(diagonal)), diagonal)
            tile.readers.append((row.lefts, slice(slot, slot + len(row.links))))
            if k:
                slots = slot_of[self._starts[k - 1] : self._starts[k]]
                tile.writers.append((self._rights[k - 1], tiles[-1].span, slots))
            tiles.append(tile)
            start, slot = tile.span.stop, slot + len(row.links)
        strengths = np.concatenate([np.sqrt(row_squares(row.lefts.T)) for row, _ in self.done])
        return LowRankFactor(
            np.concatenate([row.members for row, _ in self.done]), tiles, strengths
        )


class TlrBuilder:
    """Factors a covariance. Given a box, the first factor chooses the order for all."""

    def __init__(
        self,
        cov: Covariance,
        tiles: list[Array],
        box: Box | None,
        max_memory: float,
        verbose: bool = False,
    ) -> None:
        self._cov, self._tiles, self._box = cov, tiles, box
        self._max_memory, self._verbose = max_memory, verbose

    def _row(self, tile: Array, lift: float) -> _Row:
        schur = self._cov.block(tile, tile) + lift * np.eye(len(tile))
        box = None if self._box is None else self._box.take(tile)
        return _Row(tile, schur, box, np.empty((len(tile), 0)), np.empty(0, dtype=np.intp))

    def __call__(self, tolerance: float, lift: float) -> LowRankFactor:
        work = f"A tile-low-rank factor of {self._cov.size:,} variables"
        elimination = _Elimination(self._cov, [self._row(t, lift) for t in self._tiles], tolerance)
        with Progress(self._verbose, "tlr factor", "tiles") as progress:
            progress.expect(len(self._tiles))
            while elimination.pending:
                elimination.step()
                needed = COPIES * elimination.nbytes
                check_memory(needed, self._max_memory, work, "Use engine='vecchia'")
                progress.advance()
        self._tiles, self._box = [row.members for row, _ in elimination.done], None
        return elimination.factor()
