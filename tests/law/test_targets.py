"""Wrapped estimators, against draws and densities that are transformed by hand."""

import numpy as np
import pytest
from scipy.stats import lognorm
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PowerTransformer,
    QuantileTransformer,
    RobustScaler,
    StandardScaler,
)

from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    simultaneous_band,
)
from skmvn.metrics import crps, log_score
from skmvn.model_selection import compare_models
from tests.events.test_estimators import assert_matches_share
from tests.field.models import gaussian_data

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
SITES, Z = gaussian_data(90)
X, Y, NEW, TRUTH = SITES[:60], 20 * np.exp(0.4 * Z[:60]), SITES[60:], 20 * np.exp(0.4 * Z[60:])
MIDDLE, FIELD = float(np.median(Y)), GaussianField(nu=1.5, random_state=0)
KERNEL = GaussianProcessRegressor(Matern(0.3) + WhiteKernel(0.05), normalize_y=True, optimizer=None)
LOG = FunctionTransformer(np.log, np.exp)
TRANSFORMERS = {
    "log": LOG,
    "sqrt": FunctionTransformer(np.sqrt, np.square),
    "reciprocal": FunctionTransformer(np.reciprocal, np.reciprocal),
    "negative": FunctionTransformer(np.negative, np.negative),
    "box-cox": PowerTransformer("box-cox"),
    "ranks": QuantileTransformer(n_quantiles=20, output_distribution="normal"),
}


def wrapped(regressor, transformer=LOG):
    return TransformedTargetRegressor(regressor, transformer=transformer)


@pytest.mark.parametrize(
    "regressor", [FIELD, KERNEL, AutoField(nu=1.5, random_state=0)], ids=["field", "kernel", "auto"]
)
@pytest.mark.parametrize("name", TRANSFORMERS)
def test_events_and_bands_match_transformed_draws(name, regressor):
    options = {"threshold": MIDDLE, "include_noise": True, "random_state": 0}
    model = GPOrthantProbability(wrapped(regressor, TRANSFORMERS[name]), **options).fit(X, Y)
    inner = model.estimator_
    z = inner.regressor_.sample_y(NEW, 20_000, 1).T
    draws = inner.transformer_.inverse_transform(z.reshape(-1, 1)).reshape(z.shape)
    rows = np.argsort(np.abs(model.predict(NEW) - 0.7))[:4]
    assert_matches_share(model.probability(NEW[rows]), np.all(draws[:, rows] >= MIDDLE, axis=1))
    found = ConservativeExcursionSet(inner, side="either", domain=NEW, **options).fit(X, Y)
    room = 4 * np.sqrt(0.05 * 0.95 / 20_000)
    assert (
        found.mask_.any()
        and np.all(found.sign_ * (draws - MIDDLE) >= 0, axis=1).mean() > 0.95 - room
    )
    lower, upper = simultaneous_band(inner, NEW, include_noise=True, random_state=0)
    assert (
        0.95 - room < np.all((lower <= draws) & (draws <= upper), axis=1).mean() < 0.95 + 2 * room
    )


@pytest.mark.parametrize("name", ["log", "sqrt", "reciprocal", "box-cox", "ranks"])
@pytest.mark.parametrize("threshold", [0.0, -5.0])
def test_a_threshold_outside_the_transforms_range(name, threshold):
    field = clone(FIELD).set_params(n_members=4 if threshold else 1)
    model = GPOrthantProbability(wrapped(field, TRANSFORMERS[name]), threshold=threshold).fit(X, Y)
    assert model.probability(NEW).value == 1 and np.all(model.predict(NEW) == 1)


@pytest.mark.parametrize(
    "regressor", [FIELD, KERNEL, BayesianRidge()], ids=["field", "kernel", "ridge"]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_scores_are_the_lognormal_ones(regressor, sign):
    transformer = FunctionTransformer(lambda y: sign * np.log(y), lambda z: np.exp(sign * z))
    model = wrapped(regressor, transformer).fit(X, Y)
    mean, std = model.regressor_.predict(NEW, return_std=True)
    if regressor is KERNEL:
        std = np.hypot(std, 1e-5 * np.log(Y).std())
    law = lognorm(std, scale=np.exp(sign * mean))
    assert log_score(model, NEW, TRUTH) == pytest.approx(law.logpdf(TRUTH).mean(), abs=1e-6)
    grid = np.linspace(0, 200, 40_001)[:, None]
    expected = np.trapezoid((law.cdf(grid) - (grid >= TRUTH)) ** 2, grid, axis=0).mean()
    assert -crps(model, NEW, TRUTH) == pytest.approx(expected, rel=2e-3)


def test_a_comparison_sees_a_log_target_as_a_log_warp():
    models = [wrapped(FIELD), clone(FIELD).set_params(warp="log"), wrapped(KERNEL)]
    table = compare_models(models, X, Y, cv=2).drop(columns="fit_time")
    np.testing.assert_allclose(table.iloc[0], table.iloc[1], rtol=0.03, atol=0.02)
    assert table.bic.iloc[0] == pytest.approx(table.bic.iloc[1], abs=0.01)
    plain = compare_models([KERNEL], X, np.log(Y), cv=2).bic.iloc[0]
    assert table.bic.iloc[2] == pytest.approx(plain + 2 * np.log(Y).sum(), abs=1e-4)


def test_wrappers_nest_in_any_order():
    inner = wrapped(make_pipeline(StandardScaler(), wrapped(FIELD, StandardScaler())))
    key = "regressor__transformedtargetregressor__regressor__nu"
    search = GridSearchCV(inner, {key: [0.5, 1.5]}, scoring=log_score, cv=2, error_score="raise")
    model = GPOrthantProbability(search, threshold=MIDDLE).fit(X, Y)
    field = clone(FIELD).set_params(nu=model.estimator_.best_params_[key])
    plain = GPOrthantProbability(make_pipeline(StandardScaler(), field), threshold=np.log(MIDDLE))
    np.testing.assert_allclose(model.predict(NEW), plain.fit(X, np.log(Y)).predict(NEW), atol=1e-3)
    with pytest.raises(ValueError, match="refit=False"):
        GPOrthantProbability(search.set_params(refit=False)).fit(X, Y)


@pytest.mark.filterwarnings("ignore:The provided functions")
def test_a_transform_that_is_not_monotone_is_refused():
    folded = FunctionTransformer(lambda y: y / 3, np.sin, check_inverse=False)
    with pytest.raises(ValueError, match="not monotone"):
        GPOrthantProbability(wrapped(FIELD, folded)).fit(X, Y)


@pytest.mark.parametrize("copy", [True, False])
def test_a_transform_of_several_steps_may_overflow_between_them(copy):
    X, z = gaussian_data(60)
    y = 5 + np.sinh(2 * z)
    steps = make_pipeline(RobustScaler(copy=copy), FunctionTransformer(np.arcsinh, np.sinh))
    inner = GaussianField(nu=1.5, random_state=0)
    model = TransformedTargetRegressor(inner, transformer=steps).fit(X[::2], y[::2].copy())
    low, middle, high = np.percentile(y[::2], [25, 50, 75])
    scaled = (y[1::2] - middle) / (high - low)
    on_own_scale = model.regressor_.log_predictive_density(X[1::2], np.arcsinh(scaled))
    log_slope = -np.log((high - low) * np.hypot(1, scaled))
    expected = np.mean(on_own_scale + log_slope)
    assert log_score(model, X[1::2], y[1::2]) == pytest.approx(expected, abs=1e-6)
    assert -np.inf < crps(model, X[1::2], y[1::2]) < 0
