"""Vecchia's factor with the variables in groups that share their neighbours (Guinness 2018).

Each variable is conditioned on every neighbour of its group. That is several times more accurate
for the same set-up, and a group's draws are one product of matrices.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf
from scipy.spatial import KDTree

from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor, Rows, to_single
from skmvn._linalg.ordering import site_tiles
from skmvn._linalg.sources import Covariance
from skmvn._linalg.vecchia import substitute, substitute_back

GROUP = 32
#: The leading variables are conditioned on all before them, and each later stage adds this share.
_EXACT, _GROWTH = 128, 0.5
#: With a smaller conditional deviation, so many neighbours would leave only rounding.
_LEAST_DEVIATION = 1e-3


class Grouping:
    """An order cut into stages, and each stage into compact groups."""

    def __init__(self, sites: Array, order: Array) -> None:
        first = min(_EXACT, len(order))
        groups, self._stages = np.split(order[:first], range(GROUP, first, GROUP)), [first]
        while (start := self._stages[-1]) < len(order):
            stage = order[start : start + GROUP * round(_GROWTH * start / GROUP)]
            groups += [stage[np.sort(tile)] for tile in site_tiles(sites[stage], GROUP)]
            self._stages.append(start + len(stage))
        self.order, self.edges = np.concatenate(groups), np.r_[0, np.cumsum(list(map(len, groups)))]
        self._sites = sites[self.order]

    def neighbours(self, count: int) -> list[Array]:
        """For each group, the earlier variables among any member's `count` nearest so far."""
        edges, out, begin = self.edges, [], 0
        for end in self._stages:
            # A third of a member's nearest are in its own stage, and half of those come later.
            asked = min(count + count // 4, end)
            nearest = KDTree(self._sites[:end], balanced_tree=False).query(
                self._sites[begin:end], asked
            )[1]
            for k in range(*np.searchsorted(edges, [begin, end])):
                is_near = np.full(edges[k], edges[k] <= max(_EXACT, count))
                own = nearest[edges[k] - begin : edges[k + 1] - begin]
                is_near[own[own < edges[k]]] = True
                out.append(np.flatnonzero(is_near))
            begin = end
        return out


class GroupedFactor(Factor):
    """L = (I - B)^-1 D. A group's rows of B are a matrix on its neighbours, and a triangle."""

    holds_variables = True
    # A rung triples the neighbours, which cuts the error about six times.
    error_share = 0.3

    def __init__(self, cov: Covariance, grouping: Grouping, count: int) -> None:
        """Raises LinAlgError if `cov` is too nearly singular for whole groups."""
        self.order, self.edges, self.rank = grouping.order, grouping.edges, cov.size
        self._neighbours, ordered = grouping.neighbours(count), cov.take(grouping.order)
        spans = list(zip(self._neighbours, self.edges[:-1], self.edges[1:], strict=True))
        self.is_exact = all(len(near) == start for near, start, _ in spans)
        blocks = [
            _regressions(ordered, np.r_[near, start:stop], stop - start)
            for near, start, stop in spans
        ]
        self._far, inner, slopes = map(list, zip(*blocks, strict=True))
        counts = np.concatenate([np.arange(stop - start) for _, start, stop in spans])
        starts = np.r_[0, np.cumsum(counts)]
        firsts = np.repeat(np.arange(self.rank) - counts - starts[:-1], counts)
        indices = (firsts + np.arange(starts[-1])).astype(np.int32)
        self.rows = Rows(
            starts, indices, np.concatenate(inner), np.concatenate(slopes), np.arange(self.rank)
        )
        self._exact = self._far, self.rows
        self.flops = 2.0 * sum(far.size for far in self._far) + 8.0 * starts[-1]

    @property
    def nbytes(self) -> int:
        return sum(far.nbytes for far in self._far) + 12 * len(self.rows.values)

    def far_effect(self, block: int, state: Array) -> Array | None:
        return self._far[block] @ state.take(self._neighbours[block], axis=0) if block else None

    def apply(self, normals: Array) -> Array:
        (far, rows), edges = self._exact, self.edges.tolist()
        state = np.multiply(normals, rows.slope[:, None], order="C")
        for k, near in enumerate(self._neighbours):
            state[edges[k] : edges[k + 1]] += far[k] @ state.take(near, axis=0)
            substitute(rows.starts, rows.indices, rows.values, state, edges[k], edges[k + 1])
        return state

    def apply_transpose(self, values: Array) -> Array:
        (far, rows), edges = self._exact, self.edges.tolist()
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


def _regressions(cov: Covariance, members: Array, size: int) -> tuple[Array, Array, Array]:
    """For the last `size` members: weights on the others and on each other, and the deviations."""
    factor, failed = dpotrf(
        cov.block(members, members).T, lower=True, clean=False, overwrite_a=True
    )
    deviations = factor.diagonal()[-size:]
    if failed or factor.diagonal().min() < _LEAST_DEVIATION:
        raise np.linalg.LinAlgError("a group's covariance is nearly singular")
    rows = np.zeros((size, len(members)), order="F")
    rows[np.arange(size), np.arange(len(members) - size, len(members))] = -deviations
    rows = dtrsm(1.0, factor, rows, side=1, lower=True, overwrite_b=True)
    return (
        rows[:, :-size].copy(),
        rows[:, -size:][np.tri(size, k=-1, dtype=bool)],
        deviations.copy(),
    )
