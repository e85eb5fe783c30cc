import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from skmvn import GaussianField, SkewNormalField
from tests.field.models import PARAMS, TwoKnots

X, Y = np.array([[0.0], [0.5], [0.55]]), np.array([0.9, 0.6, 1.0])
NEW = np.array([[0.25], [0.9], [1.1], [0.5]])
GAUSSIAN = {name: value for name, value in PARAMS.items() if "skew" not in name}


@pytest.fixture(scope="module", params=[(1, "dense", True), (-1, "vecchia", False)], ids=str)
def pair(request):
    sign, approximation, centered = request.param
    params = {**PARAMS, "skew": sign * PARAMS["skew"]}
    field = SkewNormalField(
        nu=1.5, knots=TwoKnots.knots, params=params, centered=centered, optimizer=None
    )
    field.set_params(approximation=approximation, random_state=0)
    return field.fit(X, sign * Y), TwoKnots(X, sign * Y, params, centered)


def test_mean_and_covariance_match_quadrature(pair):
    field, model = pair
    means, cov = model.conditional(NEW)
    expected = cov + np.cov(means, aweights=model.weights, ddof=0)
    mean, found = field.predict(NEW, return_cov=True, include_noise=False)
    np.testing.assert_allclose(mean, means @ model.weights, atol=2e-3)
    np.testing.assert_allclose(found, expected, atol=5e-3)
    np.testing.assert_allclose(
        field.predict(NEW, return_std=True), [field.predict(NEW), np.sqrt(found.diagonal() + 0.04)]
    )


def test_quantiles_and_density_are_those_of_the_skewed_law(pair):
    field, model = pair
    means, cov = model.conditional(NEW)
    deviation, levels = (
        np.sqrt(cov.diagonal() + 0.04)[:, None],
        np.array([0.01, 0.2, 0.5, 0.9, 0.99]),
    )
    for level, quantile in zip(levels, field.predict_quantiles(NEW, levels).T, strict=True):
        reached = norm.cdf(quantile[:, None], means, deviation) @ model.weights
        np.testing.assert_allclose(reached, level, atol=4 * np.sqrt(level * (1 - level) / 8192))
        density = norm.pdf(quantile[:, None], means, deviation) @ model.weights
        np.testing.assert_allclose(
            field.log_predictive_density(NEW, quantile), np.log(density), atol=0.05
        )


def test_conditional_draws_match_plain_simulation(pair):
    field, model = pair
    found, expected = (
        field.sample_y(NEW, 40_000, 0, include_noise=False).T,
        model.draws(NEW, 40_000),
    )
    for statistic in (lambda x: x, lambda x: x**3, lambda x: x * x[:, ::-1]):
        difference = statistic(found) - statistic(expected)
        assert np.all(np.abs(difference.mean(axis=0)) < 4.5 * difference.std(axis=0) / 200)


def test_free_draws_have_the_models_moments(pair):
    field, model = pair
    draws = field.sample_y(NEW, 100_000, 0, conditional=False)
    weights = model.p["skew"] * Matern(0.5, nu=1.5)(NEW, model.knots)
    mean = 0.3 + (not field.centered) * np.sqrt(2 / np.pi) * weights.sum(axis=1)
    variance = 0.25 + 0.04 + (1 - 2 / np.pi) * (weights**2).sum(axis=1)
    third = np.sqrt(2 / np.pi) * (4 / np.pi - 1) * (weights**3).sum(axis=1)
    for power, expected in ((1, 0), (2, variance), (3, third)):
        terms = (draws - mean[:, None]) ** power
        assert np.all(
            np.abs(terms.mean(axis=1) - expected) < 4.5 * terms.std(axis=1) / np.sqrt(100_000)
        )


@pytest.mark.parametrize("approximation, tolerance", [("dense", 1e-8), ("vecchia", 0.02)])
def test_a_gaussian_field_is_scikit_learns_regressor(approximation, tolerance):
    rng = np.random.default_rng(0)
    sites, new = rng.random((300, 2)), rng.random((40, 2))
    y = np.sin(6 * sites[:, 0]) + 0.2 * rng.standard_normal(300)
    field = GaussianField(nu=1.5, params=GAUSSIAN, optimizer=None, approximation=approximation).fit(
        sites, y
    )
    peer = GaussianProcessRegressor(
        0.25 * Matern(0.4, nu=1.5) + WhiteKernel(0.04), optimizer=None
    ).fit(sites, y - 0.3)
    mean, cov = peer.predict(new, return_cov=True)
    np.testing.assert_allclose(field.predict(new), mean + 0.3, atol=tolerance)
    np.testing.assert_allclose(field.predict(new, return_cov=True)[1], cov, atol=0.02 * tolerance)
    law = norm(mean + 0.3, np.sqrt(cov.diagonal()))
    np.testing.assert_allclose(
        field.predict_quantiles(new, [0.1])[:, 0], law.ppf(0.1), atol=tolerance
    )
    np.testing.assert_allclose(
        field.log_predictive_density(new, law.ppf(0.7)),
        law.logpdf(law.ppf(0.7)),
        atol=5 * tolerance,
    )


@pytest.mark.parametrize("centered", [True, False])
def test_far_from_the_data_a_lattice_keeps_its_mean_and_variance(centered):
    sites, far = np.random.default_rng(0).random((120, 2)), np.array([[40.0, 0.0], [40.05, 0.0]])
    params = {**PARAMS, "skew_length_scale": 0.15}
    field = SkewNormalField(
        nu=1.5, params=params, centered=centered, optimizer=None, random_state=0
    )
    field.fit(sites, np.sin(5 * sites[:, 0]))
    near, (mean, cov) = (
        field.sample_y(sites, 4000, 0, conditional=False),
        field.predict(far, return_cov=True),
    )
    assert mean[0] == pytest.approx(near.mean(), abs=4 * near.mean(axis=0).std() / np.sqrt(4000))
    assert cov[0, 0] == pytest.approx(near.var(axis=1).mean(), rel=4 * np.sqrt(2 / 4000))
    np.testing.assert_allclose(
        np.cov(field.sample_y(far, 4000, 0)), cov, rtol=4.5 * np.sqrt(2 / 4000)
    )
    np.testing.assert_allclose(
        field.predict_quantiles(far, [norm.cdf(1)])[:, 0], mean + np.sqrt(cov.diagonal()), atol=1e-6
    )


def test_no_prediction_depends_on_the_other_rows(pair):
    field = pair[0]
    np.testing.assert_allclose(
        field.predict_quantiles(NEW, [0.1])[1:2], field.predict_quantiles(NEW[1:2], [0.1])
    )


def test_a_million_sites_are_predicted_in_chunks():
    rng = np.random.default_rng(0)
    sites, new = rng.random((60, 2)), rng.random((10**6, 2))
    field = SkewNormalField(nu=1.5, params=PARAMS, optimizer=None).fit(sites, sites[:, 0])
    tracemalloc.start()
    mean, std = field.predict(new, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    np.testing.assert_allclose([mean[-3:], std[-3:]], field.predict(new[-3:], return_std=True))


def test_a_large_free_field_has_the_right_semivariance():
    field = GaussianField(nu=0.5, params={**GAUSSIAN, "nugget": 0}, optimizer=None).fit(X, Y)
    steps = np.diff(
        field.sample_y(np.arange(6000.0)[:, None] * 0.1, 10, 0, conditional=False), axis=0
    )
    assert np.mean(steps**2) / 2 == pytest.approx(
        0.25 * (1 - np.exp(-0.25)), rel=5 * np.sqrt(2 / steps.size)
    )


def test_far_from_the_data_a_lattice_keeps_about_its_correlation():
    sites, params = np.random.default_rng(0).random((200, 2)), PARAMS | {"scale": 0, "nugget": 1}
    field = SkewNormalField(nu=2.5, params=params | {"skew_length_scale": 0.1}, optimizer=None)
    pair = np.array([[0.45, 0.5], [0.55, 0.5]])
    weights = Matern(0.1, nu=2.5)(pair, field.fit(sites, sites[:, 0]).knots_)
    among = weights[0] @ weights[1] / np.prod(np.linalg.norm(weights, axis=1))
    cov = field.predict(pair + 40, return_cov=True, include_noise=False)[1]
    assert cov[0, 1] / cov[0, 0] == pytest.approx(among, abs=0.12)


def test_a_mirrored_y_gives_mirrored_draws():
    first, second = (
        GaussianField(nu=1.5, optimizer=None).fit(X, sign * Y).sample_y(NEW, 3, 0)
        for sign in (1, -1)
    )
    np.testing.assert_allclose(first, -second)
