"""The two engines with no error estimate."""

import numpy as np
import pytest
from scipy.stats import norm, truncnorm
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF

from skmvn import KernelCovariance, mvn_probability
from skmvn.engines import EP, Conditioning
from tests.problems import LONG_RUNS, spatial_problem
from tests.references import log_one_factor, one_factor_covariance

LOADINGS = np.array([0.8, -0.6, 0.7, 0.5, 0.6])
COV, UPPER = one_factor_covariance(LOADINGS), np.array([0.5, 1.0, -0.2, 1.5, 0.0])


def test_univariate_conditioning_is_the_textbook_recursion():
    mean, cov, expected = np.zeros(5), COV, 0.0
    for i in range(5):
        limit = (UPPER[i] - mean[i]) / np.sqrt(cov[i, i])
        expected, column = expected + norm.logcdf(limit), cov[:, i] / np.sqrt(cov[i, i])
        mean, cov = mean + column * truncnorm.mean(-np.inf, limit), cov - np.outer(column, column)
    engine = Conditioning(dimension=1, reorder=False, block_method="unordered")
    result = mvn_probability(COV, upper=UPPER, engine=engine)
    assert result.log_value == pytest.approx(expected, abs=1e-10)
    assert np.isnan(result.rel_error) and result.converged


@pytest.mark.parametrize(
    "engine", [Conditioning(dimension=5), Conditioning(block_method="sampled")], ids=str
)
def test_conditioning_on_one_whole_block_is_exact(engine):
    result = mvn_probability(COV, upper=UPPER, engine=engine, random_state=0)
    assert result.log_value == pytest.approx(log_one_factor(LOADINGS, -np.inf, UPPER), abs=2e-3)


@pytest.mark.parametrize("method", ["reordered", "unordered", "sampled"])
@pytest.mark.parametrize("dimension", [1, 2, 4])
def test_conditioning_is_close_when_few_limits_bind(method, dimension):
    cov, upper = spatial_problem("field", 529)[0], np.random.default_rng(0).uniform(0, 529, 529)
    engine = Conditioning(dimension=dimension, block_method=method, tile_size=50)
    results = [
        mvn_probability(cov, upper=upper, engine=e, random_state=0) for e in (engine, "dense")
    ]
    assert results[0].log_value == pytest.approx(results[1].log_value, abs=0.06)


def test_conditioning_is_too_high_when_many_bind():
    cov, upper = spatial_problem("field", 1024)
    result = mvn_probability(cov, upper=upper, engine="conditioning")
    assert 0.01 < result.log_value - LONG_RUNS["field", 1024, 0.1, np.inf][0] < 0.1


@pytest.mark.parametrize(
    "cov, limits",
    [
        (KernelCovariance(RBF(), np.linspace(0, 1, 30)[:, None]), {"upper": 1}),
        (COV, {"lower": 1, "upper": 1 + 1e-12}),
    ],
)
def test_conditioning_refuses_what_it_cannot_do(cov, limits):
    with pytest.raises(ValueError, match="engine='dense'"):
        mvn_probability(cov, engine="conditioning", **limits)


@pytest.mark.parametrize("lower, upper", [(-np.inf, UPPER), (UPPER - 0.5, UPPER), (30.0, np.inf)])
def test_ep_is_close_on_a_small_problem(lower, upper):
    result = mvn_probability(COV, lower=lower, upper=upper, engine="ep")
    assert result.log_value == pytest.approx(log_one_factor(LOADINGS, lower, upper), abs=0.01)
    assert np.isnan(result.rel_error) and result.converged


def test_ep_warns_when_it_runs_out_of_rounds():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not mvn_probability(COV, upper=UPPER, engine=EP(max_iter=1)).converged
