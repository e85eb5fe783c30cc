"""Each InputWarning comes when it should, once, with its column and row; and not otherwise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import (
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    InputWarning,
    predict_grid,
)
from skmvn.datasets import load_wind
from skmvn.metrics import log_score
from skmvn.model_selection import SpatialKFold, compare_models, guarantee_check
from tests.tables.survey import given, input_warnings, survey

TABLE, Y = survey()
TABLE.index += 100
PLANE, NUMBERS = TABLE[["x", "y"]], TABLE[["x", "y", "height"]]
PROCESS = GaussianProcessRegressor(alpha=0.1, optimizer=None, normalize_y=True)


def said(call):
    with input_warnings() as messages:
        call()
    return messages


def with_value(table, name, value):
    return table.assign(**{name: table[name].where(table.index != 107, value)})


def field():
    return given(covariates=["height"])


def excursion(inner, **options):
    return ConservativeExcursionSet(inner, threshold=12, side="below", random_state=0, **options)


SCALED = make_pipeline(StandardScaler(), given(covariates=[2]))
READERS = {
    "fit": lambda X: field().fit(X, Y),
    "predict": lambda X: field().fit(NUMBERS, Y).predict(X),
    "one row": lambda X: field().fit(NUMBERS, Y).predict(X.loc[[107]]),
    "scorer": lambda X: log_score(field().fit(NUMBERS, Y), X, Y),
    "domain": lambda X: excursion(field(), domain=X).fit(NUMBERS, Y),
    "domain, piped": lambda X: excursion(SCALED, domain=X).fit(NUMBERS, Y),
    "domain, process": lambda X: excursion(PROCESS, domain=X).fit(NUMBERS, Y),
    "set": lambda X: excursion(field()).fit(X, Y),
    "orthant": lambda X: GPOrthantProbability(field()).fit(NUMBERS, Y).predict(X),
    "folds": lambda X: compare_models([field(), PROCESS], X, Y, cv=3),
    "guarantee": lambda X: guarantee_check(excursion(field()), X, Y, cv=3),
    "splitter": lambda X: next(SpatialKFold().split(X)),
}


@pytest.mark.parametrize("name", ["x", "height"])
@pytest.mark.parametrize("reader", READERS)
def test_a_code_for_a_missing_value_is_named_once_wherever_it_enters(reader, name):
    (message,) = said(lambda: READERS[reader](with_value(NUMBERS, name, -9999)))
    argument = "domain" if reader.startswith("domain") else "X"
    assert f"column '{name}' of {argument}, row 107 is -9999" in message
    assert "missing value" in message and "Drop" in message
    assert not said(lambda: READERS[reader](NUMBERS))


@pytest.mark.parametrize("code", [-99, 999, -999.9, 99999, -32768, 1e20, 9.96921e36, -3.4028235e38])
def test_the_usual_codes_are_known_in_single_precision_too(code):
    table = with_value(NUMBERS, "height", code).astype(np.float32)
    (message,) = said(lambda: field().fit(NUMBERS, Y).predict(table))
    assert "usual code" in message


def test_a_code_among_large_coordinates_is_found_and_a_true_value_is_not():
    metres = 1e5 * PLANE
    (message,) = said(lambda: given(3e4).fit(with_value(metres, "x", -9999), Y))
    assert "usual code" in message
    whole = pd.DataFrame({"x": np.linspace(-999, 9999, 60).round(), "y": 1e4 * PLANE.y})
    assert not said(lambda: given(3e3).fit(whole, Y).predict(whole.iloc[[0, -1]]))
    assert not said(lambda: given(3e4).fit(metres, Y).predict(metres.iloc[:1].assign(x=999)))


def test_two_codes_do_not_hide_each_other_and_a_category_is_no_code():
    table = NUMBERS.assign(height=np.r_[-9999, -8888, NUMBERS.height[2:]])
    assert said(lambda: field().fit(table, Y))
    classes = PLANE.assign(height=np.resize([1, 2, 999], 60))
    assert not said(lambda: field().fit(classes.astype({"height": "category"}), Y).predict(classes))


def test_many_codes_in_y_are_no_floor():
    y = np.where(np.arange(60) % 8 == 3, -9999, Y)
    with pytest.warns(UserWarning) as caught:
        given().fit(PLANE, y)
    messages = " ".join(str(each.message) for each in caught)
    assert "In y, row 3 is -9999, and so are 7 more" in messages and "floor" not in messages
    assert said(lambda: given(floor=0).fit(PLANE, y))
    assert said(lambda: log_score(given().fit(PLANE, Y), PLANE, y))


def test_other_units_give_one_warning():
    model = field().fit(NUMBERS, Y)
    (message,) = said(lambda: model.predict(NUMBERS * [1000, 1000, 1]))
    assert "column 'x'" in message and "column 'y'" in message and "units" in message
    (message,) = said(lambda: model.predict(with_value(NUMBERS, "height", 500.0)))
    assert "column 'height' of X, row 107 is 500, far outside" in message
    assert not said(lambda: model.predict(NUMBERS + 5))


@pytest.mark.parametrize("model", [field(), SCALED, excursion(field())])
def test_a_map_of_many_chunks_warns_once(model):
    axis = np.linspace(0, 1, 300)
    like = xr.Dataset(
        {"height": (("y", "x"), np.full((300, 300), -9999.0))}, {"x": axis, "y": axis}
    )
    (message,) = said(lambda: predict_grid(model.fit(NUMBERS, Y), like=like))
    assert "column 'height' of like, cell 0 is -9999" in message and "_FillValue" in message


def test_a_map_may_be_wider_than_a_transect_and_longitudes_may_wrap():
    transect = PLANE * [1, 0.001]
    assert not said(lambda: predict_grid(given().fit(transect, Y), region=(0, 1, -1, 1), shape=3))
    sites = PLANE.to_numpy() + [-100, 40]
    assert not said(lambda: given(30, metric="geographic").fit(sites, Y).predict(sites + [360, 0]))


@pytest.mark.parametrize(
    "call",
    [
        lambda y: given().fit(PLANE, y),
        lambda y: given().fit(PLANE, Y).score(PLANE, y),
        lambda y: log_score(given().fit(PLANE, Y), PLANE, y),
        lambda y: given().fit(PLANE, Y).predict_cdf(PLANE, y),
        lambda y: log_score(given().fit(PLANE, Y), PLANE.to_xarray(), y),
        lambda y: GPOrthantProbability(given()).fit(PLANE, y),
        lambda y: compare_models([given()], PLANE, y, cv=2),
    ],
)
def test_a_shuffled_index_warns(call):
    y = pd.Series(Y, PLANE.index)
    (message,) = said(lambda: call(y.iloc[::-1]))
    assert "row 100 of X meets row 159 of y" in message and "y.loc[X.index]" in message
    assert not said(lambda: call(y)) and not said(lambda: call(y.reset_index(drop=True)))


def test_a_shuffled_index_is_still_paired_by_position():
    shuffled, noise = pd.Series(Y, PLANE.index).iloc[::-1], pd.Series(0.1, PLANE.index[::-1])
    with pytest.warns(InputWarning) as caught:
        found = given().fit(PLANE, shuffled, noise=noise).predict(PLANE)
    assert [str(each.message).split()[0] for each in caught] == ["y", "noise"]
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(found, given().fit(PLANE, Y[::-1], noise=0.1).predict(PLANE))


@pytest.mark.parametrize("spelling", ["Clay", "clay ", " CLAY", "clay\xa0"])
def test_categories_that_differ_by_case_or_spaces_show_a_pair(spelling):
    table = TABLE.assign(soil=TABLE.soil.where(~TABLE.index.isin([103, 109]), spelling))
    (message,) = said(lambda: given(covariates=["height", "soil"]).fit(table, Y))
    assert all(part in message for part in ("'soil'", "'clay'", repr(spelling), "row 10"))
    with pytest.raises(ValueError, match="If it is 'clay', write it so"):
        given(covariates=["height", "soil"]).fit(TABLE, Y).predict(table)


@pytest.mark.parametrize(
    "name", ["Unnamed: 0", "", "ID", "site_id", "stationId", "OBJECTID", "index"]
)
def test_a_column_named_as_an_index_lists_the_columns(name):
    table = PLANE.assign(**{name: np.arange(60) ** 2})
    for model in (given(), GPOrthantProbability(PROCESS)):
        (message,) = said(lambda: model.fit(table, Y))  # noqa: B023
        assert f"['x', 'y', '{name}']" in message
    with pytest.raises(ValueError, match=rf"got 3: \['x', 'y', '{name}'\]"):
        given(metric="geographic").fit(table, Y)


def test_row_numbers_are_known_by_their_values_beside_two_coordinates():
    numbers = np.random.default_rng(0).permutation(60) + 1
    (message,) = said(lambda: given().fit(np.c_[numbers, PLANE], Y))
    assert "column 0 of X looks like row numbers" in message
    assert not said(lambda: given().fit(np.c_[numbers, PLANE.x], Y))
    assert not said(lambda: given().fit(PLANE.assign(year=1960 + numbers), Y))
    assert not said(lambda: given().fit(PLANE.assign(grid=numbers // 2, humid=PLANE.x**2), Y))


@pytest.mark.parametrize("latitude, count", [(0, 0), (24, 0), (26, 1), (-60, 1), (4e6, 0)])
def test_degrees_in_a_plane_warn_where_they_distort(latitude, count):
    table = pd.DataFrame({"lat": PLANE.y + latitude, "lon": PLANE.x})
    messages = said(lambda: given().fit(table, Y))
    assert len(messages) == count and all("metric='geographic'" in each for each in messages)


def test_ones_in_censored_are_right_censored_but_warn_if_they_are_lowest():
    is_low, is_high = np.quantile(Y, 0.2) > Y, np.quantile(Y, 0.8) < Y
    with pytest.warns(InputWarning, match="censored holds only 0 and 1.*row 1.*-1, 'left' or True"):
        found = given().fit(PLANE, Y, censored=is_low.astype(int))
    named = np.where(is_low, "right", "none")
    assert not said(lambda: given().fit(PLANE, Y, censored=named))
    assert found.log_likelihood_ == given().fit(PLANE, Y, censored=named).log_likelihood_
    for flags in (is_low, -1 * is_low, 1 * is_high, 1 * (np.arange(60) % 4 == 0) | (Y.min() == Y)):
        assert not said(lambda: given().fit(PLANE, Y, censored=flags))  # noqa: B023


@pytest.mark.parametrize("source", [("stations",), ()])
def test_the_bundled_data_and_a_default_grid_pass_in_silence(source):
    X, y = load_wind(*source, return_X_y=True, as_frame=True)
    model = GaussianField(nu=0.5, metric="geographic", optimizer=None, n_neighbors=5)
    assert not said(lambda: predict_grid(model.fit(X, y), shape=30))
    assert not said(lambda: compare_models([model], X, y, cv=SpatialKFold(2, metric="geographic")))
