"""Against the measured rows' density times SciPy's cdf, and against rejection sampling."""

import numpy as np
import pytest
import sklearn
from scipy.stats import multivariate_normal, norm
from sklearn.model_selection import cross_val_score

from skmvn import GaussianField, SkewNormalField
from skmvn.metrics import log_score
from tests.field.models import GAUSSIAN, PARAMS, SOLVERS, TwoKnots, covariance, gaussian_data

X, Z = gaussian_data(400)
SIDES = np.r_[-1, -1, 1, -1, 1, np.zeros(25, int)]
Y = Z[:30] - 0.1 * SIDES
GIVEN = {"nu": 1.5, "params": GAUSSIAN, "optimizer": None, "random_state": 0}


def given_the_measured(sites):
    weights = np.linalg.solve(covariance(X[5:30]), covariance(X[5:30], sites)).T
    mean = GAUSSIAN["location"] + weights @ (Y[5:] - GAUSSIAN["location"])
    return mean, covariance(sites) - weights @ covariance(X[5:30], sites)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_likelihood_is_a_density_times_a_cdf(solver):
    mean, cov = given_the_measured(X[:5])
    signs = SIDES[:5]
    beyond = multivariate_normal(cov=cov * np.outer(signs, signs), seed=0)
    expected = beyond.logcdf(signs * (mean - Y[:5]))
    expected += multivariate_normal(cov=covariance(X[5:30])).logpdf(Y[5:] - GAUSSIAN["location"])
    field = GaussianField(**GIVEN, **solver).fit(X[:30], Y, censored=SIDES)
    assert field.log_likelihood_ == pytest.approx(expected, abs=0.01)
    # The engine runs to a standard error of 0.02.
    assert field.log_likelihood(engine="dense") == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("engine", [None, "dense"])
def test_a_censored_row_beside_knots(engine):
    sites, y = X[:12, :1], Z[:12]
    exact = TwoKnots(sites[1:], y[1:])
    means, variance = exact.conditional(sites[:1])
    chance = exact.weights @ norm.cdf(y[0], means[0], np.sqrt(variance[0, 0] + PARAMS["nugget"]))
    field = SkewNormalField(**GIVEN | {"params": PARAMS}, knots=TwoKnots.knots)
    field.fit(sites, y, censored=np.arange(12) == 0)
    expected = exact.log_likelihood + np.log(chance)
    assert field.log_likelihood(engine=engine) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("solver", SOLVERS)
def test_predictions_are_those_of_rejection_sampling(solver):
    new = X[:5] + 0.02
    draws = np.random.default_rng(0).multivariate_normal(
        *given_the_measured(np.r_[X[:5], new]), 400_000
    )
    kept = draws[np.all(SIDES[:5] * (draws[:, :5] - Y[:5]) > 0, axis=1), 5:]
    field = GaussianField(**GIVEN, **solver).fit(X[:30], Y, censored=SIDES)
    mean, std = field.predict(new, return_std=True)
    assert np.all(np.abs(mean - kept.mean(axis=0)) < 4 * std / np.sqrt(len(kept)) + 0.002)
    np.testing.assert_allclose(std, kept.std(axis=0), rtol=4 / np.sqrt(2 * len(kept)) + 0.005)


def test_words_booleans_and_a_floor_say_the_same():
    is_low = Z[:60] <= 0
    y, words = np.maximum(Z[:60], 0), np.where(is_low, "left", "none")
    expected = GaussianField(**GIVEN, floor=0).fit(X[:60], Z[:60]).log_likelihood_
    for censored in (is_low, -1 * is_low, [w if w == "left" else 0 for w in words]):
        field = GaussianField(**GIVEN).fit(X[:60], y, censored=censored)
        assert field.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    mirrored = GaussianField(**GIVEN | {"params": GAUSSIAN | {"location": -0.3}}, ceiling=0)
    assert mirrored.fit(X[:60], -y).log_likelihood_ == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_a_fit_sees_through_the_censoring(approximation):
    field = GaussianField(nu=1.5, approximation=approximation, random_state=0)
    whole, floor = field.fit(X, Z).params_, np.quantile(Z, 0.6)
    params = field.set_params(floor=floor).fit(X, np.maximum(Z, floor)).params_
    # 160 measured rows give a variance to 11%; taken as measured, the floor would halve it.
    assert params["nugget"] == pytest.approx(whole["nugget"], rel=0.3)
    assert field.log_likelihood_ >= field.log_likelihood(whole) - 0.1


def test_scorers_take_the_test_rows_censoring():
    folds, field = [(np.arange(10, 30), np.arange(10))], GaussianField(**GIVEN)
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(
            field, X[:30], Y, scoring=log_score, cv=folds, params={"censored": SIDES}
        )
    law = norm(*field.fit(X[10:30], Y[10:]).predict(X[:10], return_std=True))
    y, sides = Y[:10], SIDES[:10]
    expected = np.select([sides < 0, sides > 0], [law.logcdf(y), law.logsf(y)], law.logpdf(y))
    assert found[0] == pytest.approx(expected.mean())


@pytest.mark.parametrize(
    "options, censored, message",
    [
        ({"floor": 9}, None, "All 30 rows of y are censored"),
        ({}, np.ones(30), "All 30 rows of y are censored"),
        ({"floor": 1, "ceiling": 0}, None, "floor=1 must lie below ceiling=0"),
        ({"floor": np.nan}, None, "floor must be"),
        ({}, np.full(30, 2), "censored holds 2"),
        ({}, SIDES[:9], "censored"),
    ],
)
def test_bad_censoring_is_named(options, censored, message):
    with pytest.raises(ValueError, match=message):
        GaussianField(**options).fit(X[:30], Y, censored=censored)
