"""Independent dense blocks of nearby rows: a composite likelihood, which only a search uses.

A 0/1 row says so little that a few dozen neighbours miss most of what is known of it. A block has
hundreds. And since its leave-one-out distributions are exact, expectation propagation gives a
value and a gradient that agree.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.solvers.dense import DenseBlock
from skmvn._field.solvers.protocol import Entries, KernelAt, Near, RowValues
from skmvn._linalg.ordering import site_tiles


class BlockSolver:
    def __init__(self, near: Near, block_rows: int) -> None:
        # The inputs of each term have the same say in which rows are near.
        terms = [embedding.points for embedding in near[0].embeddings.values()]
        points = np.hstack([own / (np.linalg.norm(np.ptp(own, axis=0)) or 1.0) for own in terms])
        self._tiles = site_tiles(points, block_rows)

    def tasks(self) -> list[Array]:
        return self._tiles

    def block(self, task: Array, entries: Entries) -> DenseBlock:
        return DenseBlock(task, entries)

    def kriging(
        self, kernel: KernelAt, noise: Array, blocks: list[Any], breadth: int, like: Any = None
    ) -> Any:
        return _WithinBlocks(blocks, len(noise))


class _WithinBlocks:
    """The part of `Kriging` that leaves rows out."""

    def __init__(self, blocks: list[DenseBlock], size: int) -> None:
        self._blocks = blocks
        self._size = size

    def cost(self, n_columns: int) -> int:
        return n_columns

    def leave_out(self, rows: Array) -> tuple[Callable[[RowValues], Array], Array]:
        precisions = np.empty(self._size)
        for block in self._blocks:
            precisions[block.rows] = block.precisions

        def errors_of(values: RowValues) -> Array:
            solved = values(np.arange(self._size)).copy()
            for block in self._blocks:
                solved[block.rows] = block.solve(solved[block.rows])
            return solved[rows] / precisions[rows, None]

        return errors_of, 1 / precisions[rows]
