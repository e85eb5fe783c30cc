"""Sparse factors and Markov approximations, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.gaussian_process.kernels import Matern

from skmvn import KernelCovariance
from skmvn._linalg.ordering import coarse_to_fine_order
from skmvn._linalg.sources import MatrixCovariance
from skmvn._linalg.sparse.cholesky import PanelMatrix, SparseCholesky
from skmvn._linalg.sparse.factor import SparseFactor
from skmvn._linalg.sparse.ladder import ladder
from skmvn._linalg.sparse.ordering import banded_order, least_fill_order
from skmvn._linalg.sparse.pattern import pattern_of
from tests.problems import chain_precision, lattice_precision, spatial_problem


def with_intercept(Q):
    """Add a variable that is joined to all the others."""
    column = np.full((Q.shape[0], 1), -0.01)
    corner = [[1 + column[:, 0] @ sparse.linalg.spsolve(Q.tocsc(), column)]]
    return sparse.block_array([[Q, column], [column.T, corner]], format="csr")


MATRICES = {
    "lattice": lattice_precision(14, 5),
    "chain": chain_precision(150, 10),
    "diagonal": sparse.diags_array(np.arange(1.0, 101), format="csr"),
    "parts": sparse.block_diag([chain_precision(70, 3), lattice_precision(6, 3), [[2.0]]]).tocsr(),
    "intercept": with_intercept(lattice_precision(14, 5)),
    "one": sparse.csr_array([[4.0]]),
}


@pytest.mark.parametrize("block_size", [5, 32, 150])
@pytest.mark.parametrize("ordering", [least_fill_order, banded_order])
@pytest.mark.parametrize("name", MATRICES)
def test_a_factor_gives_what_the_dense_inverse_does(name, ordering, block_size):
    Q, rng = sparse.csr_array(MATRICES[name]), np.random.default_rng(0)
    pattern = pattern_of(Q, ordering(Q), block_size)
    dense = Q.toarray()[np.ix_(pattern.order, pattern.order)]
    cov, entries = np.linalg.inv(dense), tuple(pattern.entries())
    precision = PanelMatrix.of(Q, pattern)
    vector = rng.normal(size=len(cov))
    np.testing.assert_allclose(precision @ vector, dense @ vector, atol=1e-10)

    cholesky = SparseCholesky(precision.plus_diagonal(0.0))
    root = cholesky.apply(np.eye(len(cov)))
    np.testing.assert_allclose(root, np.linalg.cholesky(cov), atol=1e-10)
    np.testing.assert_allclose(cholesky.solve(vector), cov @ vector, atol=1e-9)
    assert cholesky.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    covariances = cholesky.covariances()
    np.testing.assert_allclose(covariances.values, cov[entries], atol=1e-10)
    middle = precision.plus_diagonal(vector)
    expected = cov @ (dense + np.diag(vector)) @ cov
    np.testing.assert_allclose(
        cholesky.sandwich(covariances, middle).values, expected[entries], atol=1e-8
    )

    chosen = rng.choice(len(cov), 1 + len(cov) // 50, replace=False)
    marginal, rows = cholesky.marginal(chosen)
    part = marginal.apply(np.eye(marginal.pattern.size))[rows]
    np.testing.assert_allclose(part @ part.T, cov[np.ix_(chosen, chosen)], atol=1e-10)

    # The sweep's rows rebuild each variable of a draw from the earlier ones.
    factor, draw = SparseFactor(cholesky), root @ vector
    far = np.concatenate([factor.far_effect(k, draw) for k in range(len(factor.edges) - 1)])
    rows = factor.rows
    within = sparse.csr_array((rows.values, rows.indices, rows.starts), shape=cov.shape)
    np.testing.assert_allclose(far + within @ draw + rows.slope * vector, draw, atol=1e-9)


def test_the_factor_stays_sparse_with_an_intercept_and_on_a_lattice():
    plain = lattice_precision(60, 10)
    sizes = [
        pattern_of(Q, ordering(Q)).n_entries
        for Q in (plain, with_intercept(plain))
        for ordering in (least_fill_order, banded_order)
    ]
    assert sizes[0] < sizes[1] < 150 * 3600
    assert sizes[2] < 1.1 * sizes[0] and sizes[3] < 1.1 * sizes[1]


def test_rounding_does_not_grow_along_a_smooth_field():
    cov = KernelCovariance(Matern(0.1, nu=1.5), spatial_problem("orthant", 4900)[0].X)._source()
    rung = next(ladder(cov, np.inf))
    np.testing.assert_allclose(rung.prior.cholesky().covariances().diagonal(), 1, atol=1e-8)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_shuffled_chain_is_exact_on_the_first_rung(as_matrix):
    times = np.random.default_rng(0).permutation(
        np.cumsum(np.random.default_rng(1).uniform(1, 2, 400))
    )
    cov = KernelCovariance(Matern(10, nu=0.5), times[:, None])
    source = MatrixCovariance(cov.toarray()) if as_matrix else cov._source()
    rung = next(ladder(source, np.inf))
    assert rung.prior.precision.pattern.n_entries < 100 * 400
    assert rung.prior.log_determinant == pytest.approx(-np.linalg.slogdet(cov.kernel(cov.X))[1])


def test_the_first_sites_of_a_coarse_to_fine_order_leave_no_gap():
    sites = spatial_problem("orthant", 4096)[0].X
    order = coarse_to_fine_order(KernelCovariance(Matern(), sites)._source())
    assert np.array_equal(np.sort(order), np.arange(4096))
    # With as many sites at random, about five of these cells would be empty.
    assert np.histogram2d(*sites[order[:64]].T, bins=5)[0].min() >= 1
