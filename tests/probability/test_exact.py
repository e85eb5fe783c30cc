"""Three variables, against one-factor quadrature and closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from skmvn import mvn_probability, mvt_probability
from tests.references import log_one_factor, one_factor_covariance


def assert_exact(result, log_value, tolerance=1e-10):
    assert (result.engine, result.rel_error) == ("exact", 0)
    assert result.log_value == pytest.approx(log_value, abs=tolerance, rel=1e-13)


@pytest.mark.parametrize("seed", range(60))
def test_random_boxes_from_the_middle_to_the_far_tail(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.choice([-1, 1], 3) * (1 - 10 ** rng.uniform(-3, 0, 3))
    upper = rng.normal(0, rng.choice([1, 4, 15]), 3)
    lower = np.where(rng.random(3) < 0.4, upper - 10 ** rng.uniform(-3, 1, 3), -np.inf)
    result = mvn_probability(one_factor_covariance(loadings), lower=lower, upper=upper)
    assert_exact(result, log_one_factor(loadings, lower, upper, points=20001))


@pytest.mark.parametrize("seed", range(20))
def test_any_orthant_has_its_closed_form_up_to_singular(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(3, 3)) * [1, 1, [1, 1e-2, 1e-4, 0][seed % 4]]
    rows[:, 0] = np.abs(rows[:, 0])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    cov = rows @ rows.T
    expected = 1 / 8 + np.arcsin(cov[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert_exact(mvn_probability(cov, upper=0), np.log(expected))


@pytest.mark.parametrize("limit", [2.5, 6.0, 9.0])
def test_the_complement_has_its_own_digits(limit):
    loadings = np.full(3, 0.5**0.5)
    result = mvn_probability(
        one_factor_covariance(loadings), upper=limit, rtol=1e-4, random_state=0
    )
    expected = log_one_factor(loadings, -np.inf, limit, complement=True, points=4001)
    assert np.log(result.complement) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("df", [np.inf, 4])
@pytest.mark.parametrize("size", [2, 3])
def test_a_seed_never_picks_the_method(size, df):
    cov = 0.5 + 0.5 * np.eye(size)
    seeded = mvt_probability(cov, df, upper=1, random_state=0)
    assert seeded.engine == mvt_probability(cov, df, upper=1).engine
    assert seeded.engine == "exact" or df == 4


def test_a_tight_tolerance_is_met_whatever_the_seed():
    cov, upper = one_factor_covariance(np.array([0.3, -0.6, 0.9])), np.linspace(0.5, 1.5, 3)
    result = mvn_probability(cov, upper=upper, rtol=1e-8, random_state=0)
    assert_exact(result, np.log(0.5346845689), 2e-10)


def test_a_singular_law_with_a_small_triangle_or_none():
    cov = [[1, 0, 1], [0, 1, 1], [1, 1, 2]]
    limits = {"lower": [-np.inf, -np.inf, 18], "upper": [9.5, 9.5, np.inf]}
    mass = quad(lambda x: norm.pdf(x) * (norm.sf(18 - x) - norm.sf(9.5)), 8.5, 9.5, epsabs=0)[0]
    assert_exact(mvn_probability(cov, **limits), np.log(mass), 1e-8)
    assert mvn_probability(cov, lower=[1, 1, -np.inf], upper=[np.inf, np.inf, 1.9]).value == 0


def test_students_t_is_exact_where_sampling_would_be_slow():
    loadings = np.array([0.3, -0.6, 0.9])
    result = mvt_probability(one_factor_covariance(loadings), 5, upper=1.2, rtol=1e-8)
    assert_exact(result, log_one_factor(loadings, -np.inf, 1.2, 5, points=401), 1e-8)


def test_students_t_is_sampled_where_quadrature_would_be_slow():
    cov = np.array([[1, 0, 0.6], [0, 1, 0.8], [0.6, 0.8, 1]]) + 1e-8 * np.eye(3)
    result = mvt_probability(cov, 7, upper=[0, 0, 0], random_state=0)
    assert result.engine == "dense" and result.converged
    # The third limit follows from the others, which are those of a quadrant.
    assert result.value == pytest.approx(0.25, rel=4 * result.rel_error)
