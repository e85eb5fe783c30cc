"""Vecchia's factor with the variables in groups that share their neighbours (Guinness 2018).

Each variable is conditioned on every neighbour of its group. That is several times more accurate
for the same set-up, and a group's draws are one matrix product.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf
from scipy.spatial import KDTree

from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor, SparseRows, to_single
from skmvn._linalg.ordering import site_tiles
from skmvn._linalg.sources import Covariance
from skmvn._linalg.vecchia import substitute, substitute_back

_GROUP_SIZE = 32
#: The variables in the first stage, which are conditioned on all before them.
_FIRST_STAGE = 128
#: Each later stage adds this share of the variables before it.
_STAGE_GROWTH = 0.5
#: With a smaller conditional standard deviation, rounding error would swamp so large a regression.
_LEAST_STD = 1e-3


class Grouping:
    """An order cut into consecutive stages, and each stage into spatially compact groups.

    `order` is the resulting order, and group k is ``order[edges[k]:edges[k + 1]]``.
    """

    def __init__(self, sites: Array, order: Array) -> None:
        end = min(_FIRST_STAGE, len(order))
        groups = np.split(order[:end], range(_GROUP_SIZE, end, _GROUP_SIZE))
        self._stages = [end]  # Where each stage ends.
        while end < len(order):
            n_groups = round(_STAGE_GROWTH * end / _GROUP_SIZE)
            stage = order[end : end + _GROUP_SIZE * n_groups]
            groups += [stage[np.sort(tile)] for tile in site_tiles(sites[stage], _GROUP_SIZE)]
            end += len(stage)
            self._stages.append(end)
        self.order = np.concatenate(groups)
        self.edges = np.r_[0, np.cumsum([len(group) for group in groups])]
        self._sites = sites[self.order]

    def neighbours(self, count: int) -> list[Array]:
        """For each group, the earlier variables among about `count` nearest to any member."""
        neighbours = []
        begin = 0
        for end in self._stages:
            # A third of a member's nearest are in its own stage, and half of those come later.
            n_queried = min(count + count // 4, end)
            tree = KDTree(self._sites[:end], balanced_tree=False)
            nearest = tree.query(self._sites[begin:end], n_queried)[1]
            for k in range(*np.searchsorted(self.edges, [begin, end])):
                start, stop = self.edges[k : k + 2]
                uses_all_earlier = start <= max(_FIRST_STAGE, count)
                is_neighbour = np.full(start, uses_all_earlier)
                candidates = nearest[start - begin : stop - begin]
                is_neighbour[candidates[candidates < start]] = True
                neighbours.append(np.flatnonzero(is_neighbour))
            begin = end
        return neighbours


class GroupedFactor(Factor):
    """L = (I - B)^-1 D, with B the regression weights and D the conditional standard deviations.

    A group's rows of B are a dense matrix on its neighbours, and a triangle on its own members.
    """

    holds_variables = True
    # Each factor of the ladder triples the neighbours, which cuts the error about six times.
    error_share = 0.3

    def __init__(self, cov: Covariance, grouping: Grouping, count: int) -> None:
        """Raises LinAlgError if `cov` is too nearly singular for whole groups."""
        self.order = grouping.order
        self.edges = grouping.edges
        self.rank = cov.size
        self._neighbours = grouping.neighbours(count)
        ordered = cov.take(grouping.order)
        spans = list(zip(self._neighbours, self.edges[:-1], self.edges[1:], strict=True))
        self.is_exact = all(len(neighbours) == start for neighbours, start, _ in spans)
        regressions = [
            _regress_group(ordered, np.r_[neighbours, start:stop], stop - start)
            for neighbours, start, stop in spans
        ]
        far_weights, inner_weights, stds = zip(*regressions, strict=True)
        self._far = list(far_weights)
        self.rows = rows_within_groups(
            self.edges, np.concatenate(inner_weights), np.concatenate(stds)
        )
        # `apply` and its transpose stay in float64, even in a single-precision copy.
        self._exact = (self._far, self.rows)
        self.flops = 2.0 * sum(far.size for far in self._far) + 8.0 * self.rows.starts[-1]

    @property
    def nbytes(self) -> int:
        return sum(far.nbytes for far in self._far) + 12 * len(self.rows.values)

    def far_effect(self, block: int, state: Array) -> Array | None:
        return self._far[block] @ state.take(self._neighbours[block], axis=0) if block else None

    def apply(self, normals: Array) -> Array:
        far, rows = self._exact
        edges = self.edges.tolist()
        state = np.multiply(normals, rows.slope[:, None], order="C")
        for k, near in enumerate(self._neighbours):
            state[edges[k] : edges[k + 1]] += far[k] @ state.take(near, axis=0)
            substitute(rows.starts, rows.indices, rows.values, state, edges[k], edges[k + 1])
        return state

    def apply_transpose(self, values: Array) -> Array:
        far, rows = self._exact
        edges = self.edges.tolist()
        vectors = np.array(values.T, order="C", dtype=np.float64)
        for k, near in reversed(list(enumerate(self._neighbours))):
            substitute_back(rows.starts, rows.indices, rows.values, vectors, edges[k], edges[k + 1])
            vectors[:, near] += vectors[:, edges[k] : edges[k + 1]] @ far[k]
        return vectors.T * rows.slope[:, None]

    def single_precision(self) -> Factor:
        single = copy.copy(self)
        single._far = [to_single(far) for far in self._far]
        single.rows = replace(self.rows, values=to_single(self.rows.values))
        return single


def rows_within_groups(edges: Array, weights: Array, stds: Array) -> SparseRows:
    """The `SparseRows` in which each variable has a weight on every earlier member of its group."""
    variables = np.arange(len(stds))
    counts = np.concatenate([np.arange(size) for size in np.diff(edges)])
    starts = np.r_[0, np.cumsum(counts)]
    group_starts = variables - counts
    # Entry e, in row i, refers to the variable group_starts[i] + (e - starts[i]).
    indices = np.repeat(group_starts - starts[:-1], counts) + np.arange(starts[-1])
    return SparseRows(starts, indices.astype(np.int32), weights, stds, variables)


def _regress_group(cov: Covariance, members: Array, size: int) -> tuple[Array, Array, Array]:
    """Regress each of the last `size` members on all the members before it.

    Returns their weights on the other members, of shape (size, len(members) - size); their weights
    on each other, as a strict lower triangle row by row; and their conditional standard deviations.
    """
    factor, failed = dpotrf(
        cov.block(members, members).T, lower=True, clean=False, overwrite_a=True
    )
    stds = factor.diagonal()[-size:]
    if failed or factor.diagonal().min() < _LEAST_STD:
        raise np.linalg.LinAlgError("a group's covariance is nearly singular")
    # The weights are the last rows of -D L^-1, off its diagonal.
    weights = np.zeros((size, len(members)), order="F")
    weights[np.arange(size), np.arange(len(members) - size, len(members))] = -stds
    weights = dtrsm(1.0, factor, weights, side=1, lower=True, overwrite_b=True)
    far_weights = weights[:, :-size].copy()
    inner_weights = weights[:, -size:][np.tri(size, k=-1, dtype=bool)]
    return far_weights, inner_weights, stds.copy()
