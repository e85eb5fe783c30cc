"""Sets in many inputs, and other libraries' models."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.base import BaseEstimator

from skmvn import ConservativeExcursionSet, GaussianField, GPOrthantProbability, simultaneous_band
from skmvn._events import excursion, sets
from tests.field.models import GAUSSIAN, covariance, gaussian_data
from tests.problems import unit_grid

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
NOISE_FREE = GAUSSIAN | {"nugget": 0}


class Kriging(BaseEstimator):
    """A user's own model, with no standard deviations."""

    def fit(self, X, y):
        self.sites_, self.values_ = X, y
        return self

    def predict(self, X, return_cov=False):
        n = len(self.sites_)
        cov = covariance(np.r_[self.sites_, X], params=NOISE_FREE)
        gain = np.linalg.solve(covariance(self.sites_, params=GAUSSIAN), cov[:n, n:]).T
        mean = GAUSSIAN["location"] + gain @ (self.values_ - GAUSSIAN["location"])
        return (mean, cov[n:, n:] - gain @ cov[:n, n:]) if return_cov else mean


def test_any_estimator_with_return_cov_is_a_gaussian_posterior():
    X, y = gaussian_data(30)
    options = {"threshold": np.median(y), "random_state": 0}
    mean, cov = Kriging().fit(X, y).predict(X[:3] + 0.1, return_cov=True)
    expected = multivariate_normal.cdf(mean - np.median(y), cov=cov, abseps=1e-7, rng=0)
    found = GPOrthantProbability(Kriging(), **options).fit(X, y).probability(X[:3] + 0.1)
    assert found.value == pytest.approx(expected, abs=1e-5)
    field = GaussianField(nu=1.5, params=GAUSSIAN, optimizer=None)
    theirs, ours = (
        ConservativeExcursionSet(model, domain=unit_grid(24), **options).fit(X, y)
        for model in (Kriging(), field)
    )
    assert ours.mask_.sum() > 50 and np.sum(theirs.mask_ != ours.mask_) <= 3
    bands = [simultaneous_band(m.estimator_, X + 0.1, random_state=0) for m in (theirs, ours)]
    np.testing.assert_allclose(*bands, atol=0.01)


def six_inputs():
    X = np.random.default_rng(0).random((60, 6))
    params = {"location": 0.0, "scale": 1.0, "length_scale": 1.5, "nugget": 1e-6}
    y = np.linalg.cholesky(covariance(X, params=params)) @ np.random.default_rng(1).normal(size=60)
    field = GaussianField(nu=1.5, params=params, optimizer=None)
    return ConservativeExcursionSet(field, threshold=np.quantile(y, 0.6), random_state=0), X, y


def test_the_default_domain_grows_until_fresh_points_hold_too():
    model, X, y = six_inputs()
    fresh = np.random.default_rng(2).uniform(X.min(axis=0), X.max(axis=0), (20_000, 6))
    safe = fresh[model.fit(X, y).predict(fresh)]
    assert len(model.domain_) == 2**15 and len(safe) > 200
    draws = model.estimator_.sample_y(safe, 1000, random_state=0, include_noise=False)
    assert np.mean(draws.min(axis=0) > model.threshold) > 0.95 - 4 * np.sqrt(0.05 / 1000)


def test_a_domain_that_cannot_grow_enough_is_warned_of_with_the_figure(monkeypatch):
    monkeypatch.setattr(excursion, "_MOST_POINTS", 1024)
    model, X, y = six_inputs()
    with pytest.warns(UserWarning, match=r"all hold with a probability of only 0\.[3-8]"):
        model.fit(X, y)


def test_a_set_with_many_sites_at_risk_warns_and_does_not_grow(monkeypatch):
    monkeypatch.setattr(sets, "_MOST_CHECKED", 200)
    model, X, y = six_inputs()
    with pytest.warns(UserWarning, match="its domain of 1,024 points"):
        model.fit(X, y)


def test_above_three_inputs_the_default_has_a_length_for_each():
    X = np.random.default_rng(0).random((40, 5))
    model = GPOrthantProbability(random_state=0).fit(X, np.sin(4 * X[:, 0]))
    first, *others = model.estimator_.params_["length_scales"]
    assert min(others) > 5 * first
    assert model.fit(X[:, :3], np.sin(4 * X[:, 0])).estimator_.anisotropy is None


def test_a_large_band_holds_as_stated():
    X, y = gaussian_data(30)
    field = GaussianField(nu=0.5, params=GAUSSIAN, optimizer=None).fit(X, y)
    low, high = simultaneous_band(field, unit_grid(35), random_state=0)
    draws = field.sample_y(unit_grid(35), 4000, random_state=1, include_noise=False).T
    is_held = np.all((low <= draws) & (draws <= high), axis=1)
    assert is_held.mean() == pytest.approx(0.955, abs=4 * np.sqrt(0.05 / 4000))
