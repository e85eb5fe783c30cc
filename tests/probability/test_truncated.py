import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skmvn import sample_truncated
from skmvn._linalg.sources import MatrixCovariance
from skmvn._normal.box import Box
from skmvn._sampling.truncated import hamiltonian
from skmvn._sampling.truncated import sampler as truncated
from tests.references import log_one_factor, one_factor_covariance

LOADINGS = np.array([0.8, -0.6, 0.7, 0.5, 0.9, 0.4])
LOWER, UPPER = (
    np.array([1.0, -np.inf, 2.0, -np.inf, 0.5, -1.0]),
    np.array([np.inf, 0.0, 3.0, np.inf, np.inf, 0.0]),
)


def assert_marginals_are_right(draws, df):
    assert np.all((draws >= LOWER - 1e-9) & (draws <= UPPER + 1e-9))
    whole = log_one_factor(LOADINGS, LOWER, UPPER, df)
    for i, cut in [(0, 1.8), (1, -1.0), (2, 2.3), (3, 1.0), (4, 3.0)]:
        share = np.exp(
            log_one_factor(LOADINGS, LOWER, np.where(np.arange(6) == i, cut, UPPER), df) - whole
        )
        assert abs(np.mean(draws[:, i] <= cut) - share) < 4.5 * np.sqrt(
            share * (1 - share) / len(draws)
        )


@pytest.mark.parametrize("df", [np.inf, 3.0])
def test_exact_draws_have_the_right_marginals(df):
    draws = sample_truncated(
        4 * one_factor_covariance(LOADINGS),
        40_000,
        lower=2 * LOWER + 1,
        upper=2 * UPPER + 1,
        mean=1,
        df=df,
        random_state=0,
    )
    assert_marginals_are_right((draws - 1) / 2, df)


@pytest.mark.parametrize(
    "method, df", [("metropolis", None), ("hamiltonian", None), ("hamiltonian", 3.0)]
)
def test_each_chain_has_the_right_marginals_and_mixes(method, df, monkeypatch):
    monkeypatch.setattr(truncated, "_LOWEST_ACCEPTANCE", 2.0)
    if method == "hamiltonian":
        monkeypatch.setattr(truncated, "_MOST_STEPS", 0)
    cov = MatrixCovariance(one_factor_covariance(LOADINGS))
    sampler = truncated.TruncatedSampler(cov, Box.between(LOWER, UPPER), df, 0, np.inf)
    draws = sampler.draw(6000, 1).T
    assert sampler.method == method
    assert_marginals_are_right(draws, df or np.inf)
    lag = hamiltonian.CHAINS
    assert all(abs(stats.spearmanr(x[lag:], x[:-lag])[0]) < 0.2 for x in draws.T)


def test_a_long_random_walk_ends_like_a_meander():
    steps = np.arange(1.0, 401)
    ends = sample_truncated(np.minimum.outer(steps, steps), 400, lower=0, random_state=0)[:, -1]
    # Rayleigh's law, with the half step by which a discrete walk overshoots.
    assert stats.kstest((ends + 0.58) / 20, "rayleigh").pvalue > 1e-3


def test_one_variable_far_out_is_scipys_truncated_normal():
    draws = sample_truncated([[1.0]], 5000, lower=40, upper=40.1, random_state=0)[:, 0]
    assert stats.kstest(draws, stats.truncnorm(40, 40.1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("limit", [1.0, 9.0])
def test_singular_laws_and_constants(limit):
    cov = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [1, 1, 2, 0], [0, 0, 0, 0.0]])
    draws = sample_truncated(cov, 2000, lower=[0, 0, limit, 7], mean=[0, 0, 0, 7], random_state=0)
    np.testing.assert_allclose(draws[:, 0] + draws[:, 1], draws[:, 2], atol=1e-9)
    assert np.all(draws[:, 3] == 7) and draws[:, 2].min() >= limit
    assert abs(np.mean(draws[:, 0] > draws[:, 1]) - 0.5) < 4.5 * 0.5 / np.sqrt(2000)


def test_a_chain_that_does_not_mix_warns(monkeypatch):
    monkeypatch.setattr(truncated, "_LOWEST_ACCEPTANCE", 2.0)
    monkeypatch.setattr(truncated, "_MOST_STEPS", 0)
    with pytest.warns(ConvergenceWarning, match="did not mix"):
        sample_truncated(0.5 + 0.5 * np.eye(3), 4, lower=0, upper=[1e-7, 9, 9], random_state=0)


@pytest.mark.parametrize(
    "cov, limits, message",
    [
        (np.diag([1, 0]), {"lower": 1, "upper": [2, 1]}, "index 1"),
        (np.ones((2, 2)), {"lower": [0, 2], "upper": [1, 3]}, "misses its support"),
    ],
)
def test_an_empty_box_is_refused(cov, limits, message):
    with pytest.raises(ValueError, match=message):
        sample_truncated(cov, 3, **limits)
