"""Kernels as users write them: their columns, their fits and their errors."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.model_selection import GridSearchCV

from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    GaussianField,
    InputWarning,
    KernelCovariance,
    SkewNormalField,
    mvn_probability,
    predict_grid,
)
from skmvn.kernels import Matern, Periodic, Same
from tests.field.kernels import SPACE, TIME, XY, matern, readings, same
from tests.field.models import gaussian_data

pytestmark = pytest.mark.filterwarnings("error::skmvn.InputWarning")

TABLE = readings(14, 10)
FIXED = {"params": {"location": 0.0, "nugget": 0.1}, "optimizer": None}
PLAIN = ["x", "y", "day", "station"]


def true_covariance(table):
    space, time = matern(table, table, XY, 9, 1.5), matern(table, table, ["day"], 5, 0.5)
    return 4 * space * time + same(table, table, "station") + 0.1 * np.eye(len(table))


def draw(table, seed=0):
    normals = np.random.default_rng(seed).standard_normal(len(table))
    return np.linalg.cholesky(true_covariance(table)) @ normals


Y = draw(TABLE)
TRUTH = SPACE * TIME + Same("station", scale=1)


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_a_fit_is_likelier_than_the_truth_and_its_kernel_can_be_passed_back(approximation):
    kernel = Matern(XY, nu=1.5) * Matern("day", nu=0.5) + Same("station")
    field = GaussianField(kernel=kernel, approximation=approximation, random_state=0).fit(TABLE, Y)
    truth = clone(field).set_params(kernel=TRUTH, **FIXED).fit(TABLE, Y)
    # Six parameters gain half a chi-squared of six degrees of freedom.
    assert 0 < field.log_likelihood_ - truth.log_likelihood_ < 11
    assert set(field.params_) == {"location", "nugget"} and kernel.k2.scale is None
    assert field.aic() == pytest.approx(12 - 2 * field.log_likelihood_)
    assert "same3.scale" in field.summary() and field.kernel_.k1.k2.scale == 1
    again = clone(field).set_params(kernel=field.kernel_, params=field.params_, optimizer=None)
    np.testing.assert_allclose(again.fit(TABLE, Y).predict(TABLE), field.predict(TABLE), 1e-8)


@pytest.mark.parametrize("anisotropy", [None, "axes", "rotated"])
def test_the_default_kernel_is_one_matern(anisotropy):
    X, y = gaussian_data(60)
    plain = GaussianField(anisotropy=anisotropy, random_state=0).fit(X, y)
    written = GaussianField(kernel=Matern(anisotropy=anisotropy), random_state=0).fit(X, y)
    np.testing.assert_allclose(written.predict(X + 0.01), plain.predict(X + 0.01), atol=2e-3)
    rest = {name: plain.params_[name] for name in ("location", "nugget")}
    given = GaussianField(kernel=plain.kernel_, params=rest, optimizer=None).fit(X, y)
    assert given.log_likelihood_ == pytest.approx(plain.log_likelihood_)


def test_two_scales_are_told_apart_and_cover():
    rng = np.random.default_rng(0)
    X = rng.random((900, 2))
    cov = sk.Matern(0.5, nu=1.5)(X) + 0.25 * sk.Matern(0.04, nu=1.5)(X) + 0.01 * np.eye(900)
    y = np.linalg.cholesky(cov) @ rng.standard_normal(900)
    field = GaussianField(kernel=Matern(nu=1.5) + Matern(nu=1.5), random_state=0)
    short, long = sorted(k.length_scale for k in vars(field.fit(X[:400], y[:400]).kernel_).values())
    truth = Matern(nu=1.5, length_scale=0.5, scale=1) + Matern(nu=1.5, length_scale=0.04, scale=0.5)
    params = {"location": 0, "nugget": 0.01}
    true = GaussianField(kernel=truth, params=params, optimizer=None).fit(X[:400], y[:400])
    assert 0.025 < short < 0.06 < long and field.log_likelihood_ > true.log_likelihood_
    low, high = field.predict_quantiles(X[400:], [0.05, 0.95]).T
    assert np.mean((low < y[400:]) & (y[400:] < high)) == pytest.approx(0.9, abs=4 * 0.3 / 500**0.5)


@pytest.mark.filterwarnings("ignore:The fit ended on a bound")
@pytest.mark.parametrize("cls", [AutoField, SkewNormalField])
def test_the_other_fields_predict_about_as_the_truth_does(cls):
    is_new = np.arange(len(TABLE)) % 4 == 1
    kernel = Matern(XY, nu=1.5) * Matern("day", nu=0.5) + Same("station")
    errors = []
    for field in (cls(kernel=kernel, random_state=0), GaussianField(kernel=TRUTH, **FIXED)):
        field.fit(TABLE[~is_new], Y[~is_new])
        errors.append(np.std(field.predict(TABLE[is_new]) - Y[is_new]))
    assert errors[0] < 1.1 * errors[1]


def test_scikit_learns_kernel_gives_scikit_learns_fit():
    X, y = gaussian_data(60)
    kernel = sk.ConstantKernel() * sk.RBF([30, 30]) + sk.WhiteKernel(0.1)
    theirs = GaussianProcessRegressor(kernel, alpha=0).fit(100 * X, y)
    no_mean = {"params": {"location": 0}, "bounds": {"location": "fixed"}}
    ours = GaussianField(kernel=kernel, random_state=0, **no_mean).fit(100 * X, y)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.01)
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.k1.theta, atol=0.05)
    assert ours.params_["nugget"] == pytest.approx(theirs.kernel_.k2.noise_level, rel=0.05)


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(nu=1.5, length_scale=9, scale=2) * TIME + Same("station", scale=1),
        clone(TRUTH).set_params(k1__k1__columns=[1, 0], k2__columns=-1),
        clone(TRUTH).set_params(k2__columns=XY),
    ],
)
def test_columns_go_by_default_by_position_or_by_name(kernel):
    expected = GaussianField(kernel=TRUTH, **FIXED).fit(TABLE, Y).log_likelihood_
    found = GaussianField(kernel=kernel, **FIXED).fit(TABLE[PLAIN], Y).log_likelihood_
    assert found == pytest.approx(expected)


def test_dates_count_days_and_any_number_may_name_a_station():
    dates = pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(TABLE.day, "D")
    table = TABLE.assign(
        day=dates, station=np.where(TABLE.station == "s3", 9999, TABLE.index // 10)
    )
    field, plain = (GaussianField(kernel=TRUTH, **FIXED).fit(X, Y) for X in (table, TABLE))
    found = field.predict(table.assign(station=10**6), return_std=True)
    np.testing.assert_allclose(found, plain.predict(TABLE.assign(station="new"), return_std=True))


@pytest.mark.parametrize("columns", [["lon", "lat"], ["lat", "lon"], None])
def test_longitude_and_latitude_follow_the_metric(columns):
    table = pd.DataFrame({"day": TABLE.day, "lat": 50 + TABLE.y, "lon": TABLE.x})
    east, north = np.radians([table.lon, table.lat])
    space = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    kernel = Matern(columns, nu=1.5, length_scale=500, scale=2) * TIME
    field = GaussianField(kernel=kernel, metric="geographic", **FIXED).fit(table, Y)
    cov = 4 * sk.Matern(500, nu=1.5)(6371.0088 * space) * matern(table, table, ["day"], 5, 0.5)
    np.testing.assert_allclose(
        field.predict(table), cov @ np.linalg.solve(cov + 0.1 * np.eye(140), Y)
    )


def test_maps_sets_and_searches_take_a_kernel():
    field = GaussianField(kernel=TRUTH, **FIXED)
    search = GridSearchCV(field, {"kernel__k1__k1__length_scale": [0.01, 9]}, cv=2)
    order = np.random.default_rng(0).permutation(len(Y))
    assert search.fit(TABLE[PLAIN].iloc[order], Y[order]).best_index_ == 1
    like = xr.Dataset(
        {"station": "new"}, {"day": [3.0, 4.0], "y": [5.0, 9.0], "x": [2.0, 4.0, 8.0]}
    )
    grid = predict_grid(search, like=like)
    cell = pd.DataFrame([[8.0, 5.0, 4.0, "new"]], columns=PLAIN)
    assert grid["mean"].dims == ("day", "y", "x")
    assert grid["mean"][1, 0, 2] == pytest.approx(search.predict(cell)[0])
    found = ConservativeExcursionSet(field, random_state=0).fit(TABLE, Y)
    assert found.mask_.sum() > 10 and Y[found.mask_].min() > 0


def test_a_kernel_covariance_has_the_probability_of_its_matrix():
    matrix = true_covariance(TABLE) - 0.1 * np.eye(len(TABLE))
    ours, plain = (
        mvn_probability(cov, upper=5, random_state=0)
        for cov in (KernelCovariance(TRUTH, TABLE), matrix)
    )
    assert abs(ours.log_value - plain.log_value) < 4 * np.hypot(ours.rel_error, plain.rel_error)
    with pytest.raises(ValueError, match=r"lacks \['length_scale', 'nu'\]"):
        KernelCovariance(Matern(XY), TABLE)


def test_a_pickle_names_only_public_paths():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            assert module in ("skmvn", "skmvn.kernels") or module.startswith("numpy")
            return super().find_class(module, name)

    field = GaussianField(kernel=TRUTH + Periodic("day", 7), **FIXED).fit(TABLE, Y)
    opened = Watching(io.BytesIO(pickle.dumps(field))).load()
    assert opened.kernel_ == field.kernel_ != TRUTH


@pytest.mark.parametrize(
    "options, message",
    [
        ({"kernel": "matern"}, "kernel must come from skmvn.kernels"),
        ({"kernel": SPACE, "nu": 1.5}, r"nu=1.5 belongs to the default kernel.*Matern\(nu=1.5\)"),
        ({"kernel": SPACE, "anisotropy": "axes"}, "anisotropy='axes' belongs"),
        ({"kernel": SPACE, "params": {"scale": 1}}, "keys among.*'location', 'nugget'"),
        ({"kernel": Matern("depth")}, r"Matern\('depth'\) holds 'depth', but X has the columns"),
        ({"kernel": Matern([])}, "has no columns"),
        ({"kernel": Matern("station")}, "holds text"),
        ({"kernel": Matern(XY, scale=-1)}, r"scale=-1\), scale must be a finite number"),
        ({"kernel": Matern(XY, length_scale=[1, 2, 3])}, "length_scale must be.*or 2 of them"),
        ({"kernel": Matern(XY, length_scale=[1, 2], ratio=2)}, "both 'axes'.*and 'rotated'"),
        ({"kernel": Matern(XY, nu=0)}, "nu must be"),
        ({"kernel": Periodic("day", 0)}, "period must be"),
        ({"kernel": Periodic(XY, 1)}, "takes one column"),
        ({"kernel": (sk.RBF() * SPACE) ** 2}, "to a power"),
        ({"kernel": Matern([1, 0]), "metric": "geographic"}, "reverse of their order"),
        ({"kernel": sk.RBF([1, 1]) * TIME + Same(3), "metric": "geographic"}, "Give one length"),
        ({"kernel": sk.WhiteKernel()}, "is only noise"),
        ({"kernel": SPACE * sk.WhiteKernel() + Same("station")}, "white noise within"),
        ({"kernel": SPACE + sk.WhiteKernel(), "params": {"nugget": 1}}, "Keep one"),
        ({"kernel": SPACE + Matern([*XY, "day"]), "metric": "geographic"}, "Multiply a kernel"),
    ],
)
def test_a_bad_kernel_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        GaussianField(**options).fit(TABLE[PLAIN], Y)


@pytest.mark.parametrize("kernel", [None, Matern(nu=1.5)])
def test_a_fitted_kernel_remembers_its_metric_and_its_columns(kernel):
    table = pd.DataFrame({"lat": 50 + TABLE.y, "height": TABLE.height, "lon": TABLE.x})
    options = {"metric": "geographic", "covariates": ["height"], "optimizer": None}
    fitted = GaussianField(kernel=kernel, **options).fit(table, Y).kernel_
    east, north = np.radians([table.lon, table.lat])
    space = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    expected = fitted.scale**2 * sk.Matern(fitted.length_scale, nu=fitted.nu)(6371.0088 * space)
    found = KernelCovariance(fitted + sk.WhiteKernel(0.5), table).toarray()
    np.testing.assert_allclose(found, expected + 0.5 * np.eye(len(table)), atol=1e-9)
    assert GaussianField(kernel=fitted, optimizer=None).fit(table, Y).metric_ == "geographic"


@pytest.mark.parametrize("ids", [2**60 + np.arange(3), ["a", "b", "c"]])
def test_labels_stay_apart_however_large(ids):
    found = KernelCovariance(Same("id"), pd.DataFrame({"id": ids})).toarray()
    np.testing.assert_array_equal(found, np.eye(3))


@pytest.mark.parametrize(
    "known, new",
    [(["1", "2"], [1, 2]), ([0.1, 0.2], np.float32([0.1, 0.2])), (["a", "b"], ["A", "b"])],
)
def test_a_new_label_that_looks_like_a_known_one_warns(known, new):
    field = GaussianField(kernel=TRUTH, **FIXED).fit(TABLE.assign(station=np.resize(known, 140)), Y)
    with pytest.warns(InputWarning, match="'station' of X, row 0 is .* taken as a new value"):
        field.predict(TABLE[:2].assign(station=new))


def test_a_white_kernel_keeps_its_bounds():
    kernel = SPACE * TIME + sk.WhiteKernel(50.0, (40, 60))
    with pytest.warns(ConvergenceWarning, match="nugget=40"):
        GaussianField(kernel=kernel, random_state=0).fit(TABLE, Y)
