"""Vecchia's (1988) approximation, which is linear in the number of sites."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skmvn._core.lanes import LANES
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.solvers.local_kriging import LocalKriging, MergedKriging
from skmvn._field.solvers.neighbours import earlier_rows, repeat_numbers
from skmvn._field.solvers.protocol import Entries, KernelAt, Near, check_regular
from skmvn._linalg.ordering import scattered_order, site_tiles
from skmvn._linalg.regression import regress, regress_adjoint
from skmvn._linalg.sparse_rows import combine_rows, row_products, scatter_rows

#: The most sites in one block of W.
BLOCK_SITES = 1024
#: How many entries of the sites' small covariance matrices fit in the cache together.
_BATCH_ENTRIES = 2**17


@dataclass(frozen=True)
class _Tile:
    """Sites that lie together. A group lists a site's neighbours and then the site itself."""

    #: Every row that the groups mention; the groups index into it.
    rows: Array
    #: Shape (n_sites, n_neighbors + 1).
    groups: Array
    #: Each group's number of valid neighbours, which is smaller for the first sites in the order.
    counts: Array


class VecchiaSolver:
    """Conditions each row on some earlier ones, in a scattered order."""

    def __init__(self, inputs: Array, near: Near, n_neighbors: int, is_greedy: bool) -> None:
        self._inputs = inputs
        self._near = near
        self._n_neighbors = n_neighbors
        self._is_greedy = is_greedy

    @cached_property
    def _tiles(self) -> list[_Tile]:
        """Order the rows, choose their neighbours, and divide them into compact tiles."""
        kernel, noise = self._near
        # Sorting before the shuffle makes the order independent of that of the rows.
        order = np.lexsort(self._inputs.T)[scattered_order(len(self._inputs))]
        width = max(min(self._n_neighbors, len(order) - 1), 1)
        groups = np.column_stack(
            [earlier_rows(kernel, noise, order, width, self._is_greedy), order]
        )
        sites = next(iter(kernel.embeddings.values())).points[order]
        tiles = []
        for tile in site_tiles(sites, BLOCK_SITES):
            # A tile holds positions in `order`. Sites that share neighbours are put side by side.
            tile = tile[np.concatenate(site_tiles(sites[tile], 16))]
            rows, local = np.unique(groups[tile], return_inverse=True)
            tiles.append(_Tile(rows, local.reshape(len(tile), -1), np.minimum(tile, width)))
        return tiles

    def tasks(self) -> list[_Tile]:
        return self._tiles

    def block(self, task: _Tile, entries: Entries) -> "_VecchiaBlock":
        return _VecchiaBlock(task, entries)

    def kriging(
        self, kernel: KernelAt, noise: Array, blocks: list[Any], breadth: int, like: Any = None
    ) -> LocalKriging:
        if like is not None:
            return like.with_noise(noise)
        count = breadth * self._n_neighbors
        if self._is_greedy and noise.all() and self._has_places_to_merge:
            return MergedKriging(self._inputs, kernel, noise, count)
        return LocalKriging(self._inputs, kernel, noise, count, self._is_greedy)

    @cached_property
    def _has_places_to_merge(self) -> bool:
        return 1 < int(np.sum(repeat_numbers(self._inputs) == 0)) < len(self._inputs)


class _VecchiaBlock:
    """A site's row of W is (-regression weights, 1) / sqrt(residual variance), on its group."""

    def __init__(self, tile: _Tile, entries: Entries) -> None:
        self.rows = tile.rows
        self._groups = tile.groups
        self._counts = tile.counts
        self._entries = entries
        n_vectors = max(_BATCH_ENTRIES // tile.groups.shape[1] ** 2 // LANES, 1)
        self._batches = chunks(len(tile.groups), n_vectors * LANES)
        self._whitener: Array = np.ones(tile.groups.shape)
        for part in self._batches:
            cov = entries(self.rows[tile.groups[part]])[0]
            weights, variances = regress(cov, tile.counts[part], tile.groups.shape[1] - 1)
            check_regular(variances, cov[:, -1])
            self._whitener[part, :-1] = -weights
            self._whitener[part] /= np.sqrt(variances)[:, None]
        self.log_determinant = float(np.log(self._whitener[:, -1]).sum())

    def whiten(self, columns: Array) -> Array:
        return combine_rows(self._whitener, self._groups, columns)

    def differentiate(
        self, columns: Array, white: Array, weigh: Callable[[Array], Array]
    ) -> tuple[Array, list[Any]]:
        weighted = weigh(white)
        # The derivative by W is diag(1 / W's diagonal) - weighted @ columns', on W's pattern.
        by_whitener = -row_products(weighted, self._groups, columns)
        by_whitener[:, -1] += 1 / self._whitener[:, -1]
        gradients = []
        for part in self._batches:
            cov, pull_back = self._entries(self.rows[self._groups[part]])
            rows = self._whitener[part]
            by_entries = regress_adjoint(cov, self._counts[part], rows, by_whitener[part])
            gradients.append(pull_back(by_entries))
        return scatter_rows(-self._whitener, self._groups, weighted, len(columns)), gradients
