"""The keywords that add terms to the covariance, and AutoField's choice among them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from skmvn import AutoField, GaussianField, SkewNormalField, predict_grid
from skmvn.datasets import load_wind
from skmvn.kernels import Matern
from tests.field.kernels import XY, matern, readings, same
from tests.field.models import GAUSSIAN, covariance, gaussian_data

TABLE = readings(12, 10).drop(columns="height")
PARAMS = {"location": 1.0, "scale": 2.0, "length_scale": 9.0, "nugget": 0.1}
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


def draw(cov, seed=0):
    return np.linalg.cholesky(cov) @ np.random.default_rng(seed).standard_normal(len(cov))


def rmse(field, X, y):
    return np.sqrt(np.mean((field.predict(X) - y) ** 2))


def n_terms(field):
    return repr(field.kernel_).count("+") + 1


def test_time_is_the_sum_of_five_terms_whose_first_is_in_params():
    X, y = (
        TABLE[[*XY, "day"]],
        draw(matern(TABLE, TABLE, [*XY, "day"], 12, 1.5) + 0.1 * np.eye(120)),
    )
    field = GaussianField(time="day", nu=1.5, random_state=0).fit(X, y)
    space, both, time, station, drift = field.kernel_._operands()

    def term(kernel):
        columns = np.ravel(kernel.columns).tolist()
        return kernel.scale**2 * matern(X, X, columns, kernel.length_scale, kernel.nu)

    cov = term(space) + term(both.k1) * term(both.k2) + term(time)
    cov += same(X, X, *XY) * (station.scale**2 + drift.k1.scale**2 * term(drift.k2))
    cov += field.params_["nugget"] * np.eye(120)
    expected = multivariate_normal(np.full(120, field.params_["location"]), cov).logpdf(y)
    assert field.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    assert list(field.params_) == list(PARAMS) and field.params_["scale"] == space.scale
    assert "Shares of the variance" in field.summary()


def test_auto_field_takes_dates_as_time_and_maps_each_date():
    xarray = pytest.importorskip("xarray")
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE.day, "D")
    X, y = TABLE[XY].assign(date=dates), np.sin(TABLE.x / 9 + TABLE.day / 9).to_numpy()
    field = AutoField(nu=1.5, random_state=0).fit(X, y)
    assert "Matern('date'" in repr(field.kernel_)
    assert (
        AutoField(nu=1.5, params=field.params_, optimizer=None).fit(X, y).params_ == field.params_
    )
    with pytest.raises(ValueError, match="fill_gaps=True.*cannot go with"):
        AutoField(fill_gaps=True).fit(X, y)
    like = xarray.Dataset(
        coords={"date": dates[:2].to_numpy(), "y": [5.0, 9.0], "x": [8.0, 14, 20]}
    )
    grid = predict_grid(pickle.loads(pickle.dumps(field)), like=like)["mean"]
    assert grid.dims == ("date", "y", "x")
    np.testing.assert_allclose(grid[1, 1], np.sin(like.x / 9 + 3 / 9), atol=0.1)


def test_a_random_effect_is_found_and_a_new_label_has_its_variance():
    X, z = gaussian_data(240)
    labels, effects = np.arange(240) % 30, 2 * np.random.default_rng(1).standard_normal(30)
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "lab": [f"l{k}" for k in labels]})
    field = GaussianField(random_effects=["lab"], nu=1.5, random_state=0)
    scale = field.fit(table, z + effects[labels]).kernel_.k2.scale
    assert scale == pytest.approx(effects.std(), rel=0.1)
    std = field.predict(table[:1].assign(lab="new"), return_std=True)[1][0]
    assert scale < std < np.hypot(scale, 0.8)


def test_replicates_are_independent_fields_under_shared_parameters():
    X = TABLE[[*XY, "day"]]
    cov = 4 * matern(X, X, XY, 9, 1.5) * same(X, X, "day") + 0.1 * np.eye(120)
    y = 1 + draw(cov)
    field = GaussianField(replicates="day", nu=1.5, params=PARAMS, optimizer=None).fit(X, y)
    assert field.log_likelihood_ == pytest.approx(multivariate_normal(np.ones(120), cov).logpdf(y))
    mean, std = field.predict(X[:1].assign(day=-5.0), return_std=True)
    assert (mean[0], std[0] ** 2) == pytest.approx((1.0, 4.1))


def bent(effect, size=500):
    X, z = gaussian_data(size)
    height = np.random.default_rng(1).random(size)
    return np.c_[X, height], 0.5 * z + effect(height)


def test_a_covariate_bends_only_if_the_data_say_so_and_coef_is_its_average_slope():
    X, y = bent(lambda h: 8 * h**3 + np.sin(9 * h))
    options = {"covariates": [2], "warp": None, "random_state": 0}
    field = AutoField(**options).fit(X[:150], y[:150])
    linear = AutoField(smooth_covariates=False, **options).fit(X[:150], y[:150])
    assert rmse(field, X[150:], y[150:]) < 0.5 * rmse(linear, X[150:], y[150:])
    slope = np.mean(24 * X[:150, 2] ** 2 + 9 * np.cos(9 * X[:150, 2]))
    assert field.coef_["x2"] == pytest.approx(slope, rel=0.1)
    assert list(field.params_) == list(linear.params_)
    assert n_terms(clone(field).set_params(params=field.params_).fit(X[:150], y[:150])) == 1
    assert n_terms(field.fit(*bent(lambda h: 3 * h, 150))) == 1


def test_a_skewed_covariate_is_tamed_so_that_a_far_value_does_no_harm():
    X, z = gaussian_data(150)
    size = np.random.default_rng(1).lognormal(0, 1.5, 150)
    field = GaussianField(covariates=[2], smooth_covariates=True, nu=1.5, random_state=0)
    field.fit(np.c_[X, size], z + 2 * np.log1p(size))
    far = 8 * size.max()
    assert field.predict([[*X[0], far]])[0] == pytest.approx(z[0] + 2 * np.log1p(far), abs=3)


def test_a_second_scale_is_chosen_where_there_is_one():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(400), rng.integers(5, size=400) / 4]
    fine = {"scale": 0.3, "length_scale": 0.01, "nugget": 1e-3}
    y = draw(covariance(X, params=GAUSSIAN | {"nugget": 0}) + covariance(X, params=fine))
    field = AutoField(anisotropy=None, random_state=0).fit(X, y)
    assert field.kernel_.k2.length_scale == pytest.approx(0.01, rel=0.5)
    assert n_terms(field.fit(*gaussian_data(200))) == 1


def test_terms_are_compared_on_the_same_rows_of_a_large_table():
    X, y = bent(lambda h: 0.4 * np.sin(9 * h), 1000)
    options = {"covariates": [2], "nu": 1.5, "anisotropy": None, "n_scales": 1, "random_state": 0}
    field = AutoField(n_members=1, local_scale=False, **options)
    assert n_terms(field.fit(X, y)) == 2
    assert n_terms(field.fit(*bent(lambda h: h, 1000))) == 1


def test_a_mean_estimator_adds_what_it_learns():
    X, y = bent(lambda h: 4.0 * (h % 0.4 < 0.2), 600)
    plain = GaussianField(covariates=[2], nu=1.5, warp="boxcox", random_state=0)
    trees = HistGradientBoostingRegressor(max_iter=30, min_samples_leaf=5)
    field = clone(plain).set_params(mean_estimator=trees).fit(X[:300], y[:300])
    field = pickle.loads(pickle.dumps(field))
    assert rmse(field, X[300:], y[300:]) < 0.4 * rmse(plain.fit(X[:300], y[:300]), X[300:], y[300:])
    assert field.coef_.index.tolist() == ["x2", "mean_estimator"] and field.n_features_in_ == 3


def test_repeated_readings_do_not_leak_into_the_mean_estimator():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((80, 2)), 3, axis=0)
    y = np.repeat(rng.standard_normal(80), 3) + 0.1 * rng.standard_normal(240)
    field = GaussianField(mean_estimator=KNeighborsRegressor(1), nu=0.5, random_state=0)
    assert abs(field.fit(X, y).coef_["mean_estimator"]) < 0.5


@pytest.mark.parametrize(
    "field, message",
    [
        (AutoField(time="when"), "time holds 'when', but X has the columns"),
        (AutoField(time="flat"), "time='flat' is 1.0 in every row"),
        (AutoField(time=["day", "x"]), "time must name one column"),
        (AutoField(random_effects="row"), "'row'.*cannot be told from the nugget"),
        (AutoField(random_effects="flat"), "'flat'.*is a constant"),
        (AutoField(random_effects="day", time="day"), "'day' of X is named twice"),
        (AutoField(mean_estimator=LogisticRegression()), "mean_estimator must be.*regressor"),
        (AutoField(mean_estimator="forest"), "mean_estimator must be.*regressor"),
        (AutoField(n_scales=3), "n_scales must be 1, 2 or 'auto'"),
        (AutoField(smooth_covariates=True), "needs covariates"),
        (AutoField(time="day", kernel=Matern()), "time='day' adds to the default kernel"),
        (AutoField(n_scales=2, fill_gaps=True), "fill_gaps=True.*cannot go with"),
        (AutoField(robust=True, optimizer=None), "robust=True.*optimizer=None"),
    ],
)
def test_bad_options_are_named(field, message):
    X = TABLE[[*XY, "day"]].assign(flat=1.0, row=np.arange(120) ** 2)
    with pytest.raises(ValueError, match=message):
        field.fit(X, np.sin(TABLE.x))


@pytest.mark.parametrize(
    "cls, approximation", [(GaussianField, "vecchia"), (SkewNormalField, "dense")]
)
def test_the_terms_go_with_a_warp_censoring_and_members(cls, approximation):
    X = readings(10, 8)
    truth = np.exp(np.sin(X.x / 9 + X.day / 12) + X.height**2).to_numpy()
    X["station"] = np.arange(80) % 7
    terms = {"time": "day", "random_effects": "station", "smooth_covariates": True, "n_scales": 2}
    options = {"warp": "log", "floor": 0.7, "n_members": 2, "local_scale": True, "nu": 1.5}
    field = cls(covariates="height", approximation=approximation, n_neighbors=12, random_state=0)
    y = truth * np.exp(0.05 * np.random.default_rng(0).standard_normal(80))
    field.set_params(**terms, **options).fit(X, y)
    assert n_terms(field) == 8
    left_out = field.leave_one_out()["mean"]
    assert np.median(np.abs(np.log(left_out / np.maximum(truth, 0.7)))) < 0.1


def test_a_slight_gain_on_real_data_is_no_second_scale():
    X, y = load_wind(return_X_y=True)
    rows = np.random.default_rng(1).permutation(len(y))[:400]
    field = AutoField(metric="geographic", n_members=2, local_scale=False, random_state=0)
    assert n_terms(field.fit(X[rows], y[rows])) == 1
