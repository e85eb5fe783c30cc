import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern

from skmvn._linalg.compression import cross_approximation
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.hodlr import hodlr_builder
from skmvn._linalg.kernels import kernel_source
from skmvn._linalg.low_rank import existing_factor
from skmvn._linalg.neighbours import nearest_earlier
from skmvn._linalg.ordering import scattered_order, spatial_tiles
from skmvn._linalg.pivoted import PivotedCholesky
from skmvn._linalg.sources import MatrixCovariance
from skmvn._linalg.tlr import TlrBuilder
from skmvn._linalg.triangular import invert_lower
from skmvn._linalg.vecchia import VecchiaFactor
from skmvn._normal.box import Box

SIZE = 611
SITES = np.random.default_rng(0).random((SIZE, 2))
BOX = Box.between(np.full(SIZE, -np.inf), np.random.default_rng(1).normal(3, 1, SIZE))
ROUGH, SMOOTH = Matern(0.2, nu=0.5), RBF(0.3)
BUILDERS = {
    "hodlr": lambda cov: hodlr_builder(cov, BOX, "tree", 40, np.inf, False),
    "hodlr, block order": lambda cov: hodlr_builder(cov, BOX, "block", 40, np.inf, False),
    "tlr": lambda cov: TlrBuilder(cov, spatial_tiles(cov, 50), None, np.inf),
    "tlr, iterative order": lambda cov: TlrBuilder(cov, spatial_tiles(cov, 50), BOX, np.inf),
}


def largest_error(factor, kernel):
    assert sorted(factor.order) == list(range(SIZE))
    matrix = factor.apply(np.eye(factor.rank))
    np.testing.assert_allclose(factor.apply_transpose(np.eye(SIZE)), matrix.T, atol=1e-8)
    return np.abs(matrix @ matrix.T - kernel(SITES[factor.order])).max()


@pytest.mark.parametrize("kernel", [ROUGH, SMOOTH])
def test_the_dense_factor_is_exact(kernel):
    factor = dense_factor(kernel_source(kernel, SITES), BOX, True, np.inf)
    assert largest_error(factor, kernel) < 1e-10
    assert (factor.rank < SIZE) == (kernel is SMOOTH)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("kernel", [ROUGH, SMOOTH])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_a_compressed_factor_meets_its_tolerance(name, kernel, tolerance):
    factor, _, is_lifted = existing_factor(BUILDERS[name](kernel_source(kernel, SITES)), tolerance)
    assert largest_error(factor, kernel) < 1.1 * tolerance
    assert is_lifted == (kernel is SMOOTH)


def test_a_shuffled_matrix_compresses_like_its_sites():
    sources = kernel_source(ROUGH, SITES), MatrixCovariance(ROUGH(SITES))
    with_sites, without = (BUILDERS["tlr"](cov)(1e-3, 0.0).nbytes for cov in sources)
    assert without < 1.2 * with_sites < 0.4 * 8 * SIZE**2


@pytest.mark.parametrize("has_sites", [True, False])
def test_vecchias_error_falls_with_the_neighbours(has_sites):
    cov = kernel_source(ROUGH, SITES) if has_sites else MatrixCovariance(ROUGH(SITES))
    errors = [largest_error(VecchiaFactor(cov, scattered_order(SIZE), m), ROUGH) for m in (16, 64)]
    assert errors[0] < 0.1 and errors[1] < 0.1 * errors[0]
    # With every neighbour it is exact, at a cost that grows as the fourth power of the size.
    exact = VecchiaFactor(cov.take(np.arange(201)), scattered_order(201), 201)
    matrix = exact.apply(np.eye(201))
    np.testing.assert_allclose(matrix @ matrix.T, ROUGH(SITES[exact.order]), rtol=0, atol=1e-10)


def test_neighbours_are_the_nearest_earlier_ones_in_any_order():
    sites = SITES[np.argsort(SITES[:, 0])]
    distance, found = cdist(sites, sites), nearest_earlier(sites, 9)
    for i in range(SIZE):
        assert list(found[i, : min(i, 9)]) == list(np.argsort(distance[i, :i])[:9])


def test_cross_approximation_finds_an_isolated_entry():
    block = np.outer(np.arange(40.0), np.ones(30))
    block[17, 23] += 1e-3
    left, right = cross_approximation(block.copy(), 1e-6)
    assert left.shape[1] == 2
    np.testing.assert_allclose(left @ right.T, block, atol=1e-6)


def test_the_pivoted_factor_leaves_what_it_says():
    pivoted = PivotedCholesky(kernel_source(SMOOTH, SITES))
    assert pivoted.extend(1e-8, SIZE) and pivoted.rank < 200
    remainder = SMOOTH(SITES) - pivoted.rows.T @ pivoted.rows
    np.testing.assert_allclose(remainder.diagonal(), pivoted.residual, atol=1e-13)
    assert np.abs(remainder).max() <= 1e-8


@pytest.mark.parametrize("size", [1, 47, 211])
def test_a_triangular_inverse_by_halves(size):
    factor = np.tril(np.random.default_rng(0).random((size, size))) + size * np.eye(size)
    np.testing.assert_allclose(invert_lower(factor) @ factor, np.eye(size), atol=1e-14)
