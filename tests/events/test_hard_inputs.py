import numpy as np
import pytest
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skmvn import (
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    SkewNormalField,
    conservative_set,
)
from skmvn.metrics import log_score
from skmvn.plot import FieldDisplay
from tests.field.models import PARAMS, TwoKnots

RNG = np.random.default_rng(0)
X = RNG.random((60, 2))
Y = np.sin(5 * X[:, 0]) + 0.3 * RNG.standard_normal(60)
INDEFINITE = 1.6 * np.eye(3) - 0.6


@pytest.mark.parametrize("count", [1, 4])
def test_a_posterior_far_below_its_prior_keeps_the_targets_scale(count):
    sites = 1e5 * np.random.default_rng(0).random((200, 1))
    regressor = GaussianProcessRegressor(DotProduct(), alpha=0.1, normalize_y=True, optimizer=None)
    mean, std = regressor.fit(sites, 3 * sites[:, 0]).predict([[5e4]], return_std=True)
    model = GPOrthantProbability(regressor, threshold=float(mean[0] - std[0]), random_state=0)
    new = 5e4 + 1e4 * np.arange(count)[:, None]
    assert model.fit(sites, 3 * sites[:, 0]).predict(new)[0] == pytest.approx(norm.cdf(1), abs=1e-3)
    with pytest.warns(ConvergenceWarning, match="bound on rounding") as caught:
        assert model.probability(new).value == pytest.approx(norm.cdf(1), abs=0.01)
    assert "max_samples" not in str(caught[0].message)


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_rounding_is_judged_site_by_site(correlation):
    deviation = np.array([1e4, 1e-3, 1e-3])
    cov = np.outer(deviation, deviation) * (correlation + (1 - correlation) * np.eye(3))
    assert conservative_set(10 * deviation, cov, threshold=0).mask.all()


@pytest.mark.parametrize(
    "mean, scale", [([1e7, 5, 5], [1, 1, 1]), ([1e7, 1e7, 5], [1, 1, 1]), (5, [1e4, 1, 1])]
)
def test_one_large_site_does_not_excuse_an_indefinite_matrix(mean, scale):
    with pytest.raises(ValueError, match="not positive semi-definite"):
        conservative_set(mean, INDEFINITE * np.outer(scale, scale), threshold=0)


@pytest.mark.parametrize("west, wrap", [(170, 180), (350, 360)])
def test_the_default_domain_stays_with_data_across_a_seam(west, wrap):
    sites = X * [20, 10] + [west, 0]
    sites[sites[:, 0] > wrap, 0] -= 360
    field = GaussianField(nu=0.5, metric="geographic", optimizer=None)
    model = ConservativeExcursionSet(field, threshold=9).fit(sites, Y)
    for grid in (model.domain_, FieldDisplay.from_estimator(model.estimator_).X):
        assert np.all((grid[:, 0] - west) % 360 <= 20) and np.ptp(grid[:, 0]) > 18


def test_a_site_of_the_set_is_in_it_whatever_the_batch():
    for seed in range(6):
        regressor = GaussianProcessRegressor(Matern(0.3), alpha=0.09, optimizer=None)
        domain = np.random.default_rng(seed).random((301, 2))
        model = ConservativeExcursionSet(regressor, domain=domain, random_state=0).fit(X, Y)
        edge = domain[model.coverage_ == model.level_]
        assert model.predict(domain[model.mask_]).all() and model.predict(edge).all()
        assert not model.predict(domain[~model.mask_]).any()


def test_a_pipeline_may_hold_steps_with_no_state():
    def pipeline(*steps):
        return make_pipeline(StandardScaler(), *steps, GaussianField(nu=0.5, optimizer=None))

    plain, longer = pipeline().fit(X, Y), pipeline("passthrough", FunctionTransformer()).fit(X, Y)
    assert log_score(longer, X, Y) == log_score(plain, X, Y)
    first, second = (GPOrthantProbability(model).fit(X, Y).predict(X) for model in (plain, longer))
    np.testing.assert_array_equal(first, second)


def test_the_sets_score_takes_weights():
    model = ConservativeExcursionSet(GaussianField(optimizer=None), domain=X, random_state=0).fit(
        X, Y
    )
    weights, y = np.arange(60) % 3, Y - 0.6
    repeated = model.score(np.repeat(X, weights, axis=0), np.repeat(y, weights))
    assert model.score(X, y, weights) == pytest.approx(repeated) != model.score(X, y)


@pytest.mark.parametrize("side, threshold", [("above", -5.0), ("above", -2.5), ("below", 4.0)])
def test_a_rare_failure_that_needs_the_knots(side, threshold):
    sites, y, new = (
        np.array([[0.0], [0.3]]),
        np.array([0.9, 0.6]),
        np.array([[0.2], [0.95], [30.0]]),
    )
    params = PARAMS | {"scale": 0.3}
    field = SkewNormalField(nu=1.5, knots=TwoKnots.knots, params=params, optimizer=None)
    model = GPOrthantProbability(field, threshold=threshold, side=side, random_state=0)
    result, exact = model.fit(sites, y).probability(new), TwoKnots(sites, y, params)
    means, cov = exact.conditional(new)
    # Given the knots, the three sites all but never fail together.
    scores = (means - threshold) / np.sqrt(cov.diagonal())[:, None] * (1 if side == "below" else -1)
    expected = np.sum(norm.cdf(scores) @ exact.weights)
    error = result.rel_error * result.value
    assert error <= 0.005 * result.complement and abs(result.complement - expected) < 4 * error


def test_failures_in_separate_places_each_get_their_draws():
    knots, new = np.arange(6.0)[:, None] * 50, np.arange(6.0)[:, None] * 50
    params = PARAMS | {"location": 0, "scale": 0.1}
    field = SkewNormalField(nu=1.5, knots=knots, params=params, centered=False, optimizer=None)
    model = GPOrthantProbability(field, threshold=-9, random_state=0).fit([[-900.0]], [0.0])
    result = model.probability(new)
    # Each site is an independent skew-normal, whose far tail is twice the normal one.
    expected = 6 * 2 * norm.sf(9 / np.hypot(1.5, 0.1))
    assert result.converged and abs(result.complement - expected) < 4 * result.rel_error


@pytest.mark.parametrize("side, sign", [("above", 1), ("below", -1)])
def test_a_value_on_the_threshold_is_on_both_sides(side, sign):
    model = ConservativeExcursionSet(GaussianField(optimizer=None), side=side, domain=X)
    assert model.fit(X, Y).score(X, np.zeros(60)) == model.score(X, np.full(60, sign)) > 0
