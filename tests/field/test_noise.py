"""Known noise, in fits, predictions, draws and scores."""

import numpy as np
import pytest
import sklearn
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvn import ConservativeExcursionSet, GaussianField, GPOrthantProbability
from skmvn.metrics import crps, log_score
from skmvn.model_selection import compare_models

RNG = np.random.default_rng(0)
X, NEW, NOISE = RNG.random((40, 2)), RNG.random((6, 2)), RNG.choice([0.1, 9.0], 40)
Y = 3 * np.sin(5 * X[:, 0]) + np.sqrt(NOISE) * RNG.standard_normal(40)
PARAMS = {"location": 0, "scale": 3, "length_scale": 0.4, "nugget": 0.2}
KERNEL = 9 * Matern(0.4, nu=1.5)


def field(**options):
    return GaussianField(nu=1.5, params=PARAMS, optimizer=None, **options)


def peer(noise, rows=slice(None)):
    return GaussianProcessRegressor(KERNEL, alpha=0.2 + noise, optimizer=None).fit(X[rows], Y[rows])


def held_out_scores(cv, groups=None):
    scores = []
    for train, test in cv.split(X, groups=groups):
        mean, std = peer(NOISE[train], train).predict(X[test], return_std=True)
        scores.append(norm.logpdf(Y[test], mean, np.sqrt(std**2 + 0.2 + NOISE[test])).mean())
    return scores


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_kriging_and_draws_weigh_each_row_by_its_noise(approximation):
    model = field(approximation=approximation).fit(X, Y, noise=NOISE)
    mean, cov = peer(NOISE).predict(NEW, return_cov=True)
    found = model.predict(NEW, return_cov=True, include_noise=False)
    np.testing.assert_allclose(np.c_[found], np.c_[mean, cov], atol=1e-8)
    draws = model.sample_y(NEW, 20_000, 0, include_noise=False)
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 4.5 * np.sqrt(cov.diagonal() / 20_000))
    np.testing.assert_allclose(draws.var(axis=1), cov.diagonal(), rtol=4.5 * np.sqrt(2 / 20_000))


def test_noise_that_all_rows_share_is_that_of_new_rows_too():
    model, y = field().fit(X, Y, noise=2.0), Y[:6]
    mean, std = peer(2.0).predict(NEW, return_std=True)
    law = norm(mean, np.sqrt(std**2 + 2.2))
    np.testing.assert_allclose(model.predict(NEW, return_std=True)[1], law.std())
    np.testing.assert_allclose(model.log_predictive_density(NEW, y), law.logpdf(y))
    assert log_score(model, NEW, y) == pytest.approx(law.logpdf(y).mean())
    np.testing.assert_allclose(
        model.sample_y(NEW, 20_000, 0).var(axis=1), law.var(), rtol=4.5 * np.sqrt(2 / 20_000)
    )
    np.testing.assert_allclose(
        model.log_predictive_density(NEW, y, noise=NOISE[:6]),
        norm.logpdf(y, mean, np.sqrt(std**2 + 0.2 + NOISE[:6])),
    )


def test_rows_of_unknown_noise_are_scored_with_the_mean_and_a_warning():
    mean, std = peer(NOISE).predict(NEW, return_std=True)
    expected = norm.logpdf(Y[:6], mean, np.sqrt(std**2 + 0.2 + NOISE.mean())).mean()
    for model in (field().fit(X, Y, noise=NOISE), peer(NOISE)):
        with pytest.warns(UserWarning, match="metadata routing"):
            assert log_score(model, NEW, Y[:6]) == pytest.approx(expected)


@pytest.mark.parametrize("model", [field(), make_pipeline(FunctionTransformer(), field())], ids=str)
def test_routing_gives_the_scorers_each_rows_own_noise(model):
    with sklearn.config_context(enable_metadata_routing=True):
        scoring = {"log": log_score, "crps": crps}
        found = cross_validate(model, X, Y, scoring=scoring, params={"noise": NOISE}, cv=KFold(4))
    np.testing.assert_allclose(found["test_log"], held_out_scores(KFold(4)))


@pytest.mark.parametrize("is_routed", [False, True])
def test_a_comparison_takes_groups_and_noise(is_routed):
    groups, models = np.arange(40) % 8, [field(), make_pipeline(FunctionTransformer(), field())]
    with sklearn.config_context(enable_metadata_routing=is_routed):
        table = compare_models(
            models, X, Y, cv=GroupKFold(4), groups=groups, params={"noise": NOISE}
        )
    np.testing.assert_allclose(table.log_score, np.mean(held_out_scores(GroupKFold(4), groups)))


@pytest.mark.parametrize("cls", [GPOrthantProbability, ConservativeExcursionSet])
def test_routing_passes_through_an_event_estimator(cls):
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), cls(field(), random_state=0))
        inner = pipeline.fit(X, Y, noise=NOISE)[-1].estimator_
        np.testing.assert_allclose(inner.predict(NEW), peer(NOISE).predict(NEW))
        assert pipeline.fit(X, Y).score(NEW, Y[:6]) == pipeline[-1].score(NEW, Y[:6])
        scores = cross_val_score(pipeline, X, Y, params={"noise": NOISE}, cv=2, error_score="raise")
    assert np.isfinite(scores).all()


@pytest.mark.parametrize("noise", [None, 3.0])
def test_the_joint_score_counts_the_nugget_once(noise):
    white = GaussianProcessRegressor(KERNEL + WhiteKernel(0.2), alpha=0, optimizer=None).fit(X, Y)
    mean, std = white.predict(X[:1], return_std=True)
    model = GPOrthantProbability(field(), threshold=float(mean[0] + 1)).fit(X, Y)
    expected = norm.logsf(1 / np.sqrt(std[0] ** 2 + (noise or 0)))
    assert model.score(X[:1], mean + 2, noise=noise) == pytest.approx(expected)


def test_noisy_rows_may_repeat_a_site_without_a_nugget():
    model = field().set_params(params=PARAMS | {"nugget": 0})
    model.fit([[0.0], [0.0]], [1.0, 3.0], noise=[2.0, 2.0])
    assert model.predict([[0.0]]) == pytest.approx(2 * 9 / (9 + 1))
