"""A factor with dense diagonal tiles and low-rank blocks below them: HODLR or tile-low-rank.

A block U V' is applied to the normals z in two steps. V' z is written to *slots*, which are rows of
scratch space, one for each column of V. Each tile that holds rows of U then reads those slots.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor, NotDefiniteError, to_single, triangular_rows

#: Peak memory, in multiples of one float64 factor: two factors of a ladder, in both precisions.
COPIES = 3
#: The rows in a block of the sweep.
_BLOCK = 32
#: A ladder ends once its tolerance is within a thousand times this.
_FINEST = 1e-12


@dataclass
class Tile:
    """One diagonal tile of the factor, with the low-rank blocks to its left."""

    span: slice
    diagonal: Array
    #: (V', the normals that it reads, the slots that it fills), applied just before this tile.
    writers: list[tuple[Array, slice, Array]] = field(default_factory=list)
    #: (this tile's rows of U, the slots that they read).
    readers: list[tuple[Array, slice]] = field(default_factory=list)

    def converted(self, convert: Callable[[Array], Array]) -> "Tile":
        """The tile with every matrix converted."""
        writers = [(convert(matrix), source, slots) for matrix, source, slots in self.writers]
        readers = [(convert(matrix), slots) for matrix, slots in self.readers]
        return Tile(self.span, convert(self.diagonal), writers, readers)

    def effect(self, normals: Array, slots: Array, out: Array) -> Array:
        """Write to `out` what the earlier tiles add to this one. Call it in tile order."""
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
        self.order = order
        self.rank = len(order)
        self.tiles = tiles
        self.strengths = strengths
        # For each block of the sweep: the index of its tile, and its rows within that tile.
        self._parts = [
            (k, part) for k, tile in enumerate(tiles) for part in chunks(len(tile.diagonal), _BLOCK)
        ]
        first_rows = np.array([tiles[k].span.start + part.start for k, part in self._parts])
        self.edges = np.r_[first_rows, self.rank]
        blocks = [tiles[k].diagonal[part, part] for k, part in self._parts]
        self.rows = triangular_rows(blocks, first_rows, np.arange(self.rank))
        # After the normals, the state holds the slots, and then the effect on the current tile.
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
        tile = self.tiles[index]
        effect = state[self.rank + len(self.strengths) :]
        if part.start == 0:
            slots = state[self.rank :]
            return tile.effect(state, slots, effect[: len(tile.diagonal)])[part]
        effect[part] += tile.diagonal[part, : part.start] @ state[tile.span][: part.start]
        return effect[part]

    def apply(self, normals: Array) -> Array:
        out = np.empty(normals.shape)
        slots = np.empty((len(self.strengths), normals.shape[1]))
        for tile in self.tiles:
            tile.effect(normals, slots, out[tile.span])
            out[tile.span] += tile.diagonal @ normals[tile.span]
        return out

    def apply_transpose(self, values: Array) -> Array:
        out = np.zeros(values.shape)
        slots = np.zeros((len(self.strengths), values.shape[1]))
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

        Dropping only the small ones would change nothing when none lies below `tolerance`.
        """
        share = np.maximum(1 - tolerance / self.strengths, 0.0)
        coarse = copy.copy(self)
        coarse.tiles = [
            replace(tile, readers=[(u * share[slots], slots) for u, slots in tile.readers])
            for tile in self.tiles
        ]
        coarse.is_probe = True
        return coarse


def tile_cholesky(matrix: Array, tolerance: float) -> Array:
    """The factor of a diagonal tile. Raises if a pivot is lost in the compression's error."""
    factor, failed_at = dpotrf(matrix, lower=True)
    if failed_at or factor.diagonal().min() ** 2 < 0.1 * tolerance:
        raise NotDefiniteError()
    return np.ascontiguousarray(factor)


#: Takes the tolerance of the compression and the jitter: a variance to add to the diagonal.
Builder = Callable[[float, float], LowRankFactor]


def existing_factor(build: Builder, tolerance: float) -> tuple[LowRankFactor, float, bool]:
    """Tighten the compression until the factorisation succeeds.

    If the matrix is singular at that accuracy, `tolerance` is added to its diagonal as jitter.
    Returns the factor, the tolerance that it meets, and whether it has jitter.
    """
    for share in (1.0, 0.1, 0.01):
        with suppress(NotDefiniteError):
            return build(share * tolerance, 0.0), share * tolerance, False
    for share in (0.03, 1e-3, 1e-5):
        with suppress(NotDefiniteError):
            return build(share * tolerance, tolerance), tolerance, True
    raise NotDefiniteError()


def ladder(build: Builder, tolerance: float, is_fixed: bool) -> Iterator[Factor]:
    """Factors whose tolerances fall tenfold, each after a coarser one that measures its error.

    With `is_fixed`, the ladder ends at the factor for `tolerance`.
    """
    factor, achieved, has_jitter = existing_factor(build, tolerance)
    # Coarsening needs no new factorisation, but cannot show the error that jitter causes.
    if has_jitter:
        yield existing_factor(build, 10 * achieved)[0]
    else:
        yield factor.coarsened(2 * achieved)
    yield factor
    while not is_fixed and achieved > 1e3 * _FINEST:
        factor, achieved, has_jitter = existing_factor(build, 0.1 * achieved)
        if not has_jitter:
            yield factor.coarsened(2 * achieved)
        yield factor
