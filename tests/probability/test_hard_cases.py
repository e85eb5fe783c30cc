"""Inputs on which other tools give silent zeros and NaNs, and the kinds that they stand for."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, multivariate_t, norm, t

from skmvn import mvn_probability, mvt_probability
from tests.references import assert_agrees, log_one_factor, one_factor_covariance

CASES = json.loads((Path(__file__).parent / "hard_cases.json").read_text())
LOADINGS = np.array([0.8, -0.6, 0.7, 0.3, -0.5])
COV = one_factor_covariance(LOADINGS)


def run(case, **options):
    rule = case.get("rule")
    cov = case.get("cov") or rule["equicorrelated"] + (1 - rule["equicorrelated"]) * np.eye(
        rule["n"]
    )
    limits = {name: np.array(case[name], dtype=float) for name in ("lower", "upper", "mean")}
    return mvt_probability(
        np.array(cov, dtype=float), case.get("df", np.inf), **limits, random_state=0, **options
    )


def check(result, expect):
    if expect["log_probability"] == "-inf":
        assert (result.value, result.log_value, result.rel_error) == (0, -np.inf, 0)
        return
    assert_agrees(result, expect["log_probability"])
    if "log_complement" in expect:
        assert np.log(result.complement) == pytest.approx(expect["log_complement"], abs=0.02)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_listed_case_at_default_settings(case):
    if "error" in case["expect"]:
        with pytest.raises(ValueError, match=case["expect"]["error"]):
            run(case)
        return
    result = run(case)
    assert result.converged and result.rel_error <= 0.005 and result == run(case)
    check(result, case["expect"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("engine", ["hierarchical", "tlr", "vecchia", "anmc"])
def test_every_other_sampling_engine_is_right_or_says_so(engine):
    for case in (case for case in CASES if "error" not in case["expect"]):
        try:
            result = run(case, engine=engine, rtol=0.02, max_samples=2**13)
        except ValueError as error:
            assert engine == "anmc" and "engine='dense'" in str(error), case["name"]
        else:
            check(result, case["expect"])


@pytest.mark.parametrize("df", [np.inf, 0.05, 1, 4.5, 200])
@pytest.mark.parametrize(
    "lower, upper", [(40.0, np.inf), (-np.inf, -12.0), (-0.5, 0.1), (6.0, 6.5)]
)
def test_far_tails_with_negative_correlation(df, lower, upper):
    result = mvt_probability(COV, df, lower=lower, upper=upper, random_state=0)
    assert_agrees(result, log_one_factor(LOADINGS, lower, upper, df))


@pytest.mark.parametrize("df", [np.inf, 0.05, 3])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_narrow_box_is_its_density_times_its_volume(df, size):
    lower, cov = np.linspace(-2, 3, size), COV[:size, :size]
    upper = lower + 1e-12
    law = multivariate_normal(cov=cov) if df == np.inf else multivariate_t(shape=cov, df=df)
    expected = law.logpdf(lower) + np.log(upper - lower).sum()
    assert_agrees(
        mvt_probability(cov, df, lower=lower, upper=upper, random_state=0), expected, 1e-7
    )


@pytest.mark.parametrize("df", [np.inf, 3])
def test_variances_may_span_36_decades(df):
    deviation = np.geomspace(1e-12, 1e6, 5)
    result = mvt_probability(
        COV * np.outer(deviation, deviation),
        df,
        lower=-deviation,
        upper=2 * deviation,
        random_state=0,
    )
    assert_agrees(result, log_one_factor(LOADINGS, -1.0, 2.0, df))


@pytest.mark.parametrize("df, limit", [(np.inf, 9.0), (np.inf, 4.0), (3, 1e6), (30, 20.0)])
def test_the_complement_has_its_own_accuracy(df, limit):
    result = mvt_probability(COV, df, lower=-limit, upper=limit, random_state=0)
    expected = np.exp(log_one_factor(LOADINGS, -limit, limit, df, complement=True))
    assert result.rel_error <= 0.005 * result.complement
    assert abs(result.complement - expected) <= 4 * result.rel_error


@pytest.mark.parametrize("df", [np.inf, 2])
@pytest.mark.parametrize("rest", [0.0, 1e-12, 1e-9])
def test_a_polygon_from_a_law_of_rank_two(df, rest):
    angles = np.arange(7) * 2 * np.pi / 7
    cov = np.cos(angles[:, None] - angles) + rest * np.eye(7)

    def beyond(angle):
        square = 1 / np.cos(angle) ** 2
        return np.exp(-square / 2) if df == np.inf else (1 + square / df) ** (-df / 2)

    expected = 1 - quad(beyond, 0, np.pi / 7)[0] * 7 / np.pi
    assert_agrees(mvt_probability(cov, df, upper=1, random_state=0), np.log(expected), 1e-6)


def test_a_singular_law_far_in_its_tail():
    cov = [[1, 0, 1], [0, 1, 1], [1, 1, 2]]
    result = mvn_probability(
        cov, lower=[-np.inf, -np.inf, 18], upper=[9.5, 9.5, np.inf], random_state=0
    )
    mass = quad(lambda x: norm.pdf(x) * (norm.sf(18 - x) - norm.sf(9.5)), 8.5, 9.5, epsabs=0)[0]
    assert_agrees(result, np.log(mass))


def test_a_constant_on_its_limit_is_inside():
    assert (
        mvn_probability(np.diag([0.0, 1.0]), lower=[2, 0], upper=[2, np.inf], mean=[2, 0]).value
        == 0.5
    )


@pytest.mark.parametrize("df", [0.05, 1, 7.5])
def test_one_variable_is_scipys_t(df):
    assert mvt_probability([[4.0]], df, lower=3e5).log_value == pytest.approx(
        t.logsf(1.5e5, df), rel=1e-8
    )


@pytest.mark.parametrize("rho", [-0.999, -0.4, 0.3, 0.99999])
def test_two_variables_are_exact(rho):
    cov, lower, upper = [[1, rho], [rho, 1]], [-1, -0.3], [0.8, 2]
    result = mvn_probability(cov, lower=lower, upper=upper, engine="tlr")
    assert (result.engine, result.rel_error) == ("exact", 0)
    assert result.value == pytest.approx(
        multivariate_normal(cov=cov).cdf(upper, lower_limit=lower), abs=1e-10
    )
