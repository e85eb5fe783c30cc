import numpy as np
import pytest
from scipy import stats

from skmvn._normal import student


@pytest.mark.parametrize("df", [2, 3, 6.37, 200, 1e5])
def test_scores_and_densities_are_scipys_far_into_the_tails(df):
    scores = np.r_[-20, np.linspace(-8, 0, 40)]
    t = student.t_of(scores, df)
    np.testing.assert_allclose(stats.t.logcdf(t, df), stats.norm.logcdf(scores), rtol=1e-6)
    np.testing.assert_allclose(student.score_of(-t, df), -scores, atol=1e-6)
    np.testing.assert_allclose(student.log_density(t, df), stats.t.logpdf(t, df), rtol=1e-8)
