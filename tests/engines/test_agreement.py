"""Each engine against the dense one, on awkward sites and kernels."""

import functools

import numpy as np
import pytest
from sklearn.gaussian_process import kernels as k

from skmvn import KernelCovariance, mvt_probability
from skmvn.engines import ANMC, TLR, Hierarchical, Vecchia
from tests.references import assert_agrees

SIZE = 333
RNG = np.random.default_rng(0)
PLANE = RNG.random((SIZE, 2))
CLUSTERS = PLANE[RNG.integers(9, size=SIZE)] + 0.004 * RNG.standard_normal((SIZE, 2))
COVARIANCES = {
    "shuffled matrix": k.Matern(0.2, nu=0.5)(PLANE),
    "clustered": KernelCovariance(k.Matern(0.2, nu=0.5), CLUSTERS),
    "repeated": KernelCovariance(k.Matern(0.2, nu=0.5), PLANE[RNG.integers(200, size=SIZE)]),
    "repeated with noise": KernelCovariance(
        k.Matern(0.2) + k.WhiteKernel(0.1), PLANE[np.arange(SIZE) // 3]
    ),
    "Matern 5/2": KernelCovariance(k.Matern(0.3, nu=2.5), PLANE),
    "RBF": KernelCovariance(k.RBF(0.3), PLANE),
    "periodic": KernelCovariance(k.ExpSineSquared(1, 0.3) + k.WhiteKernel(0.2), PLANE[:, :1]),
    "five dimensions": KernelCovariance(k.RationalQuadratic(0.7), RNG.random((SIZE, 5))),
}
LIMITS = {"lower": RNG.normal(-4, 0.5, SIZE), "upper": RNG.normal(3.5, 0.7, SIZE), "mean": 0.3}
ENGINES = [Hierarchical(tile_size=40), TLR(tile_size=40), Vecchia(), ANMC()]


@functools.cache
def by_dense(name, df=np.inf):
    return mvt_probability(
        COVARIANCES[name], df, **LIMITS, engine="dense", rtol=0.003, random_state=0
    )


def assert_like_dense(engine, name, df=np.inf):
    result = mvt_probability(
        COVARIANCES[name], df, **LIMITS, engine=engine, rtol=0.01, random_state=1
    )
    assert result.engine == engine.name and result.rel_error <= 0.01
    assert_agrees(result, by_dense(name, df).log_value, by_dense(name, df).rel_error)


@pytest.mark.parametrize("name", COVARIANCES)
def test_dense_agrees_with_plain_simulation(name):
    cov = COVARIANCES[name]
    matrix = cov if isinstance(cov, np.ndarray) else cov.kernel(cov.X)
    draws = np.random.default_rng(1).multivariate_normal(
        np.full(SIZE, 0.3), matrix, 40_000, method="eigh"
    )
    share = ((draws > LIMITS["lower"]) & (draws < LIMITS["upper"])).all(axis=1).mean()
    assert_agrees(by_dense(name), np.log(share), np.sqrt((1 - share) / share / len(draws)))


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: engine.name)
def test_agrees_with_dense(engine, name):
    assert_like_dense(engine, name)


@pytest.mark.parametrize("engine", ENGINES[:3], ids=lambda engine: engine.name)
def test_agrees_with_dense_for_student_t(engine):
    assert_like_dense(engine, "clustered", 4.0)


@pytest.mark.parametrize(
    "engine",
    [
        TLR(tile_size=40, reorder="block"),
        TLR(tile_size=40, reorder=False),
        Hierarchical(tile_size=40, reorder="block"),
        Hierarchical(tile_size=40, reorder=False),
        Vecchia(reorder=False),
        ANMC(selection="B"),
        ANMC(selection="spatial", active_engine="vecchia"),
        ANMC(selection="uniform", n_active=5, n_inner=1),
        ANMC(n_inner=7),
    ],
    ids=str,
)
def test_every_variant_agrees_with_dense(engine):
    assert_like_dense(engine, "repeated")


@pytest.mark.parametrize("engine", ["hierarchical", "tlr", "conditioning", "vecchia"])
def test_the_whole_matrix_is_never_formed(engine):
    class Watched(k.Matern):
        def __call__(self, X, Y=None, eval_gradient=False):
            sizes.append(len(X) * len(X if Y is None else Y))
            return super().__call__(X, Y)

    sizes, sites = [], np.random.default_rng(0).random((2500, 2))
    cov = KernelCovariance(Watched(0.05, nu=0.5), sites)
    mvt_probability(cov, np.inf, upper=3.3, engine=engine, rtol=0.05, random_state=0)
    assert 0 < max(sizes) < 2500**2 / 8
