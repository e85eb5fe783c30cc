"""Prediction of the Gaussian part from its noisy values at the sites."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky
from scipy.spatial import KDTree

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.dense_likelihood import whiten_rows
from skmvn._field.model import Data, Parameters
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.matern import distances, matern, packed_distances
from skmvn._linalg.regression import packed_diagonal, regress
from skmvn._linalg.sources import Covariance, UpdatedCovariance, row_squares

#: Gives a matrix with one row for each of the observations asked for.
Values = Callable[[Array], Array]


class _Kriging:
    """`plan` does the work that depends on the new sites alone; the other methods read it."""

    def __init__(self, data: Data, nu: float, params: Parameters) -> None:
        self._sites, self._nu, self._length = data.sites, nu, params.length_scale
        self._variance, self._noise = params.scale**2, params.nugget + data.noise

    def _at(self, distance: Array) -> Array:
        return matern(distance, self._nu, self._length, variance=self._variance, overwrite=True)

    def prior(self, sites: Array) -> Covariance:
        """The Gaussian part's covariance."""
        return MaternCovariance(sites / self._length, self._nu, self._variance)


class DenseKriging(_Kriging):
    """Uses every observation."""

    def __init__(self, data: Data, nu: float, params: Parameters) -> None:
        super().__init__(data, nu, params)
        cov = self._at(distances(data.sites, data.sites))
        cov.flat[:: len(cov) + 1] += self._noise
        self._factor = cholesky(cov.T, lower=True, overwrite_a=True, check_finite=False)

    def cost(self, n_columns: int) -> int:
        """The numbers that one new site takes."""
        return len(self._sites) + n_columns

    def plan(self, sites: Array) -> Array:
        return self._at(distances(self._sites, sites))

    def interpolator(self, values: Values) -> Callable[[Any], Array]:
        solved = cho_solve(
            (self._factor, True), values(np.arange(len(self._sites))), check_finite=False
        )
        return lambda plan: plan.T @ solved

    def error_variance(self, plan: Any) -> Array:
        return self._variance - row_squares(whiten_rows(self._factor, plan).T)

    def error_covariance(self, sites: Array) -> Covariance:
        return UpdatedCovariance(
            self.prior(sites), np.ascontiguousarray(whiten_rows(self._factor, self.plan(sites)).T)
        )


class LocalKriging(_Kriging):
    """Uses each new site's nearest observations, so that no site depends on another."""

    def __init__(self, data: Data, nu: float, params: Parameters, n_neighbors: int) -> None:
        super().__init__(data, nu, params)
        self._tree, self._width = KDTree(data.sites), min(n_neighbors, len(data.y))

    def cost(self, n_columns: int) -> int:
        """The numbers that one new site takes."""
        return self._width * (8 + n_columns)

    def plan(self, sites: Array) -> tuple[Any, Array]:
        """The weights, as a sparse matrix, and the error variances."""
        width = self._width
        nearest = self._tree.query(sites, width)[1].reshape(len(sites), width)
        weights, variances = np.empty(nearest.shape), np.empty(len(sites))
        for part in chunks(len(sites), 64):
            points = np.concatenate([self._sites[nearest[part]], sites[part, None]], axis=1)
            groups = np.arange(points.shape[0] * (width + 1)).reshape(-1, width + 1)
            cov = self._at(packed_distances(points.reshape(groups.size, -1), groups))
            cov[:, packed_diagonal(width)] += self._noise[nearest[part]]
            weights[part], variances[part] = regress(cov, np.full(len(cov), width), width)
        layout = weights.ravel(), nearest.ravel(), width * np.arange(len(sites) + 1)
        return sparse.csr_array(layout, shape=(len(sites), len(self._sites))), variances

    def interpolator(self, values: Values) -> Callable[[Any], Array]:
        def interpolate(plan: Any) -> Array:
            members, weights = _used_columns(plan[0])
            return weights @ values(members)

        return interpolate

    def error_variance(self, plan: Any) -> Array:
        return plan[1]

    def error_covariance(self, sites: Array) -> Covariance:
        weights, variances = self.plan(sites)
        errors = sparse.hstack([-weights, sparse.eye_array(len(sites))], format="csr")
        joint = self.prior(np.r_[self._sites, sites])
        noise = np.r_[self._noise, np.zeros(len(sites))]
        return _CombinedCovariance(joint, noise, errors, variances, sites / self._length)


def _used_columns(matrix: Any) -> tuple[Array, Any]:
    """The columns of a sparse matrix that hold anything, and the matrix without the others."""
    members, local = np.unique(matrix.indices, return_inverse=True)
    shape = matrix.shape[0], len(members)
    return members, sparse.csr_array((matrix.data, local, matrix.indptr), shape=shape)


class _CombinedCovariance(Covariance):
    """The covariance of sparse linear combinations of noisy variables."""

    is_local = True

    def __init__(
        self, base: Covariance, noise: Array, weights: Any, variances: Array, sites: Array
    ) -> None:
        self._base, self._noise, self._weights, self._variances = base, noise, weights, variances
        self.size, self.sites = len(sites), sites

    def block(self, rows: Array, columns: Array) -> Array:
        (first, left), (second, right) = (_used_columns(self._weights[i]) for i in (rows, columns))
        out = (
            self._weights[rows].multiply(self._noise).tocsr() @ self._weights[columns].T
        ).toarray()
        right = right.tocsc()
        for part in chunks(len(second), 2**21 // max(len(first), 1)):
            out += (right[:, part] @ (left @ self._base.block(first, second[part])).T).T
        return out

    def diagonal(self) -> Array:
        return self._variances.copy()
