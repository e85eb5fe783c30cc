"""A factor with dense diagonal tiles and low-rank blocks below them: HODLR or tile-low-rank."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor, NotDefiniteError, to_single, triangular_rows

#: Two factors of a ladder, each in both precisions.
COPIES = 3
_BLOCK = 32
_FINEST = 1e-12


@dataclass
class Tile:
    """One diagonal tile. A block U V' below the diagonal passes through slots, which hold V' z."""

    span: slice
    diagonal: Array
    #: (V', the normals that it reads, the slots that it fills), due before this tile.
    writers: list[tuple[Array, slice, Array]] = field(default_factory=list)
    #: (this tile's rows of U, the slots that they read).
    readers: list[tuple[Array, slice]] = field(default_factory=list)

    def converted(self, convert: Callable[[Array], Array]) -> "Tile":
        """The tile with every matrix converted."""
        writers = [(convert(matrix), source, slots) for matrix, source, slots in self.writers]
        readers = [(convert(matrix), slots) for matrix, slots in self.readers]
        return Tile(self.span, convert(self.diagonal), writers, readers)

    def effect(self, normals: Array, slots: Array, out: Array) -> Array:
        """Write what the earlier tiles add to this one. Call it in tile order."""
        for matrix, source, target in self.writers:
            slots[target] = matrix @ normals[source]
        out[:] = 0
        for matrix, source in self.readers:
            out += matrix @ slots[source]
        return out


class LowRankFactor(Factor):
    """Tiles in order. `strengths` holds the singular value behind each slot."""

    is_exact = False

    def __init__(self, order: Array, tiles: list[Tile], strengths: Array) -> None:
        self.order, self.rank, self.tiles, self.strengths = order, len(order), tiles, strengths
        self._parts = [
            (k, part) for k, t in enumerate(tiles) for part in chunks(len(t.diagonal), _BLOCK)
        ]
        firsts = np.array([tiles[k].span.start + part.start for k, part in self._parts])
        self.edges = np.r_[firsts, self.rank]
        blocks = [tiles[k].diagonal[part, part] for k, part in self._parts]
        self.rows = triangular_rows(blocks, firsts, np.arange(self.rank))
        self.scratch_rows = len(strengths) + max(len(tile.diagonal) for tile in tiles)
        self.flops = self.nbytes / 4

    @property
    def nbytes(self) -> int:
        return sum(
            tile.diagonal.nbytes
            + sum(writer[0].nbytes for writer in tile.writers)
            + sum(reader[0].nbytes for reader in tile.readers)
            for tile in self.tiles
        )

    def far_effect(self, block: int, state: Array) -> Array:
        index, part = self._parts[block]
        tile, effect = self.tiles[index], state[self.rank + len(self.strengths) :]
        if part.start == 0:
            return tile.effect(state, state[self.rank :], effect[: len(tile.diagonal)])[part]
        effect[part] += tile.diagonal[part, : part.start] @ state[tile.span][: part.start]
        return effect[part]

    def apply(self, normals: Array) -> Array:
        out, slots = np.empty(normals.shape), np.empty((len(self.strengths), normals.shape[1]))
        for tile in self.tiles:
            tile.effect(normals, slots, out[tile.span])
            out[tile.span] += tile.diagonal @ normals[tile.span]
        return out

    def apply_transpose(self, values: Array) -> Array:
        out, slots = np.zeros(values.shape), np.zeros((len(self.strengths), values.shape[1]))
        for tile in reversed(self.tiles):
            out[tile.span] += tile.diagonal.T @ values[tile.span]
            for matrix, source in tile.readers:
                slots[source] += matrix.T @ values[tile.span]
            for matrix, source, target in tile.writers:
                out[source] += matrix.T @ slots[target]
        return out

    def single_precision(self) -> Factor:
        single = copy.copy(self)
        single.tiles = [tile.converted(to_single) for tile in self.tiles]
        single.rows = replace(self.rows, values=to_single(self.rows.values))
        return single

    def coarsened(self, tolerance: float) -> "LowRankFactor":
        """The factor with every singular value lowered by `tolerance`.

        Dropping only the small ones would show nothing when none lies just above the cut.
        """
        share, coarse = np.maximum(1 - tolerance / self.strengths, 0.0), copy.copy(self)
        coarse.tiles = [
            replace(tile, readers=[(u * share[slots], slots) for u, slots in tile.readers])
            for tile in self.tiles
        ]
        coarse.is_probe = True
        return coarse


def tile_cholesky(matrix: Array, tolerance: float) -> Array:
    """The factor of a diagonal tile, whose pivots must stand above the compression's error."""
    factor, failed_at = dpotrf(matrix, lower=True)
    if failed_at or factor.diagonal().min() ** 2 < 0.1 * tolerance:
        raise NotDefiniteError()
    return np.ascontiguousarray(factor)


#: Takes the tolerance of the compression and a variance to add to the diagonal.
Builder = Callable[[float, float], LowRankFactor]


def existing_factor(build: Builder, tolerance: float) -> tuple[LowRankFactor, float, bool]:
    """Tighten the compression until the factor exists. Also return the tolerance that was used.

    A matrix that is singular at that accuracy has no such factor. It is then approximated on the
    diagonal too, by adding `tolerance`, and the last result says so.
    """
    for lift in (0.0, tolerance):
        for share in (0.03, 1e-3, 1e-5) if lift else (1.0, 0.1, 0.01):
            try:
                return build(share * tolerance, lift), lift or share * tolerance, bool(lift)
            except NotDefiniteError:
                continue
    raise NotDefiniteError()


def ladder(build: Builder, tolerance: float, is_fixed: bool) -> Iterator[Factor]:
    """Factors whose tolerances fall tenfold, so that the error of each can be measured."""
    factor, used, is_lifted = existing_factor(build, tolerance)
    # Coarsening is free, but cannot show what the added variance does.
    yield existing_factor(build, 10 * used)[0] if is_lifted else factor.coarsened(2 * used)
    yield factor
    while not is_fixed and used > 1e3 * _FINEST:
        factor, used, is_lifted = existing_factor(build, 0.1 * used)
        if not is_lifted:
            yield factor.coarsened(2 * used)
        yield factor
