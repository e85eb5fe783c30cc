"""Every public entry point gives the same answer for every kind of table."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    GPOrthantProbability,
    SkewNormalField,
    predict_grid,
    simultaneous_band,
)
from skmvn.metrics import crps, log_score
from skmvn.model_selection import (
    SpatialKFold,
    compare_models,
    guarantee_check,
    moment_check,
    semivariogram_check,
)
from skmvn.plot import ExcursionSetDisplay, FieldDisplay, PredictiveCalibrationDisplay
from tests.tables.survey import NAMED, PARAMS, UNNAMED, VECTORS, given, points, survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE, Y = survey(36)
# At 60 degrees north and with latitude first, a table that loses its names gives other answers.
TABLE = TABLE.assign(x=10 + 8 * TABLE.x, y=60 + 4 * TABLE.y)
TABLE = TABLE.rename(columns={"x": "longitude", "y": "latitude"})
TABLE = TABLE[["latitude", "longitude", "height", "soil"]]
KINDS = NAMED | UNNAMED | {"geopandas": lambda t: points(t, "longitude", "latitude", crs=4326)}


@pytest.fixture(autouse=True)
def _coarse_displays(monkeypatch):
    """Matplotlib takes seconds to fade a fine raster."""
    monkeypatch.setattr("skmvn.plot._map._RASTER_SIDE", 10)


class Call:
    """The arguments of one entry point, with every table in one kind."""

    def __init__(self, kind, has_covariates):
        frame = TABLE if has_covariates else TABLE.iloc[:, :2]
        self.covariates = ["height", "soil"] if has_covariates else None
        if kind in UNNAMED:
            frame = frame[["longitude", "latitude", *frame.columns[2:]]]
            self.covariates = self.covariates and [2, 3]
        self.convert, self.frame = KINDS.get(kind, lambda table: table), frame
        self.X = self.convert(frame)
        self.new = self.convert(frame.assign(latitude=frame.latitude + 0.1))
        # A GeoDataFrame's CRS sets the metric.
        self.metric = "euclidean" if kind == "geopandas" else "geographic"

    def field(self):
        return given(150, metric=self.metric, covariates=self.covariates)

    def fitted(self):
        return self.field().fit(self.X, Y)

    def excursion(self, **options):
        return ConservativeExcursionSet(self.field(), threshold=11, random_state=0, **options)


def field_methods(call):
    field, X = call.fitted(), call.new
    return [
        *field.predict(X, return_std=True),
        field.predict(X, return_cov=True)[1],
        field.predict_quantiles(X, [0.1]),
        field.predict_cdf(X, 11),
        field.log_predictive_density(X, Y),
        field.sample_y(X, 2, random_state=0),
        field.score(X, Y),
        field.leave_one_out(),
        field.coef_,
    ]


def other_fields(call):
    shared = {"nu": 1.5, "metric": call.metric, "covariates": call.covariates, "random_state": 0}
    knots = call.convert(call.frame.iloc[:5, :2])
    skewed = SkewNormalField(knots=knots, params={"skew": 1}, optimizer=None, **shared)
    fields = skewed, AutoField(params={"scale": PARAMS["scale"]}, optimizer=None, **shared)
    return [field.fit(call.X, Y).predict(call.new) for field in fields]


def excursion_set(call):
    model = call.excursion(domain=call.new).fit(call.X, Y)
    assert model.mask_.any()
    np.testing.assert_array_equal(model.predict(call.new), model.mask_)
    display = ExcursionSetDisplay.from_estimator(model)
    drawn = display.ax_.get_xlim()
    return [model.mask_, model.coverage(call.X), model.score(call.X, Y), drawn]


def orthant(call):
    model = GPOrthantProbability(call.field(), threshold=9, rtol=0.05, random_state=0)
    model.fit(call.X, Y)
    return [model.predict(call.new), model.probability(call.new).value, model.score(call.new, Y)]


def scorers(call):
    field = call.fitted()
    band = simultaneous_band(field, call.new, random_state=0)
    return [log_score(field, call.new, Y), crps(field, call.new, Y), *band]


def cross_validation(call):
    # A pipeline gets the user's own kind of table.
    piped = make_pipeline("passthrough", call.field())
    folds = SpatialKFold(3, metric=call.metric, covariates=call.covariates)
    scores = compare_models([call.field(), piped], call.X, Y, cv=folds).drop(columns="fit_time")
    return [*next(folds.split(call.X)), scores, guarantee_check(call.excursion(), call.X, Y, cv=2)]


def generator_checks(call):
    options = {"n_simulations": 8, "random_state": 0}
    curves = semivariogram_check(call.fitted(), call.X, Y, **options)
    return [curves.simulated, moment_check(call.fitted(), call.X, Y, **options)]


def displays(call):
    shown = FieldDisplay.from_estimator(call.fitted(), call.new)
    calibration = PredictiveCalibrationDisplay.from_estimator(call.fitted(), call.new, Y)
    return [shown.mean, shown.ax_[0].get_xlim(), calibration.observed]


def maps(call):
    default_set = call.excursion().fit(call.X, Y)
    shown = FieldDisplay(call.X, Y, Y, geographic=call.metric == "geographic", stations=call.X)
    return [
        predict_grid(call.fitted(), shape=(3, 4))["mean"],
        predict_grid(default_set)["coverage"],
        shown.plot().ax_[0].get_xlim(),
    ]


def other_libraries(call):
    """These know no geography, so here the order of the columns does not matter."""
    process = GaussianProcessRegressor(Matern(2.0), alpha=0.1, optimizer=None, normalize_y=True)
    events = [
        GPOrthantProbability(inner, threshold=11).fit(call.X, Y).predict(call.new)
        for inner in (process, make_pipeline(StandardScaler(), process))
    ]
    return [*events, compare_models([process], call.X, Y, cv=2).log_score]


WITH_COVARIATES = [field_methods, other_fields, excursion_set, orthant, scorers, cross_validation]
WITH_COVARIATES += [generator_checks, displays]
ENTRY_POINTS = [*WITH_COVARIATES, maps, other_libraries]


@cache
def expected(entry_point):
    return entry_point(Call("pandas", entry_point in WITH_COVARIATES))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("entry_point", ENTRY_POINTS, ids=lambda function: function.__name__)
def test_every_kind_of_table_gives_the_answer_of_pandas(entry_point, kind):
    found = entry_point(Call(kind, entry_point in WITH_COVARIATES))
    for own, reference in zip(found, expected(entry_point), strict=True):
        np.testing.assert_allclose(np.asarray(own, float), np.asarray(reference, float), 1e-7, 1e-9)


def test_the_answer_of_pandas_is_kriging_by_hand():
    east, north = np.radians(TABLE.longitude), np.radians(TABLE.latitude)
    space = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    cov = Matern(150, nu=1.5)(6371.0088 * space)
    by_hand = 10 + cov @ np.linalg.solve(cov + 0.05 * np.eye(36), Y - 10)
    call = Call("pandas", has_covariates=False)
    np.testing.assert_allclose(call.fitted().predict(call.X), by_hand)


@pytest.mark.parametrize("kind", VECTORS)
def test_every_kind_of_vector_serves_for_y_and_what_goes_with_it(kind):
    X, noise, censored = TABLE.iloc[:, :2], np.linspace(0, 0.2, 36), np.arange(36) % 9 == 0

    def answers(convert):
        own = {"noise": convert(noise), "censored": convert(censored)}
        field = given(150, metric="geographic").fit(X, convert(Y), **own)
        table = compare_models([field], X, convert(Y), cv=2, params=own)
        weighted = field.score(X, convert(Y), convert(noise))
        return [weighted, log_score(field, X, convert(Y), **own), table.log_score.item()]

    np.testing.assert_allclose(answers(VECTORS[kind]), answers(np.asarray))


@pytest.mark.parametrize("kind", ["pandas, labelled rows", "polars", "arrow"])
def test_columns_in_another_order_are_refused_by_every_scorer(kind):
    X = TABLE.iloc[:, :2]
    process = GaussianProcessRegressor(Matern(2.0), alpha=0.1, optimizer=None).fit(X, Y)
    reordered = NAMED[kind](TABLE[["longitude", "latitude"]])
    with_covariates = Call("pandas", has_covariates=True).fitted()
    for model, table in [(process, reordered), (with_covariates, NAMED[kind](TABLE.iloc[:, ::-1]))]:
        with pytest.raises(ValueError, match="same order"):
            log_score(model, table, Y)


@pytest.mark.parametrize(
    "convert", [lambda frame: frame.copy(), lambda frame: frame.to_numpy(copy=True)]
)
def test_a_step_that_works_in_place_changes_no_input(convert):
    def piped(copy):
        return make_pipeline(StandardScaler(copy=copy), given(1.0))

    def answers(copy):
        model = ConservativeExcursionSet(piped(copy), threshold=11, domain=domain, random_state=0)
        model.fit(X, y)
        pipeline = model.estimator_
        np.testing.assert_array_equal(model.domain_, original)
        grid = predict_grid(pipeline, shape=3)
        FieldDisplay.from_estimator(pipeline, X)
        simultaneous_band(pipeline, X, random_state=0)
        return [
            *model.coverage(X),
            *grid[grid["mean"].dims[0]].values,
            *grid["mean"].values.ravel(),
            log_score(pipeline, X, y),
            compare_models([piped(copy)], X, y, cv=2).rmse.item(),
            guarantee_check(model, X, y, cv=2)["size"].sum(),
        ]

    original = survey(36)[0][["x", "y"]]
    X, domain, y = convert(original), convert(original), copy.copy(Y)
    np.testing.assert_allclose(answers(copy=False), answers(copy=True))
    for now, before in [(X, original), (domain, original), (y, Y)]:
        np.testing.assert_array_equal(now, before)


def test_a_forest_is_compared_on_points_and_dates():
    days = pd.date_range("2020-01-01", periods=36, tz="Europe/Oslo")
    table = points(TABLE.iloc[:, :2], "longitude", "latitude", crs=4326).assign(day=days)
    plain = np.c_[TABLE.longitude, TABLE.latitude, np.arange(36)]
    forest = RandomForestRegressor(5, random_state=0)
    found, reference = (compare_models([forest], X, Y, cv=2).rmse.item() for X in (table, plain))
    assert found == pytest.approx(reference)
