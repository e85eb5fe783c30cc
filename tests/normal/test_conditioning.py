import numpy as np
import pytest

from skmvn._normal.conditioning import truncated_forces
from tests.references import log_one_factor, one_factor_covariance


@pytest.mark.parametrize("size", range(1, 7))
def test_probability_and_truncated_mean_match_quadrature(size):
    rng = np.random.default_rng(size)
    loadings, upper = rng.uniform(-0.8, 0.8, size), rng.normal(0.5, 1, size)
    lower = np.where(np.arange(size) % 2, upper - 2, -np.inf)
    log_mass, forces = truncated_forces(
        one_factor_covariance(loadings), np.array([lower, upper, upper - lower])
    )
    # The force is the gradient of log p in the mean.
    expected = [
        (
            log_one_factor(loadings, lower - step, upper - step)
            - log_one_factor(loadings, lower + step, upper + step)
        )
        / 2e-5
        for step in 1e-5 * np.eye(size)
    ]
    tolerance = 1e-7 if size <= 2 else 2e-3
    assert log_mass == pytest.approx(log_one_factor(loadings, lower, upper), abs=tolerance)
    np.testing.assert_allclose(forces, expected, atol=2 * tolerance)
