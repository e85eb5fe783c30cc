"""Moments, and draws under constraints and held values."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.gaussian_process.kernels import Matern

from skmvn import KernelCovariance, MemoryLimitError, sample_truncated, truncated_moments
from tests.references import (
    assert_agrees,
    log_one_factor,
    one_factor_covariance,
    one_factor_moments,
)

LOADINGS = np.array([0.8, -0.6, 0.7, 0.5, 0.9])
COV = one_factor_covariance(LOADINGS)


def assert_moments(found, mean, cov, share=0.03):
    deviation = np.sqrt(np.diag(cov))
    assert np.all(np.abs(found.mean - mean) <= 4.5 * found.mean_error + 1e-7 * deviation + 1e-12)
    assert np.all(np.abs(found.cov - cov) <= share * np.outer(deviation, deviation) + 1e-12)


def assert_draws(draws, mean, cov):
    centred = draws - mean
    for terms, expected in ((centred, 0), (centred[:, :, None] * centred[:, None], cov)):
        error = terms.std(axis=0) / len(draws) ** 0.5
        assert np.all(np.abs(terms.mean(axis=0) - expected) <= 4.5 * error + 1e-9)


@pytest.mark.parametrize(
    "lower, upper",
    [([1, -np.inf, 2, -np.inf, 0.5], [np.inf, 0, 3, np.inf, np.inf]), (12, np.inf), (-0.1, 0.2)],
)
def test_moments_agree_with_quadrature(lower, upper):
    lower, upper = np.array(lower), np.array(upper)
    found = truncated_moments(
        4 * COV, lower=2 * lower + 1, upper=2 * upper + 1, mean=1, random_state=0
    )
    mean, cov = one_factor_moments(LOADINGS, lower, upper)
    assert_moments(found, 2 * mean + 1, 4 * cov)
    assert np.all(found.mean_error <= 0.005 * np.sqrt(found.cov.diagonal()))
    assert_agrees(found.probability, log_one_factor(LOADINGS, lower, upper))


@pytest.mark.parametrize("upper", [4, 5, 6])
@pytest.mark.parametrize("seed", range(5))
def test_the_error_covers_the_pull_of_limits_that_seldom_bind(upper, seed):
    loadings = np.full(25, 0.8)
    found = truncated_moments(one_factor_covariance(loadings), upper=upper, random_state=seed)
    exact = one_factor_moments(loadings, -np.inf, upper)[0]
    assert np.all(np.abs(found.mean - exact) <= 4 * found.mean_error)


@pytest.mark.parametrize("df", [2.5, 6])
def test_half_of_a_student_law(df):
    found = truncated_moments(COV, lower=[0, *[-np.inf] * 4], df=df, random_state=0)
    mean = COV[0] * 2 * df / (df - 1) * stats.t.pdf(0, df)
    assert_moments(found, mean, COV * df / (df - 2) - np.outer(mean, mean))


def test_an_infinite_covariance_is_refused_and_a_bounded_one_is_not():
    with pytest.raises(ValueError, match="df=2 and these limits the covariance is infinite"):
        truncated_moments(COV, lower=0, df=2)
    found = truncated_moments(1, lower=-1, upper=1, df=1, random_state=0)
    assert_moments(found, [0], [[4 / np.pi - 1]])


def test_labels_are_kept():
    cov = pd.DataFrame(np.diag([1.0, 4]), ["a", "b"], ["a", "b"])
    lower = pd.Series({"b": 0, "a": -np.inf})
    found = truncated_moments(cov, lower=lower, random_state=0)
    assert found.mean["b"] == pytest.approx(2 * (2 / np.pi) ** 0.5, abs=0.01)
    assert found.cov.loc["a", "a"] == pytest.approx(1, abs=0.03)
    assert sample_truncated(cov, 50, lower=lower, as_frame=True, random_state=0).b.min() > 0
    assert isinstance(sample_truncated(cov, 1e1, random_state=0), np.ndarray)


def both(cov, mean, spread, /, **options):
    assert_moments(truncated_moments(cov, random_state=0, **options), mean, spread)
    draws = sample_truncated(cov, 5000, random_state=0, **options)
    assert_draws(draws, mean, spread)
    return draws


def test_equal_limits_hold_a_variable_at_their_value():
    mean, cov = one_factor_moments(np.full(3, 3**-0.5), 0, np.inf)
    limits = {"lower": 0, "upper": [0, np.inf, np.inf, np.inf]}
    draws = both(
        0.5 + 0.5 * np.eye(4), np.r_[0, 0.75**0.5 * mean], np.pad(0.75 * cov, (1, 0)), **limits
    )
    assert not draws[:, 0].any()


def test_a_held_student_variable_widens_the_others():
    limits = {"lower": [3, -np.inf], "upper": [3, np.inf], "df": 5}
    both([[1, 0.5], [0.5, 1]], [3, 1.5], np.diag([0, 0.75 * (5 + 9) / (6 - 2)]), **limits)


@pytest.mark.parametrize("df", [None, 12])
@pytest.mark.parametrize(
    "rows", [[[-1, 1, 0], [0, -1, 1]], [[-1, 1, 0], [0, -1, 1], [-1, 0, 1], [-2, 2, 0]]]
)
def test_ordered_variables_are_order_statistics(rows, df):
    mean, side = 1.5 / np.pi**0.5 * np.array([-1, 0, 1]), 3**0.5 / np.pi
    second = np.eye(3) + side * np.array([[0.5, 0.5, -1], [0.5, -1, 0.5], [-1, 0.5, 0.5]])
    if df:
        mean, second = mean * stats.chi(df).expect(lambda r: df**0.5 / r), second * df / (df - 2)
    options = {"lower": 0, "constraints": rows, "df": df, "mean": 2}
    draws = both(np.eye(3), mean + 2, second - np.outer(mean, mean), **options)
    assert np.diff(draws).min() > -1e-12


@pytest.mark.parametrize("size, variance", [(3, 1e12), (5, 1e4), (12, 1e4)])
def test_a_flat_law_on_a_simplex_is_dirichlets(size, variance):
    law = stats.dirichlet(np.ones(size))
    cov = variance * (np.eye(size) - 1 / size)
    both(cov, law.mean(), law.cov(), lower=0, mean=1 / size)


def test_a_simplex_by_constraints():
    law, rows = stats.dirichlet(np.ones(4)), np.r_[np.eye(4), np.ones((1, 4))]
    limits = {"lower": [0, 0, 0, 0, 1], "upper": [*[np.inf] * 4, 1], "constraints": rows}
    draws = both(1e4 * np.eye(4), law.mean(), law.cov(), **limits)
    np.testing.assert_allclose(draws.sum(axis=1), 1)


def test_held_values_that_contradict_each_other_are_refused():
    with pytest.raises(ValueError, match="constraint at index 0 no probability"):
        sample_truncated(np.eye(2), 3, lower=[1, 3], upper=[1, 3], constraints=[[1, 1], [2, 2]])


@pytest.mark.parametrize(
    "cov, options",
    [
        (np.ones(30_000), {}),
        (sparse.eye_array(30_000), {}),
        (KernelCovariance(Matern(0.1), np.arange(30_000.0)[:, None]), {}),
        (KernelCovariance(Matern(0.1), np.arange(15_000.0)[:, None]), {"upper": 0}),
    ],
)
def test_too_many_variables_are_refused_before_a_matrix_is_formed(cov, options):
    tracemalloc.start()
    with pytest.raises(MemoryLimitError, match="000 variables.*at most") as caught:
        truncated_moments(cov, lower=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert "engine" not in str(caught.value) and "max_memory" not in str(caught.value)
