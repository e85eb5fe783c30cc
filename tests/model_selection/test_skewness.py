import numpy as np
import pytest
from joblib import parallel_config
from scipy.stats import binom
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import GaussianField, SkewNormalField
from skmvn.datasets import make_skew_normal_field
from skmvn.model_selection import skewness_test
from tests.field.models import gaussian_data

FIELD = SkewNormalField(nu=1.5, optimizer="local", knots=9)
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


def test_a_strong_skew_is_found_and_the_statistic_is_the_ratio():
    params = {"scale": 0.2, "skew": 3, "skew_length_scale": 0.03, "nugget": 0.01}
    X, y = make_skew_normal_field(81, params=params, nu=1.5, random_state=0)
    field = SkewNormalField(nu=1.5, optimizer="local", knots="sites", random_state=0)
    found = skewness_test(field, X, y, n_resamples=9, random_state=0)
    ratio = field.fit(X, y).log_likelihood_ - GaussianField(nu=1.5).fit(X, y).log_likelihood_
    assert found.statistic == pytest.approx(2 * ratio, abs=0.05) and found.pvalue == 0.1


def test_gaussian_fields_are_rejected_no_more_often_than_the_level():
    X, y = gaussian_data(30)
    fields = GaussianField(nu=1.5, random_state=0).fit(X, y).sample_y(X, 16, 0, conditional=False)
    tests = [
        skewness_test(FIELD, X, z, n_resamples=3, random_state=k) for k, z in enumerate(fields.T)
    ]
    assert sum(test.pvalue == 0.25 for test in tests) <= binom.isf(1e-3, 16, 0.25)
    # Often no skew fits better than none, in the data and in a simulation alike.
    assert {test.pvalue for test in tests if test.statistic == 0} == {1}


def test_workers_and_a_pipeline_give_the_same_and_progress_shows(capsys):
    X, y = gaussian_data(30)
    scaled = StandardScaler().fit_transform(X)
    options = {"n_resamples": 3, "random_state": 0}
    expected = skewness_test(FIELD, scaled, y, **options)
    assert not capsys.readouterr().err
    with parallel_config("threading"):
        found = skewness_test(
            make_pipeline(StandardScaler(), FIELD), X, y, n_jobs=2, verbose=True, **options
        )
    np.testing.assert_array_equal(found.null_distribution, expected.null_distribution)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "field, message",
    [
        (GaussianField(), "field must be a SkewNormalField"),
        (SkewNormalField(optimizer=None), "fits the skew freely"),
        (SkewNormalField(bounds={"skew": (1, 2)}), "fits the skew freely"),
    ],
)
def test_a_field_that_cannot_be_tested_is_refused(field, message):
    with pytest.raises(ValueError, match=message):
        skewness_test(field, *gaussian_data(30))
