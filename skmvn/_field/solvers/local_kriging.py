"""Kriging from each new site's neighbouring observations, so that no site depends on another."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.solvers.neighbours import NeighbourSearch
from skmvn._field.solvers.protocol import KernelAt, RowValues
from skmvn._linalg.regression import packed_diagonal, regress
from skmvn._linalg.sources import Covariance

_MEMBERS_AT_ONCE = 1024


class LocalKriging:
    """A plan is the weights, as a sparse matrix, and the error variances."""

    def __init__(
        self, inputs: Array, kernel: KernelAt, noise: Array, n_neighbors: int, is_greedy: bool
    ) -> None:
        self._inputs = inputs
        self._kernel = kernel
        self._noise = noise
        self._search = NeighbourSearch(kernel, inputs, noise, is_greedy)
        self._width = min(n_neighbors, len(inputs))

    def cost(self, n_columns: int) -> int:
        return self._width * (8 + n_columns)

    def plan(self, inputs: Array, left_out: Array | None = None) -> tuple[Any, Array]:
        nearest = self._search.find(inputs, self._width, left_out)
        width = nearest.shape[1]
        weights, variances = np.empty(nearest.shape), np.empty(len(inputs))
        for part in chunks(len(inputs), 64):
            cov = self._search.blocks(nearest[part], inputs[part])
            cov[:, packed_diagonal(width)] += self._noise[nearest[part]]
            weights[part], variances[part] = regress(cov, np.full(len(cov), width), width)
        layout = weights.ravel(), nearest.ravel(), width * np.arange(len(inputs) + 1)
        return sparse.csr_array(layout, shape=(len(inputs), len(self._inputs))), variances

    def leave_out(self, rows: Array) -> tuple[Callable[[RowValues], Array], Array]:
        weights, variances = self.plan(self._inputs[rows], rows)
        members, weights = _used_columns(weights)

        def errors_of(values: RowValues) -> Array:
            # Scattered rows share no neighbours, whose values may have a column for every knot.
            errors, by_member = values(rows).copy(), weights.tocsc()
            for part in chunks(len(members), _MEMBERS_AT_ONCE):
                errors -= by_member[:, part] @ values(members[part])
            return errors

        return errors_of, variances + self._noise[rows]

    def interpolator(self, values: RowValues) -> Callable[[Any], Array]:
        def interpolate(plan: Any) -> Array:
            members, weights = _used_columns(plan[0])
            return weights @ values(members)

        return interpolate

    def error_variance(self, plan: Any) -> Array:
        return plan[1]

    def error_covariance(self, inputs: Array) -> Covariance:
        weights, variances = self.plan(inputs)
        errors = sparse.hstack([-weights, sparse.eye_array(len(inputs))], format="csr")
        joint = self._kernel(np.r_[self._inputs, inputs])
        noise = np.r_[self._noise, np.zeros(len(inputs))]
        return _CombinedCovariance(joint, noise, errors, variances, joint.sites[-len(inputs) :])


def _used_columns(matrix: Any) -> tuple[Array, Any]:
    """The columns of a sparse matrix that hold anything, and the matrix without the others."""
    members, local = np.unique(matrix.indices, return_inverse=True)
    shape = matrix.shape[0], len(members)
    return members, sparse.csr_array((matrix.data, local, matrix.indptr), shape=shape)


class _CombinedCovariance(Covariance):
    """The covariance of sparse linear combinations of noisy variables."""

    def __init__(
        self, base: Covariance, noise: Array, weights: Any, variances: Array, sites: Array
    ) -> None:
        self._base, self._noise, self._weights, self._variances = base, noise, weights, variances
        self.size, self.sites, self.is_local = len(sites), sites, base.is_local

    def block(self, rows: Array, columns: Array) -> Array:
        (first, left), (second, right) = (_used_columns(self._weights[i]) for i in (rows, columns))
        noisy = self._weights[rows].multiply(self._noise).tocsr()
        out = (noisy @ self._weights[columns].T).toarray()
        right = right.tocsc()
        for part in chunks(len(second), 2**21 // max(len(first), 1)):
            out += (right[:, part] @ (left @ self._base.block(first, second[part])).T).T
        return out

    def diagonal(self) -> Array:
        return self._variances.copy()
