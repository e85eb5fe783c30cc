"""Survival curves, against exact chains, walks and factor models."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, Matern

from benchmarks.hard_problems import chain
from skmvn import KernelCovariance, SparsePrecision, cumulative_probabilities
from tests.problems import chain_limits, chain_precision
from tests.references import (
    log_markov_curve,
    log_one_factor,
    log_positive_walk,
    one_factor_covariance,
)

TIMES = np.arange(1000.0)


def assert_follows(curve, exact, reference_error=0.0):
    assert (np.diff(curve.value) <= 0).all() and curve.converged.all()
    allowed = 4.5 * np.hypot(curve.rel_error, reference_error)
    assert (np.abs(curve.log_value - exact) <= allowed).all()


@pytest.mark.parametrize(
    "cov",
    [chain(1000, 20), chain(1000, 20).toarray(), SparsePrecision(chain_precision(1000, 20))],
    ids=["kernel", "matrix", "precision"],
)
def test_a_chain_in_every_form(cov):
    upper = 2 + np.sin(TIMES / 50)
    upper[200:300] = np.inf
    curve = cumulative_probabilities(cov, lower=-3, upper=upper, rtol=0.02, random_state=0)
    exact = log_markov_curve(TIMES, 20, -3, upper)
    assert_follows(curve, exact)
    assert curve.rel_error.max() <= 0.02
    # The chances of a first passage are smooth, and not noise.
    falls = np.diff(curve.log_value[350:]) / np.diff(exact[350:])
    assert np.median(np.abs(falls - 1)) < 0.15


@pytest.mark.parametrize("df", [None, 3])
def test_a_walk_stays_positive(df):
    steps = np.arange(1, 201)
    options = {"lower": 0, "df": df, "rtol": 0.01, "random_state": 0}
    curve = cumulative_probabilities(np.minimum.outer(steps, steps), **options)
    assert_follows(curve, log_positive_walk(steps))
    again = cumulative_probabilities(np.minimum.outer(steps, steps), **options, n_jobs=2)
    assert np.array_equal(curve.value, again.value)


def test_students_t_with_a_mean():
    loadings = np.tile([0.8, -0.5], 15)
    cov = 4 * one_factor_covariance(loadings)
    curve = cumulative_probabilities(cov, lower=-2, upper=5, mean=1, df=4, random_state=0)
    exact = [log_one_factor(loadings[: k + 1], -1.5, 2, 4) for k in (0, 9, 29)]
    assert_follows(curve[[0, 9, 29]], exact)


def test_resampling_reaches_far_into_the_tail():
    lower, upper = chain_limits(250, 5)
    curve = cumulative_probabilities(
        chain(250, 5), lower=lower, upper=upper, rtol=0.1, random_state=0
    )
    assert curve.log_value[-1] < -100
    assert_follows(curve, log_markov_curve(TIMES[:250], 5, lower, upper))


@pytest.mark.parametrize(
    "kernel, df", [(RBF(40), None), (RBF(40), 5), (RBF(3.5), None), (Matern(30), None)]
)
def test_smooth_and_singular_processes_agree_with_simulation(kernel, df):
    cov, rng = KernelCovariance(kernel, TIMES[:400, None]), np.random.default_rng(0)
    curve = cumulative_probabilities(cov, upper=2.2, df=df, rtol=0.02, random_state=0)
    draws = rng.multivariate_normal(np.zeros(400), kernel(cov.X), 20_000, method="eigh")
    if df:
        draws /= np.sqrt(rng.chisquare(df, (len(draws), 1)) / df)
    shares = (np.maximum.accumulate(draws, axis=1) < 2.2).mean(axis=0)
    assert_follows(curve, np.log(shares), np.sqrt((1 - shares) / shares / len(draws)))


def test_a_copy_counts_in_its_own_place():
    cov = np.eye(4)
    cov[0, 3] = cov[3, 0] = 1
    curve = cumulative_probabilities(cov, upper=[1, 0, 0, 0], random_state=0)
    assert_follows(curve, np.log([*(norm.cdf(1) / [1, 2, 4]), 1 / 8]))


def test_free_variables_constants_and_labels():
    cov = pd.DataFrame(np.diag([1, 1, 0, 1, 0, 1]), list("abcdef"), list("abcdef"))
    curve = cumulative_probabilities(cov, upper=[np.inf, 0, 0, 0, -1, 0], random_state=0)
    table = curve.to_frame()
    np.testing.assert_allclose(table["value"], [1, 0.5, 0.5, 0.25, 0, 0])
    assert list(table.index) == list("abcdef") and list(table.engine[["a", "f"]]) == ["exact"] * 2
    assert (cumulative_probabilities(np.eye(3)).value == 1).all()
    assert not cumulative_probabilities(np.eye(3), lower=1, upper=1).value.any()


def test_a_limit_out_of_reach_warns_from_where_it_starts():
    upper = np.r_[np.full(20, 2.0), -6, np.full(10, np.inf), 9]
    with pytest.warns(ConvergenceWarning, match="From index 20 on"):
        curve = cumulative_probabilities(
            chain(32, 50), upper=upper, rtol=0.05, max_samples=8192, random_state=0
        )
    assert curve.converged[:20].all() and (curve.rel_error[20:] == np.inf).all()


def test_the_errors_are_the_size_of_the_mistakes():
    exact = log_markov_curve(TIMES[:80], 10, -np.inf, 1.0)[-1]
    options = {"upper": 1, "rtol": 0.02}
    ends = [
        cumulative_probabilities(chain(80, 10), **options, random_state=s)[-1] for s in range(60)
    ]
    scores = np.array([(end.log_value - exact) / end.rel_error for end in ends])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * 60))


def test_errors_cover_where_the_filter_misses_the_likely_paths():
    # Just above 8, a path seldom stays there. Those that do start higher than the filter looks.
    exact = log_markov_curve(TIMES[:100], 9.5, 8, np.inf)
    for seed in range(8):
        with pytest.warns(ConvergenceWarning):
            curve = cumulative_probabilities(
                chain(100, 9.5), lower=8, max_samples=5000, random_state=seed
            )
        assert (np.abs(curve.log_value - exact) < 4.5 * curve.rel_error)[1:].all()
