"""The sweep's view of a sparse Cholesky factor."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor, to_single
from skmvn._linalg.grouped import rows_within_groups
from skmvn._linalg.sparse.cholesky import SparseCholesky
from skmvn._linalg.sparse.panels import split_panel
from skmvn._linalg.triangular import invert_lower

#: The most variables that the sweep draws between two matrix products.
_LARGEST_PIECE = 64


def _pieces(cholesky: SparseCholesky, k: int) -> Iterator[tuple[Array, Array, Array]]:
    """Cut block k into pieces, and yield each one's parents and its regression weights.

    Those on the parents have shape (piece size, n_parents). Those within the piece are a strict
    lower triangle, row by row.
    """
    pattern = cholesky.pattern
    members = pattern.members[pattern.starts[k] : pattern.starts[k + 1]]
    on_parents, root = split_panel(pattern, cholesky.values, k)
    # This maps the block's departures from its mean to its variables' own innovations.
    innovations = root.diagonal()[:, None] * invert_lower(root.T)
    weights = -np.hstack([innovations @ on_parents.T, innovations])
    for part in chunks(len(root), _LARGEST_PIECE):
        n_parents = len(on_parents) + part.start
        is_within = np.tri(part.stop - part.start, k=-1, dtype=bool)
        within = weights[part, n_parents : n_parents + len(is_within)][is_within]
        yield members[:n_parents], weights[part, :n_parents].copy(), within


class SparseFactor(Factor):
    """Regresses each variable on its block's parents, and on the earlier ones of its own block.

    It is a factor of the variables in the pattern's order, so its own `order` is the identity.
    """

    holds_variables = True

    def __init__(self, cholesky: SparseCholesky) -> None:
        pattern = cholesky.pattern
        self._cholesky = cholesky
        self.order = np.arange(pattern.size)
        self.rank = pattern.size
        pieces = [piece for k in range(len(pattern.edges) - 1) for piece in _pieces(cholesky, k)]
        parents, far, inner_weights = zip(*pieces, strict=True)
        self._parents = list(parents)
        self._far = list(far)
        self.edges = np.r_[0, np.cumsum([len(weights) for weights in far])]
        stds = cholesky.conditional_std
        self.rows = rows_within_groups(self.edges, np.concatenate(inner_weights), stds)
        self.flops = 2.0 * sum(far.size for far in self._far) + 8.0 * self.rows.starts[-1]

    @property
    def nbytes(self) -> int:
        return 2 * self._cholesky.values.nbytes

    def far_effect(self, block: int, state: Array) -> Array:
        return self._far[block] @ state.take(self._parents[block], axis=0)

    @cached_property
    def _last_use(self) -> Array:
        """For each variable, the last block that has it as a parent, or 0."""
        last_use = np.zeros(self.size, dtype=np.intp)
        for block, parents in enumerate(self._parents):
            last_use[parents] = block
        return last_use

    def rows_in_use(self, block: int) -> Array | slice:
        return np.flatnonzero(self._last_use[: self.edges[block]] >= block)

    def apply(self, normals: Array) -> Array:
        return self._cholesky.apply(normals)

    def apply_transpose(self, values: Array) -> Array:
        return self._cholesky.apply_transpose(values)

    def single_precision(self) -> Factor:
        single = copy.copy(self)
        single._far = [to_single(far) for far in self._far]
        single.rows = replace(self.rows, values=to_single(self.rows.values))
        return single
