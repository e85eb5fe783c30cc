import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmvn import ConservativeExcursionSet, GaussianField, GPOrthantProbability, SkewNormalField
from skmvn.datasets import load_wind
from tests.field.models import PARAMS, TwoKnots
from tests.references import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
RNG = np.random.default_rng(0)
X, NEW = RNG.random((12, 2)), 0.4 + 0.3 * RNG.random((30, 2))
Y = 50 + 10 * np.sin(4 * X[:, 0]) + RNG.standard_normal(12)


def assert_matches_share(result, is_event):
    share = is_event.mean()
    assert 0 < share < 1
    assert_agrees(result, np.log(share), np.sqrt((1 - share) / share / len(is_event)))


# The checks' targets are class labels.
@pytest.mark.filterwarnings("ignore:.*equals its least value")
@parametrize_with_checks([GPOrthantProbability(), ConservativeExcursionSet()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("engine", ["auto", "vecchia", "tlr"])
@pytest.mark.parametrize(
    "side, event, threshold",
    [("above", "all", 50), ("below", "all", 64), ("above", "any", 63), ("below", "any", 47)],
)
def test_events_concern_the_noise_free_process(engine, side, event, threshold):
    alpha = np.linspace(0.01, 0.1, 12)
    regressor = GaussianProcessRegressor(
        Matern(0.4) + WhiteKernel(0.05), alpha=alpha, normalize_y=True, optimizer=None
    )
    model = GPOrthantProbability(
        regressor, threshold=threshold, side=side, engine=engine, random_state=0
    ).fit(X, Y)
    gain = np.linalg.solve(Matern(0.4)(X) + np.diag(alpha + 0.05), Matern(0.4)(X, NEW)).T
    mean, cov = (
        Y.mean() + gain @ (Y - Y.mean()),
        Y.var() * (Matern(0.4)(NEW) - gain @ Matern(0.4)(X, NEW)),
    )
    sign = 1 if side == "above" else -1
    np.testing.assert_allclose(
        model.predict(NEW), norm.cdf(sign * (mean - threshold) / np.sqrt(cov.diagonal()))
    )
    is_past = (
        sign * (np.random.default_rng(1).multivariate_normal(mean, cov, 200_000) - threshold) > 0
    )
    result = model.probability(NEW, event)
    assert result.rel_error <= 0.005
    assert_matches_share(result, getattr(is_past, event)(axis=1))


def test_the_score_is_the_joint_log_probability_of_a_noisy_pattern():
    regressor = GaussianProcessRegressor(
        Matern(0.4) + WhiteKernel(0.05), normalize_y=True, optimizer=None
    )
    model, y = (
        GPOrthantProbability(regressor, threshold=57, random_state=0).fit(X, Y),
        np.array([60, 50, 60, 50]),
    )
    draws = model.estimator_.sample_y(NEW[:4], 400_000, 0).T
    share = ((draws > 57) == (y > 57)).all(axis=1).mean()
    assert 4 * model.score(NEW[:4], y) == pytest.approx(
        np.log(share), abs=4 * np.hypot(0.01, (share * 400_000) ** -0.5)
    )


@pytest.mark.parametrize(
    "engine, threshold", [("auto", -3.0), ("auto", -1.0), ("auto", 0.5), ("vecchia", -1.0)]
)
def test_probabilities_of_a_skewed_posterior(engine, threshold):
    sites, y, new = (
        np.array([[0.0], [0.3]]),
        np.array([0.9, 0.6]),
        np.linspace(0.4, 1.2, 15)[:, None],
    )
    field = SkewNormalField(
        nu=1.5, knots=TwoKnots.knots, params=PARAMS, optimizer=None, random_state=0
    )
    model = GPOrthantProbability(
        field, threshold=threshold, engine=engine, rtol=0.02, random_state=0
    ).fit(sites, y)
    assert_matches_share(
        model.probability(new), (TwoKnots(sites, y).draws(new, 10**6) > threshold).all(axis=1)
    )


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_a_mirrored_gaussian_field(approximation):
    params = {"location": 50, "scale": 8, "length_scale": 0.4, "nugget": 1}
    field = GaussianField(nu=1.5, params=params, optimizer=None, approximation=approximation)
    for sign, side in ((1, "above"), (-1, "below")):
        field.set_params(params={**params, "location": 50 * sign})
        model = GPOrthantProbability(field, threshold=50 * sign, side=side, random_state=0).fit(
            X, sign * Y
        )
        draws = sign * model.estimator_.sample_y(NEW, 100_000, 0, include_noise=False)
        assert_matches_share(model.probability(NEW), (draws > 50).all(axis=0))


def test_a_smooth_posterior_on_a_fine_grid_with_its_training_sites():
    sites, new = np.linspace(0, 1, 6)[:, None], np.linspace(0, 0.6, 301)[:, None]
    model = GPOrthantProbability(
        GaussianProcessRegressor(RBF(0.2), alpha=0.0, optimizer=None),
        threshold=-0.03,
        random_state=0,
    )
    model.fit(sites, np.sin(5 * sites[:, 0]))
    mean, cov = model.estimator_.predict(new, return_cov=True)
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, 100_000, method="eigh")
    assert_matches_share(model.probability(new[:200]), (draws[:, :200] > -0.03).all(axis=1))
    assert model.probability(sites).value == 0 and model.probability(sites[:4]).value == 1


@pytest.mark.parametrize("cls", [GPOrthantProbability, ConservativeExcursionSet])
def test_pipelines_frozen_estimators_and_searches(cls):
    frame, y = load_wind("stations", return_X_y=True, as_frame=True)
    frame, y = frame[:90], y[:90]
    scaler = make_column_transformer((StandardScaler(), ["latitude", "longitude"]))
    inner = make_pipeline(scaler, GaussianField(nu=0.5, random_state=0))
    model = cls(inner, threshold=2.5, random_state=0).fit(frame, y)
    frozen = cls(FrozenEstimator(model.estimator_), threshold=2.5, random_state=0)
    if cls is ConservativeExcursionSet:
        frozen.set_params(domain=pd.DataFrame(model.domain_, columns=frame.columns).iloc[:, ::-1])
    np.testing.assert_array_equal(frozen.fit(frame[:5], y[:5]).predict(frame), model.predict(frame))
    assert np.isfinite(
        cross_val_score(
            make_pipeline(StandardScaler(), cls(threshold=2.5, random_state=0)), frame, y, cv=2
        )
    ).all()
    search = GridSearchCV(
        cls(GaussianField(random_state=0), threshold=2.5, random_state=0),
        {"estimator__nu": [0.5, 2.5]},
        cv=2,
        error_score="raise",
    )
    assert np.isfinite(search.fit(frame, y).best_score_)


def test_the_sets_score_charges_for_false_hits():
    model = ConservativeExcursionSet(threshold=52, confidence=0.9, random_state=0).fit(X, Y)
    is_in = model.predict(X)
    y = np.where(is_in, 60.0, 0.0)
    y[np.argmax(is_in)], y[np.argmin(is_in)] = 0, 60
    assert model.score(X, y) == pytest.approx((is_in.sum() - 1 - 9) / is_in.sum())


@pytest.mark.parametrize("dimensions, size", [(1, 500), (2, 2500), (3, 4096), (5, 1024)])
def test_the_default_domain_fills_the_bounding_box(dimensions, size):
    sites = np.random.default_rng(0).random((9, dimensions))
    domain = ConservativeExcursionSet(threshold=9, random_state=0).fit(sites, sites[:, 0]).domain_
    assert domain.shape == (size, dimensions)
    np.testing.assert_allclose(
        [domain.min(axis=0), domain.max(axis=0)], [sites.min(axis=0), sites.max(axis=0)], atol=2e-3
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"estimator": Ridge()}, "estimator must be"),
        ({"estimator": FrozenEstimator(GaussianProcessRegressor())}, "not fitted"),
        ({"domain": np.zeros((5, 3))}, "domain must have shape"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ConservativeExcursionSet(**options).fit(X, Y)
