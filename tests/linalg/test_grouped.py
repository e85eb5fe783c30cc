import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern

from skmvn import KernelCovariance, mvn_probability
from skmvn._linalg.grouped import GroupedFactor, Grouping
from skmvn._linalg.kernels import kernel_source
from skmvn._linalg.vecchia import VecchiaFactor
from tests.references import assert_agrees

SITES, KERNEL = np.random.default_rng(0).random((700, 2)), Matern(0.2, nu=0.5)


def divergence(factor):
    root, cov = factor.apply(np.eye(700)), KERNEL(SITES[factor.order])
    np.testing.assert_allclose(factor.apply_transpose(np.eye(700)), root.T, atol=1e-10)
    ratio = np.linalg.solve(root @ root.T, cov)
    return 0.5 * (np.trace(ratio) - 700 - np.linalg.slogdet(ratio)[1])


def test_groups_are_sharper_than_single_variables_and_end_exact():
    source, grouping = kernel_source(KERNEL, SITES), Grouping(SITES, np.arange(700))
    coarse, fine, whole = (GroupedFactor(source, grouping, count) for count in (7, 21, 700))
    assert divergence(coarse) < divergence(VecchiaFactor(source, grouping.order, 7)) / 4
    assert divergence(fine) < divergence(coarse) / 4
    assert whole.is_exact and not fine.is_exact and abs(divergence(whole)) < 1e-8


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kernel", [KERNEL, RBF(0.15)], ids=["rough", "singular in groups"])
def test_the_engine_agrees_with_plain_simulation(kernel):
    draws = np.random.default_rng(1).multivariate_normal(
        np.zeros(700), kernel(SITES), 20_000, method="eigh"
    )
    share = np.mean(draws.max(axis=1) < 2.5)
    options = {"engine": "vecchia", "rtol": 0.02, "max_samples": 8192, "random_state": 0}
    result = mvn_probability(KernelCovariance(kernel, SITES), upper=2.5, **options)
    assert_agrees(result, np.log(share), np.sqrt((1 - share) / share / 20_000))
