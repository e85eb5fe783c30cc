"""Kriging from each new site's neighbouring observations, so that no site depends on another."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.solvers.neighbours import NeighbourSearch
from skmvn._field.solvers.protocol import KernelAt, RowValues
from skmvn._linalg.regression import packed_diagonal, regress
from skmvn._linalg.sources import Covariance

#: How many neighbours' values are held at once when rows are left out.
_NEIGHBOURS_AT_ONCE = 1024


class LocalKriging:
    """A plan is the sparse weights, of shape (n_new, n_rows), and the error variances."""

    def __init__(
        self, inputs: Array, kernel: KernelAt, noise: Array, n_neighbors: int, is_greedy: bool
    ) -> None:
        self._inputs = inputs
        self._kernel = kernel
        self._noise = noise
        self._search = NeighbourSearch(kernel, inputs, noise, is_greedy)
        self._width = min(n_neighbors, len(inputs))
        #: The neighbours of each set of rows that has been left out.
        self._found: dict[bytes, Array] = {}

    def with_noise(self, noise: Array) -> Self:
        """A copy with other noise variances, which keeps the neighbours that were found."""
        other = copy.copy(self)
        other._noise = noise
        return other

    def _neighbours(self, inputs: Array, left_out: Array | None) -> Array:
        if left_out is None:
            return self._search.find(inputs, self._width, None)
        key = left_out.tobytes()
        if key not in self._found:
            self._found[key] = self._search.find(inputs, self._width, left_out).astype(np.int32)
        return self._found[key].astype(np.intp)

    def cost(self, n_columns: int) -> int:
        return self._width * (8 + n_columns)

    def plan(self, inputs: Array, left_out: Array | None = None) -> tuple[Any, Array]:
        """The plan for new `inputs`. If they are training rows, `left_out` has their indices."""
        nearest = self._neighbours(inputs, left_out)
        width = nearest.shape[1]
        weights = np.empty(nearest.shape)
        variances = np.empty(len(inputs))
        for part in chunks(len(inputs), 64):
            cov = self._search.blocks(nearest[part], inputs[part])
            cov[:, packed_diagonal(width)] += self._noise[nearest[part]]
            weights[part], variances[part] = regress(cov, np.full(len(cov), width), width)
        layout = weights.ravel(), nearest.ravel(), width * np.arange(len(inputs) + 1)
        return sparse.csr_array(layout, shape=(len(inputs), len(self._inputs))), variances

    def leave_out(self, rows: Array) -> tuple[Callable[[RowValues], Array], Array]:
        weights, variances = self.plan(self._inputs[rows], rows)
        used, weights = _used_columns(weights)

        def errors_of(values: RowValues) -> Array:
            # Scattered rows have many distinct neighbours, whose values may have a column for every
            # knot, so those are taken in chunks.
            errors = values(rows).copy()
            csc_weights = weights.tocsc()
            for part in chunks(len(used), _NEIGHBOURS_AT_ONCE):
                errors -= csc_weights[:, part] @ values(used[part])
            return errors

        return errors_of, variances + self._noise[rows]

    def interpolator(self, values: RowValues) -> Callable[[Any], Array]:
        def interpolate(plan: Any) -> Array:
            used, weights = _used_columns(plan[0])
            return weights @ values(used)

        return interpolate

    def error_variance(self, plan: Any) -> Array:
        return plan[1]

    def error_covariance(self, inputs: Array) -> Covariance:
        weights, variances = self.plan(inputs)
        # An error is the new site's value less the weighted sum of its noisy neighbours.
        errors = sparse.hstack([-weights, sparse.eye_array(len(inputs))], format="csr")
        joint = self._kernel(np.r_[self._inputs, inputs])
        noise = np.r_[self._noise, np.zeros(len(inputs))]
        return _CombinedCovariance(joint, noise, errors, variances, joint.sites[-len(inputs) :])


class MergedKriging(LocalKriging):
    """For rows that repeat their inputs. Its neighbours are places, with all their readings.

    The readings at a place say just what their precision-weighted mean does, whose noise variance
    is 1 / sum(1 / noise). So one neighbour does the work of many.
    """

    def __init__(self, inputs: Array, kernel: KernelAt, noise: Array, n_neighbors: int) -> None:
        self._inputs = inputs
        self._kernel = kernel
        places, place_of = np.unique(inputs, axis=0, return_inverse=True)
        self._place_of = place_of.ravel()
        self._places = LocalKriging(places, kernel, self._merge(noise), n_neighbors, is_greedy=True)
        self._width = min(n_neighbors * len(inputs) // len(places), len(inputs))

    def _merge(self, noise: Array) -> Array:
        """Take the rows' noise variances, and return the places'."""
        self._noise = noise
        #: Shape (n_places, n_rows): each row's precision, at its place.
        self._precisions = sparse.csr_array((1 / noise, (self._place_of, np.arange(len(noise)))))
        merged_noise = 1 / self._precisions.sum(axis=1)
        self._averaging = sparse.diags_array(merged_noise) @ self._precisions
        return merged_noise

    def with_noise(self, noise: Array) -> Self:
        other = copy.copy(self)
        other._places = self._places.with_noise(other._merge(noise))
        return other

    def plan(self, inputs: Array, left_out: Array | None = None) -> tuple[Any, Array]:
        own_places = None if left_out is None else self._place_of[left_out]
        weights, variances = self._places.plan(inputs, own_places)
        weights = weights @ self._averaging
        if left_out is None:
            return weights, variances
        # The prediction from the other places is the prior for the other readings at this one.
        layout = np.arange(len(left_out)), left_out
        itself = sparse.csr_array((1 / self._noise[left_out], layout), shape=weights.shape)
        others = self._precisions[own_places] - itself
        shrinkage = 1 / (1 + variances * others.sum(axis=1))
        weights = sparse.diags_array(shrinkage) @ (weights + sparse.diags_array(variances) @ others)
        return weights.tocsr(), shrinkage * variances


def _used_columns(matrix: Any) -> tuple[Array, Any]:
    """The indices of a CSR matrix's non-empty columns, and the matrix of just those."""
    used, local = np.unique(matrix.indices, return_inverse=True)
    shape = matrix.shape[0], len(used)
    return used, sparse.csr_array((matrix.data, local, matrix.indptr), shape=shape)


class _CombinedCovariance(Covariance):
    """The covariance of sparse linear combinations: weights (base + diag(noise)) weights'."""

    def __init__(
        self, base: Covariance, noise: Array, weights: Any, variances: Array, sites: Array
    ) -> None:
        self._base = base
        self._noise = noise
        self._weights = weights
        self._variances = variances
        self.size = len(sites)
        self.sites = sites
        self.is_local = base.is_local

    def block(self, rows: Array, columns: Array) -> Array:
        row_inputs, left = _used_columns(self._weights[rows])
        column_inputs, right = _used_columns(self._weights[columns])
        noisy = self._weights[rows].multiply(self._noise).tocsr()
        block = (noisy @ self._weights[columns].T).toarray()
        right = right.tocsc()
        for part in chunks(len(column_inputs), 2**21 // max(len(row_inputs), 1)):
            cross = left @ self._base.block(row_inputs, column_inputs[part])
            block += (right[:, part] @ cross.T).T
        return block

    def diagonal(self) -> Array:
        return self._variances.copy()
