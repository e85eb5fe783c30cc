"""Masks, text and dates."""

import pickle
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skmvn import ConservativeExcursionSet, GaussianField, InputWarning, predict_grid
from skmvn.metrics import log_score
from skmvn.model_selection import SpatialKFold, compare_models, guarantee_check
from tests.tables.survey import NAMED, given, points, survey

pytestmark = pytest.mark.filterwarnings("error::skmvn.InputWarning")

TABLE, Y = survey()
X = TABLE[["x", "y"]].to_numpy()
DAYS = pd.date_range("2021-03-01", periods=60, freq="30h")


def masked(values, row):
    out = np.ma.array(values, copy=True)
    out[row] = np.ma.masked
    return out


@pytest.mark.parametrize(
    "call, argument",
    [
        (lambda: given().fit(X, masked(Y, 7)), "y"),
        (lambda: given().fit(masked(X, 7), Y), "X"),
        (lambda: given().fit(list(masked(X, 7)), Y), "X"),
        (lambda: given().fit(masked((99 * X).astype(int), 7), Y), "X"),
        (lambda: given().fit(X, Y, noise=masked(Y, 7)), "noise"),
        (lambda: given().fit(X, Y).predict(masked(X, 7)), "X"),
        (lambda: given().fit(X, Y).score(X, masked(Y, 7)), "y"),
        (lambda: given(covariates=[2, 3]).fit(masked(TABLE.to_numpy(), (7, 3)), Y), "X"),
        (lambda: given().fit(X, pl.Series(Y).scatter(7, None)), "y"),
        (lambda: ConservativeExcursionSet().fit(X, masked(Y, 7)), "y"),
        (lambda: ConservativeExcursionSet(domain=masked(X, 7)).fit(X, Y), "domain"),
        (lambda: compare_models([given()], X, masked(Y, 7)), "y"),
        (lambda: next(SpatialKFold().split(masked(X, 7))), "X"),
    ],
)
def test_a_masked_entry_is_an_error_that_names_its_row(call, argument):
    with pytest.raises(ValueError, match=f"{argument} contains NaN, or a .*masked value, in row 7"):
        call()


def test_a_mask_is_not_lost_on_its_way_through_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), given())
    with pytest.raises(ValueError, match="NaN"):
        compare_models([pipeline], masked(X, 7), Y)
    with pytest.raises(ValueError, match="NaN"):
        log_score(pipeline.fit(X, Y), masked(X, 7), Y)
    with pytest.raises(ValueError, match="censored holds .* in row 7"):
        given().fit(X, Y, censored=masked(np.zeros(60, dtype=bool), 7))


def as_text(values, row, cell):
    cells = [f"{value:.1f}" for value in values]
    cells[row] = cell
    return cells


TEXTS = [
    ("6,5", "decimal=','"),
    (" 6.5 ", "to_numeric"),
    ("<0.5", "censored"),
    ("> 100", "censored"),
    ("n.d.", "missing value"),
]


@pytest.mark.parametrize("cell, remedy", TEXTS)
def test_text_where_numbers_are_needed_quotes_the_cell_at_fault(cell, remedy):
    with pytest.raises(ValueError, match=f"y holds text, such as '{cell}' in row 9.*{remedy}"):
        given().fit(X, as_text(Y, 9, cell))
    table = pl.DataFrame({"x": X[:, 0], "y": as_text(X[:, 1], 9, cell)})
    with pytest.raises(ValueError, match=f"'{cell}' in column 'y' of X, row 9.*{remedy}"):
        given().fit(table, Y)


@pytest.mark.parametrize("cell, remedy", TEXTS)
def test_a_covariate_of_numbers_read_as_text_is_named(cell, remedy):
    table = TABLE.assign(height=as_text(TABLE.height, 9, cell))
    with pytest.warns(InputWarning, match=f"'height' of X is text.*'{cell}' in row 9.*{remedy}"):
        given(covariates=["height", "soil"]).fit(table, Y)


@pytest.mark.parametrize(
    "labels",
    [
        ["1", "2", "3"],
        ["1", "2", "3", "none"],
        [f"{k:03}" for k in range(12)],
        pd.Categorical(["0.5", "1.5"]),
    ],
)
def test_classes_that_are_named_by_numbers_are_no_mistake(labels):
    table = TABLE.assign(soil=pd.Series(labels).take(np.arange(60) % len(labels)).array)
    assert len(given(covariates=["height", "soil"]).fit(table, Y).coef_) == len(labels)


@pytest.mark.parametrize("kind", ["pandas, labelled rows", "polars", "arrow"])
def test_declared_categories_keep_their_order(kind):
    table = TABLE.astype({"soil": pd.CategoricalDtype(["sand", "peat", "clay", "loam"], True)})
    X = NAMED[kind](table)
    if kind == "polars":
        X = X.with_columns(pl.col("soil").cast(pl.String).cast(pl.Enum(table.soil.cat.categories)))
    field = given(covariates=["soil", "height"]).fit(X, Y)
    assert list(field.coef_.index) == ["soil_clay", "soil_loam", "height"]
    np.testing.assert_allclose(field.predict(X), field.predict(TABLE))


def test_categories_that_are_numbers_are_matched_by_value():
    codes = np.arange(60) % 3
    field = given(covariates=["soil"]).fit(TABLE[["x", "y"]].assign(soil=pd.Categorical(codes)), Y)
    by_text = given(covariates=["soil"]).fit(TABLE[["x", "y", "soil"]], Y)
    found = field.predict(TABLE[["x", "y"]].assign(soil=codes.astype(float)))
    np.testing.assert_allclose(found, by_text.predict(TABLE[["x", "y", "soil"]]))


DATES = {
    "ns": lambda days: days.as_unit("ns"),
    "s": lambda days: days.as_unit("s"),
    "objects": lambda days: pd.Series(days.to_pydatetime(), dtype=object),
}


@pytest.mark.parametrize("fit_unit", ["ns", "us"])
@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize("is_alone", [True, False])
def test_dates_mean_the_same_in_any_resolution(fit_unit, kind, is_alone):
    others = TABLE[[] if is_alone else ["x", "y"]]
    field = GaussianField(nu=1.5, anisotropy=None if is_alone else "axes", optimizer=None)
    counted = field.fit(others.assign(day=np.arange(60) * 1.25), Y).predict(
        others.assign(day=np.arange(60) * 1.25 + 0.5)
    )
    field.fit(others.assign(day=DAYS.as_unit(fit_unit)), Y)
    new = others.assign(day=DATES[kind](DAYS + pd.Timedelta(hours=12)))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(field)).predict(new), counted, 1e-8)


@pytest.mark.parametrize("kind", ["pandas, labelled rows", "pandas, arrow", "polars", "arrow"])
def test_an_instant_is_the_same_in_any_time_zone(kind):
    table = TABLE[["x", "y"]].assign(day=DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    field = given(covariates=["day"]).fit(NAMED[kind](table), Y + np.arange(60) * 1.25 * 4)
    elsewhere = table.assign(day=table.day.dt.tz_convert("America/Denver"))
    np.testing.assert_allclose(field.predict(NAMED[kind](elsewhere)), field.predict(table))
    assert field.coef_["day"] == pytest.approx(4, abs=0.02)
    with pytest.warns(InputWarning, match="'day' of X.*no time zone"):
        as_utc = field.predict(table.assign(day=DAYS))
    np.testing.assert_allclose(as_utc, field.predict(table))


@pytest.mark.parametrize(
    "days",
    [
        pl.Series(pd.date_range("2021-03-01", periods=60).date),
        pl.Series(np.arange(60).astype("m8[D]").astype("m8[ms]")),
    ],
)
def test_plain_dates_and_durations_count_days(days):
    table = pl.from_pandas(TABLE[["x", "y"]])
    found = given(covariates=["day"]).fit(table.with_columns(day=days), Y).coef_
    counted = given(covariates=["day"]).fit(table.with_columns(day=np.arange(60)), Y).coef_
    np.testing.assert_allclose(found, counted)


def test_dates_alone_keep_their_own_unit_for_the_length_scale():
    days = DAYS.as_unit("ms").to_numpy()[:, None]
    found = given(5 * 86_400e3).fit(days, Y).predict(days.astype("M8[us]"))
    counted = np.arange(60)[:, None] * 1.25
    np.testing.assert_allclose(found, given(5).fit(counted, Y).predict(counted))


def test_a_missing_date_is_an_error():
    table = TABLE[["x", "y"]].assign(day=DAYS.where(np.arange(60) != 7))
    with pytest.raises(ValueError, match="'day' of X contains NaN.*row 7"):
        given(covariates=["day"]).fit(table, Y)


def in_days(table):
    return table.assign(day=(table.day - pd.Timestamp("1970")) / pd.Timedelta(days=1))


PROCESS = GaussianProcessRegressor(Matern([0.3, 20]), alpha=0.1, optimizer=None, normalize_y=True)


@pytest.mark.parametrize(
    "inner",
    [
        GaussianField(nu=1.5, anisotropy="axes", optimizer=None),
        PROCESS,
        make_pipeline(FunctionTransformer(in_days), PROCESS),
    ],
)
def test_sets_and_maps_take_dates_and_give_them_back(inner):
    table = TABLE[["x"]].assign(day=DAYS.as_unit("ns"))
    model = ConservativeExcursionSet(inner, threshold=10, random_state=0).fit(table, Y)
    plain = inner[-1] if hasattr(inner, "steps") else inner
    counted = ConservativeExcursionSet(plain, threshold=10, random_state=0).fit(in_days(table), Y)
    assert model.domain_.day.min() == DAYS[0] and model.mask_.any()
    np.testing.assert_allclose(model.coverage_, counted.coverage_, atol=1e-7)
    np.testing.assert_array_equal(model.predict(model.domain_), model.mask_)
    grid = predict_grid(model)
    assert grid.day.values[-1] == DAYS[-1] and grid.guarantee.startswith("all")
    like = xr.Dataset(coords={"x": [0.2, 0.4], "day": DAYS[:3].as_unit("s")})
    cells = like.to_dataframe(["day", "x"]).reset_index()[["x", "day"]]
    np.testing.assert_allclose(
        predict_grid(model, like=like).coverage.values.ravel(), model.coverage(cells)
    )


def test_a_raster_is_no_table():
    raster = xr.Dataset({"height": (("y", "x"), np.ones((2, 2)))})
    with pytest.raises(ValueError, match="one dimension.*predict_grid"):
        given().fit(X, Y).predict(raster)


@pytest.mark.parametrize("kind", ["pandas, labelled rows", "polars", "arrow"])
@pytest.mark.parametrize("dtype", ["category", "str"])
def test_a_missing_label_is_an_error(kind, dtype):
    table = TABLE.assign(soil=TABLE.soil.astype(dtype).where(TABLE.index != 7))
    with pytest.raises(ValueError, match="'soil' of X contains NaN.*row s?7"):
        given(covariates=["height", "soil"]).fit(NAMED[kind](table), Y)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y-%m-%d %H:%M"])
def test_dates_that_were_read_as_text_are_named(form):
    table = TABLE[["x", "y"]].assign(day=DAYS[np.arange(60) % 5].strftime(form))
    with pytest.raises(ValueError, match="column 'day' of X.*to_datetime"):
        given().fit(table, Y)
    with pytest.warns(InputWarning, match="'day' of X is text.*to_datetime"):
        given(covariates=["day"]).fit(table, Y)


@pytest.mark.parametrize("unit", ["Y", "M", "W"])
def test_dates_alone_may_count_years_months_or_weeks(unit):
    counts = np.arange(60)[:, None]
    dates, field = counts.astype(f"M8[{unit}]"), given(3).fit(counts, Y)
    expected = field.predict(counts)
    np.testing.assert_array_equal(field.predict(dates), expected)
    np.testing.assert_allclose(given(3).fit(dates, Y).predict(dates.astype("M8[s]")), expected)


def test_a_day_within_a_month_is_a_share_of_it():
    months = given(3).fit(np.arange(60).astype("M8[M]")[:, None], Y)
    assert months.predict(np.array([["1970-02-15"]], "M8[D]")) == months.predict([[1.5]])


@pytest.mark.parametrize("days", [DAYS.tz_localize("Asia/Tokyo"), DAYS - DAYS[0]])
def test_a_map_has_an_axis_of_dates_or_of_durations(days):
    field = given(anisotropy="axes").fit(TABLE[["x"]].assign(day=days), Y)
    grid = predict_grid(field, region=(0, 1, days[2], days[4]), shape=(3, 2))
    np.testing.assert_array_equal(grid.day, days[2:5].to_numpy(dtype=grid.day.dtype))
    cell = pd.DataFrame({"x": [1.0], "day": days[3:4]})
    assert grid["mean"][1, 1] == pytest.approx(field.predict(cell)[0])


def test_times_along_a_datasets_dimension_are_a_column():
    series = xr.Dataset({"height": ("day", TABLE.height)}, {"day": DAYS})
    found = given(5, covariates=["height"]).fit(series, Y).predict(series)
    table = TABLE[["height"]].assign(day=DAYS)
    np.testing.assert_array_equal(
        found, given(5, covariates=["height"]).fit(table, Y).predict(table)
    )


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("labels", [{}, {"feature": ["a", "b"]}])
def test_a_data_array_without_the_feature_names_goes_by_position(labels):
    array = xr.DataArray(X, labels, ("site", "feature"))
    model = ConservativeExcursionSet(given(), domain=array, random_state=0).fit(
        TABLE[["x", "y"]], Y
    )
    np.testing.assert_array_equal(model.domain_, X)
    np.testing.assert_array_equal(model.coverage(array), model.coverage_)


def test_text_that_spells_numbers_is_read_with_a_warning_after_the_fit():
    table = TABLE[["x", "y", "height"]]
    field = given(covariates=["height"]).fit(table, Y, noise=Decimal("0.1"))
    with pytest.warns(InputWarning, match="holds text.*to_numeric"):
        found = log_score(field, table.astype({"height": str}), Y.astype(str))
    assert found == log_score(field, table, Y)


def test_a_coordinate_may_be_categorical_numbers():
    table = TABLE[["x", "y"]].round(1)
    found = given().fit(table.astype({"x": "category"}), Y).predict(table)
    np.testing.assert_array_equal(found, given().fit(table, Y).predict(table))


def test_objects_are_named_where_numbers_are_needed():
    with pytest.raises(ValueError, match=r"'id' of X holds objects of the types \['UUID'\]"):
        given(covariates=["id"]).fit(TABLE[["x", "y"]].assign(id=UUID(int=0)), Y)


def own_columns(table):
    """A step that needs the user's geometry, and the order of the user's categories."""
    return table.get_coordinates().assign(is_coarse=table.soil > "clay")


def test_the_steps_in_a_set_get_a_table_with_labels_as_it_is():
    table = points(TABLE).assign(id=[UUID(int=k) for k in range(60)])
    table = table.astype({"soil": pd.CategoricalDtype(["clay", "loam", "sand"], ordered=True)})
    pipeline = make_pipeline(FunctionTransformer(own_columns), given(covariates=["is_coarse"]))
    model = ConservativeExcursionSet(
        pipeline, threshold=10, domain=table.iloc[:, ::-1], random_state=0
    )
    assert model.fit(table, Y).mask_.any()
    np.testing.assert_array_equal(model.predict(table), model.mask_)


@pytest.mark.parametrize("convert", [np.asarray, pl.from_pandas])
def test_a_fault_in_a_fold_is_named_by_its_row_in_the_whole_table(convert):
    table = convert(TABLE[["x", "y"]].drop(37).reindex(TABLE.index))
    with pytest.raises(ValueError, match="of X contains NaN.*row 37"):
        compare_models([given()], table, Y)
    with pytest.raises(ValueError, match="of X contains NaN.*row 37"):
        guarantee_check(ConservativeExcursionSet(given()), table, Y, cv=3)
