import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_simpson

from skmvn._normal import student


@pytest.mark.parametrize("df", [2, 3, 6.37, 200, 1e5])
def test_scores_and_densities_are_scipys_far_into_the_tails(df):
    scores = np.r_[-20, np.linspace(-8, 0, 40)]
    t = student.t_of(scores, df)
    np.testing.assert_allclose(stats.t.logcdf(t, df), stats.norm.logcdf(scores), rtol=1e-6)
    np.testing.assert_allclose(student.score_of(-t, df), -scores, atol=1e-6)
    np.testing.assert_allclose(student.log_density(t, df), stats.t.logpdf(t, df), rtol=1e-8)


def test_two_halves_make_one_continuous_law():
    tails, t = student.Tails(3.5, 40), np.linspace(-4, 6, 20_001)
    density = np.exp(tails.log_density(t))
    assert np.abs(np.diff(density)).max() < 2e-4
    mass = cumulative_simpson(density, x=t, initial=0) + stats.t.cdf(-4 / tails.scales[0], 3.5)
    np.testing.assert_allclose(stats.norm.cdf(tails.score_of(t)), mass, atol=1e-7)
    np.testing.assert_allclose(tails.t_of(tails.score_of(t)), t, atol=1e-6)
