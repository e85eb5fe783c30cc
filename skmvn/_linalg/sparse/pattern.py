"""Where the Cholesky factor of a sparse precision matrix has its entries.

The variables are numbered in the order in which they are drawn, and cut into *blocks*. Given its
*parents*, which are some of the earlier variables, a block is independent of the other earlier
ones. Its *members* are its parents and then its own variables. Any two members of a block have an
entry in the pattern.

A symmetric matrix on the pattern is one flat array of *panels*. A block's panel has a row for each
member and a column for each of its own variables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skmvn._core.jit import compiled
from skmvn._core.typing import Array

#: The most variables in a block, by default: enough for BLAS-3, yet with little padding.
BLOCK_SIZE = 32


class Pattern(NamedTuple):
    """The blocks and their members. Compiled code takes it as it is."""

    #: The original index of each variable.
    order: Array
    #: Block k's own variables are ``edges[k]:edges[k + 1]``.
    edges: Array
    #: Its members, in increasing order, are ``members[starts[k]:starts[k + 1]]``.
    starts: Array
    members: Array
    #: Its panel is the entries ``offsets[k]:offsets[k + 1]``.
    offsets: Array
    #: The block of each variable.
    block_of: Array

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.order)

    @property
    def n_entries(self) -> int:
        return int(self.offsets[-1])

    @property
    def is_dense(self) -> bool:
        """Whether it is one block, in the original order."""
        return len(self.edges) == 2 and np.array_equal(self.order, np.arange(self.size))

    def entries(self) -> Array:
        """The row and the column of each entry of the panels, of shape (2, n_entries)."""
        grids = (np.meshgrid(m, m[-n_own:], indexing="ij") for m, n_own in self.blocks())
        return np.hstack([np.reshape(grid, (2, -1)) for grid in grids])

    def blocks(self) -> Iterator[tuple[Array, int]]:
        """Yield each block's members, and how many of them are its own."""
        for k, n_own in enumerate(np.diff(self.edges).tolist()):
            yield self.members[self.starts[k] : self.starts[k + 1]], n_own

    def slots(self, rows: Array, columns: Array) -> Array:
        """Where the panels hold these entries. Each row must be a member of its column's block."""
        block = self.block_of[columns]
        blocks_of_members = np.repeat(np.arange(len(self.edges) - 1), np.diff(self.starts))
        keys = blocks_of_members * self.size + self.members
        row_in_panel = np.searchsorted(keys, block * self.size + rows) - self.starts[block]
        width = np.diff(self.edges)[block]
        return self.offsets[block] + row_in_panel * width + columns - self.edges[block]

    def ancestors(self, variables: Array) -> tuple["Pattern", Array]:
        """The pattern of the blocks that these variables depend on, and a mask of those blocks.

        Its `order` holds each variable's number in this pattern.
        """
        widths = np.diff(self.edges)
        counts = np.diff(self.starts)
        # A block's latest parent is in a block that has all its other parents as members.
        above = self.block_of[self.members[self.starts[1:] - widths - 1]]
        is_kept = np.zeros(len(widths), dtype=bool)
        blocks = np.unique(self.block_of[variables])
        while len(blocks):
            is_kept[blocks] = True
            blocks = np.unique(above[blocks[counts[blocks] > widths[blocks]]])
            blocks = blocks[~is_kept[blocks]]
        order = np.flatnonzero(is_kept[self.block_of])
        members = np.searchsorted(order, self.members[np.repeat(is_kept, counts)])
        return _assembled(order, widths[is_kept], counts[is_kept], members), is_kept

    def diagonal_slots(self) -> Array:
        """Where the panels hold the diagonal."""
        width = np.diff(self.edges)[self.block_of]
        from_last = self.edges[self.block_of + 1] - 1 - np.arange(self.size)
        return self.offsets[self.block_of + 1] - 1 - from_last * (width + 1)


def dense_pattern(size: int) -> Pattern:
    """One block, whose panel is the whole matrix."""
    return _assembled(np.arange(size), np.array([size]), np.array([size]), np.arange(size))


def pattern_of(
    graph: sparse.csr_array, order: Array, block_size: int = BLOCK_SIZE, keeps_order: bool = False
) -> Pattern:
    """The pattern for a symmetric graph whose variables are drawn in about this order.

    Unless it `keeps_order`, a variable may move in ways that add no entry to the factor.
    """
    size = len(order)
    if keeps_order:
        labels = np.arange(size) // block_size
    else:
        ordered = graph[order][:, order]
        tree = _elimination_tree(ordered.indptr.astype(np.intp), ordered.indices.astype(np.intp))
        labels = _connected_blocks(tree, block_size)
        moved = np.argsort(labels, kind="stable")
        order = order[moved]
        labels = labels[moved]
    edges = np.r_[np.flatnonzero(np.diff(labels, prepend=-1)), size]
    members = _members(graph[order][:, order], edges)
    counts = np.array([len(part) for part in members])
    return _assembled(order, np.diff(edges), counts, np.concatenate(members))


def _assembled(order: Array, widths: Array, counts: Array, members: Array) -> Pattern:
    """The pattern whose blocks have these numbers of own variables and of members."""
    edges, starts, offsets = (
        np.r_[0, np.cumsum(part)] for part in (widths, counts, counts * widths)
    )
    block_of = np.repeat(np.arange(len(widths)), widths)
    return Pattern(order.astype(np.intp), edges, starts, members.astype(np.intp), offsets, block_of)


def _members(graph: sparse.csr_array, edges: Array) -> list[Array]:
    """Each block's members. Eliminating a block hands its parents on to the latest one's block."""
    inherited: list[list[Array]] = [[] for _ in edges[1:]]
    members = []
    for k in range(len(edges) - 2, -1, -1):
        first, stop = edges[k : k + 2]
        neighbours = graph.indices[graph.indptr[first] : graph.indptr[stop]]
        candidates = np.concatenate([neighbours, *inherited.pop()])
        parents = np.unique(candidates[candidates < first])
        if len(parents):
            inherited[edges.searchsorted(parents[-1], side="right") - 1].append(parents)
        members.append(np.concatenate([parents, np.arange(first, stop)]))
    return members[::-1]


@compiled
def _elimination_tree(starts: Array, neighbours: Array) -> Array:
    """Each variable's latest parent, or the number of variables if it has none (Liu 1990)."""
    size = len(starts) - 1
    parent = np.empty(size, np.intp)
    # The earliest ancestor found so far, which shortens later climbs.
    ancestor = np.empty(size, np.intp)
    for j in range(size - 1, -1, -1):
        parent[j] = ancestor[j] = size
        for k in range(starts[j], starts[j + 1]):
            i = neighbours[k]
            while j < i < size:
                above = ancestor[i]
                ancestor[i] = j
                if above == size:
                    parent[i] = j
                i = above
    return parent


@compiled
def _connected_blocks(parent: Array, block_size: int) -> Array:
    """Label each variable with the first of its block.

    From the leaves up, a variable joins the group that is waiting below it, and that group waits
    for the parent in turn, with its siblings' groups. A block is thus a few subtrees that hang from
    one variable, and adds no entries to the factor outside its own panel.
    """
    size = len(parent)
    label = np.arange(size)
    # For each variable, the first member and the size of the group that waits for it.
    waiting = np.zeros(size + 1, np.intp)
    n_waiting = np.zeros(size + 1, np.intp)
    for j in range(size - 1, -1, -1):
        if n_waiting[j]:
            label[waiting[j]] = j
        count = n_waiting[j] + 1
        above = parent[j]
        if count + n_waiting[above] < block_size:
            if n_waiting[above]:
                label[waiting[above]] = j
            waiting[above] = j
            n_waiting[above] += count
        elif count < n_waiting[above]:
            # They do not fit together. The larger becomes a block, and the smaller goes on waiting.
            waiting[above] = j
            n_waiting[above] = count
    for j in range(size):
        label[j] = label[label[j]]
    return label
