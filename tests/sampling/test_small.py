"""The compiled path for small boxes, against quadrature."""

import numpy as np
import pytest

from skmvn import mvn_probability, mvt_probability
from skmvn.engines import Auto
from tests.references import assert_agrees, log_one_factor, one_factor_covariance

LOADINGS = np.array([0.8, 0.6, -0.5, 0.7, 0.4, 0.3])


@pytest.mark.parametrize(
    "lower, upper",
    [
        (-np.inf, 0.3),
        (-np.inf, -30.0),
        (-1.0, [2, 1, 0, 3, np.inf, 1]),
        (4.0, 4.0 + 1e-6),
        (-2.6, 2.6),
    ],
)
def test_it_is_right_from_the_far_tail_to_near_one(lower, upper, monkeypatch):
    monkeypatch.delattr(Auto, "_choose")
    cov = one_factor_covariance(LOADINGS)
    result = mvn_probability(cov, lower=lower, upper=upper, random_state=0)
    assert_agrees(result, log_one_factor(LOADINGS, lower, np.array(upper), points=801))
    assert result.rel_error <= 0.005 * (
        result.complement / result.value if result.value > 0.9 else 1
    )


def test_what_it_cannot_finish_goes_to_the_engine():
    cov = one_factor_covariance(LOADINGS)
    result = mvn_probability(cov, upper=5, random_state=0)
    expected = np.exp(log_one_factor(LOADINGS, -np.inf, 5, complement=True))
    assert result.complement == pytest.approx(expected, rel=0.02)
    assert mvn_probability(cov, upper=0.3, max_samples=256, rtol=0.1).n_samples == 256


@pytest.mark.parametrize("df", [1, 4.5, 300])
@pytest.mark.parametrize("lower, upper", [(-np.inf, 0.3), (-np.inf, -1.5), (-1.0, 0.5), (-3, 3)])
def test_it_is_right_for_students_t(df, lower, upper, monkeypatch):
    monkeypatch.delattr(Auto, "_choose")
    cov = one_factor_covariance(LOADINGS)
    result = mvt_probability(cov, df, lower=lower, upper=upper, rtol=0.002, random_state=0)
    assert_agrees(result, log_one_factor(LOADINGS, lower, upper, df))


def test_a_progress_bar_does_not_change_the_answer():
    cov = one_factor_covariance(LOADINGS)
    quiet, loud = (mvn_probability(cov, upper=0.3, random_state=0, verbose=v) for v in (0, 1))
    assert quiet == loud
