"""Truncated draws of thousands of variables, and a set-up that is used again."""

import pickle

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import chi
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from benchmarks.hard_problems import chain, equicorrelated, field
from skmvn import KernelCovariance, SparsePrecision, TruncatedDistribution, sample_truncated
from skmvn._sampling.truncated import markov
from tests.problems import chain_limits, chain_precision
from tests.references import log_markov, markov_moments


def assert_has_moments(draws, mean, variance, length):
    """Averages over the chain, whose sites are about independent `length` apart."""
    scores = (draws - mean) / np.sqrt(variance)
    error = np.sqrt(2 * length / scores.size)
    assert abs(scores.mean()) < 4 * error and abs(np.mean(scores**2) - 1) < 8 * error
    assert np.abs(scores.mean(axis=0)).max() < 5.5 / np.sqrt(len(draws))
    assert abs(np.mean(scores[1:] * scores[:-1])) < 4 * error


@pytest.mark.parametrize(
    "limits, method",
    [
        ((-np.inf, 3.0), "accept-reject"),
        ((-np.inf, 0.5), "metropolis"),
        (chain_limits(600, 10), "filter"),
    ],
)
def test_each_method_on_a_sparse_precision(limits, method, monkeypatch):
    if method == "filter":
        monkeypatch.setattr(markov, "_MOST_SWEEP_VARIANCE", 0.0)
    lower, upper = limits
    precision = SparsePrecision(chain_precision(600, 10))
    cut = TruncatedDistribution(precision, lower=lower, upper=upper, random_state=0)
    assert cut.method == method
    assert_has_moments(
        cut.sample(200, random_state=0), *markov_moments(np.arange(600), 10, *limits), 10
    )


def test_12000_variables():
    lower, upper = chain_limits(12_000, 10, 0.5)
    draws = sample_truncated(chain(12_000, 10), 10, lower=lower, upper=upper, random_state=0)
    assert ((draws >= lower) & (draws <= upper)).all()
    assert_has_moments(draws, *markov_moments(np.arange(12_000), 10, lower, upper), 10)


def test_censored_values_are_drawn_given_the_measured_ones():
    times = np.arange(2400)
    lower = np.where(times % 4 == 0, np.sin(times), -np.inf)
    upper = np.where(times % 4 == 0, lower, 0.0)
    draws = sample_truncated(chain(2400, 5), 30, lower=lower, upper=upper, random_state=0)
    assert np.array_equal(draws[0, ::4], lower[::4])
    mean, variance = markov_moments(times, 5, lower - 1e-7, upper + 1e-7, nodes=60)
    free = times % 4 > 0
    assert_has_moments(draws[:, free], mean[free], variance[free], 3)


def test_a_filters_paths_hang_together():
    draws = sample_truncated(
        SparsePrecision(chain_precision(900, 200)), 30, lower=1, random_state=0
    )
    # A step has the standard deviation 0.1. One between two particles' pasts would be far larger.
    assert np.abs(np.diff(draws)).max() < 0.55


def test_students_scale_is_shared_by_a_whole_draw():
    lower, upper = chain_limits(600, 10)
    precision = SparsePrecision(chain_precision(600, 10))
    draws = sample_truncated(precision, 150, lower=lower, upper=upper, df=8, random_state=0)
    squared_scales = 600 / np.einsum("ij,ji->i", draws, precision.Q @ draws.T)
    # Signs say nothing of the scale, so it keeps its prior, of mean 1 and variance 1 / 4.
    assert squared_scales.mean() == pytest.approx(1, abs=4 * 0.5 / np.sqrt(150))
    assert squared_scales.std() == pytest.approx(0.5, abs=0.15)


def test_the_set_up_is_kept_and_can_be_stored():
    options = {"lower": 0, "mean": -1, "random_state": 0}
    cut = TruncatedDistribution(equicorrelated(4, 0.5), **options)
    first = cut.sample(5, random_state=0)
    assert np.array_equal(first, sample_truncated(equicorrelated(4, 0.5), 5, **options))
    assert np.array_equal(first, pickle.loads(pickle.dumps(cut)).sample(5, random_state=0))
    assert not np.array_equal(cut.sample(5), cut.sample(5))
    with pytest.raises(ValueError, match="n_samples must be"):
        cut.sample(0)


def test_a_coarse_approximation_is_used_only_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="sparse approximation of cov, which is off by"):
        sample_truncated(field(1600, 0.5, 0.1), 1, upper=0, max_memory=1.5e7, random_state=0)


def test_a_filters_draws_have_students_radial_scale():
    size, df, Q = 2000, 5, chain_precision(2000, 50)
    cut = TruncatedDistribution(SparsePrecision(Q), lower=-1, upper=1, df=df, random_state=0)
    draws = cut.sample(80, random_state=0)
    # Given a draw x, the squared scale is chi-squared with df + size degrees over df + x'Qx.
    found = (df + size) / (df + np.sum(draws * (draws @ Q), axis=1))
    scales = np.linspace(1.5, 4, 21)
    log_masses = [log_markov(np.arange(size), 50, -r, r) for r in scales]
    weights = softmax(log_masses + chi.logpdf(scales * df**0.5, df))
    assert cut.method == "filter" and weights[[0, -1]].max() < 1e-4
    assert abs(found.mean() - weights @ scales**2) < 4 * found.std() / np.sqrt(80)


@pytest.mark.parametrize("length, step", [(0.3, 10), (0.1, 10), (0.05, 3), (0.3, 40), (1, 100)])
def test_held_values_under_a_smooth_kernel(length, step):
    times = np.linspace(0, 1, 100)[:, None]
    lower, upper = np.full(100, -50.0), np.full(100, np.inf)
    lower[::step] = upper[::step] = np.sin(6 * times[::step, 0])
    cov = KernelCovariance(RBF(length), times)
    draws = sample_truncated(cov, 400, lower=lower, upper=upper, random_state=0)
    kriging = GaussianProcessRegressor(RBF(length), alpha=1e-13, optimizer=None)
    mean, std = kriging.fit(times[::step], upper[::step]).predict(times, return_std=True)
    assert (np.abs(draws.mean(axis=0) - mean) < 4.5 * std / 20 + 1e-5).all()
