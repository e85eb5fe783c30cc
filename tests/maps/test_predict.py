import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    MemoryLimitError,
    SkewNormalField,
    predict_grid,
)

RNG = np.random.default_rng(0)
X = RNG.random((60, 2)) * [20, 10] + [10, 40]
# Unlike along the two axes, so that a swap shows.
Y = np.sin(X[:, 0] / 4) + 0.3 * (X[:, 1] - 45) + 0.2 * RNG.standard_normal(60)
PARAMS = {"location": 0.5, "scale": 1.2, "length_scale": 6.0, "nugget": 0.04}


def given(**options):
    return GaussianField(nu=0.5, params=PARAMS, optimizer=None, **options)


def sphere(**options):
    params = PARAMS | {"length_scale": 600}
    return GaussianField(nu=0.5, metric="geographic", params=params, optimizer=None, **options)


FIELD = given().fit(X, Y)


def cells(grid, *names):
    """The cells' X, in the order of the variables' values."""
    layer = grid[next(iter(grid.data_vars))]
    return pd.DataFrame(
        {n: grid[n].broadcast_like(layer).transpose(*layer.dims).values.ravel() for n in names}
    )


def test_a_grid_holds_the_kriging_that_is_worked_by_hand():
    grid = predict_grid(FIELD, region=(10, 30, 40, 50), shape=(3, 5), quantiles=[0.1, 0.9])
    assert grid["mean"].dims == ("y", "x") and grid["quantiles"].dims == ("quantile", "y", "x")
    assert grid.x.values.tolist() == [10, 15, 20, 25, 30] and grid.y.values.tolist() == [40, 45, 50]

    def cov(a, b):
        return 1.44 * np.exp(-np.linalg.norm(a[:, None] - b, axis=2) / 6)

    cross = cov(X, np.array([[25.0, 40.0]]))[:, 0]
    weights = np.linalg.solve(cov(X, X) + 0.04 * np.eye(60), cross)
    mean, std = 0.5 + weights @ (Y - 0.5), np.sqrt(1.48 - weights @ cross)
    cell = grid.sel(x=25, y=40)
    np.testing.assert_allclose([cell["mean"], cell["std"]], [mean, std])
    np.testing.assert_allclose(cell["quantiles"].sel(quantile=0.9), norm.ppf(0.9, mean, std))


@pytest.mark.parametrize(
    "model, noise",
    [
        (SkewNormalField(nu=0.5, params=PARAMS | {"skew": 1}, optimizer=None), None),
        (AutoField(nu=0.5, n_members=4, random_state=0), None),
        (given(), 0.3),
        (given(), np.linspace(0.1, 1, 60)),
        (GaussianProcessRegressor(RBF(5), alpha=0.3, optimizer=None), None),
        (make_pipeline(StandardScaler(), given()), None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_default_grid_spans_the_sites_and_agrees_with_predict(model, noise):
    model.fit(X, Y, **({} if noise is None else {"noise": noise}))
    grid = predict_grid(model, shape=7)
    np.testing.assert_allclose([grid.x[[0, -1]], grid.y[[0, -1]]], np.sort(X, 0)[[0, -1]].T)
    found = grid["mean"].values.ravel(), grid["std"].values.ravel()
    np.testing.assert_allclose(found, model.predict(cells(grid, "x", "y").values, return_std=True))


def test_default_cells_are_square_on_the_ground():
    grid = predict_grid(sphere().fit(X, Y))
    east, north = (float(grid[name][1] - grid[name][0]) for name in ("longitude", "latitude"))
    assert east * np.cos(np.radians(45)) == pytest.approx(north, rel=0.03)
    assert grid["mean"].size == pytest.approx(20_000, rel=0.03)


def test_a_spacing_is_kept_exactly():
    grid = predict_grid(FIELD, region=(0, 0.3, 0, 1), spacing=(0.4, 0.1))
    np.testing.assert_allclose(grid.x, [0, 0.1, 0.2, 0.3])
    np.testing.assert_allclose(grid.y, [0, 0.4, 0.8])


@pytest.mark.parametrize("width, dims", [(1, ("x",)), (3, ("z", "y", "x"))])
def test_a_line_and_a_volume(width, dims):
    field = given().fit(np.c_[X, Y][:, :width], Y)
    grid = predict_grid(field, shape=(2, 3, 4)[-width:])
    assert grid["mean"].dims == dims and grid["mean"].shape == (2, 3, 4)[-width:]
    expected = field.predict(cells(grid, *dims[::-1]).values)
    np.testing.assert_allclose(grid["mean"].values.ravel(), expected)


@pytest.mark.parametrize(
    "make, east, north",
    [(sphere, "lon", "lat"), (given, "lon", "lat"), (given, "easting", "northing")],
)
def test_east_is_horizontal_whatever_the_order_of_the_columns(make, east, north):
    frame = pd.DataFrame({north: X[:, 1], east: X[:, 0]})
    field = GridSearchCV(make(), {"nu": [0.5]}, cv=2).fit(frame, Y)
    grid = predict_grid(field, region=(10, 30, 40, 50), shape=(2, 3))
    assert grid["mean"].dims == (north, east) and grid[east].values.tolist() == [10, 20, 30]
    assert (grid[east].axis, grid[north].axis) == ("X", "Y")
    assert ("crs" in grid.coords) == (east == "lon")
    expected = field.predict(cells(grid, north, east))
    np.testing.assert_allclose(grid["mean"].values.ravel(), expected)


@pytest.mark.parametrize("region", [None, (170, -170, 40, 50), (170, 190, 40, 50)])
def test_across_the_date_line_a_map_is_that_of_anywhere_else(region):
    moved = np.c_[(X[:, 0] + 160 + 180) % 360 - 180, X[:, 1]]
    grid = predict_grid(sphere().fit(moved, Y), region=region, shape=5)
    plain = predict_grid(sphere().fit(X, Y), region=region and (10, 30, 40, 50), shape=5)
    np.testing.assert_allclose(grid.longitude, plain.longitude + 160)
    np.testing.assert_allclose(grid["mean"].values, plain["mean"].values, atol=1e-9)


@pytest.mark.parametrize("side", [None, "either"])
def test_a_map_plots_and_saves_with_its_marks(tmp_path, side):
    if side is None:
        grid = predict_grid(sphere().fit(X, Y), shape=4, quantiles=0.5)
    else:
        model = ConservativeExcursionSet(sphere(), side=side, random_state=0).fit(X, Y)
        grid = predict_grid(model, shape=4)
    for layer in grid.data_vars.values():
        assert "degrees_east" in layer.squeeze().plot().axes.get_xlabel()
    grid.to_netcdf(tmp_path / "map.nc")
    saved = xr.load_dataset(tmp_path / "map.nc")
    xr.testing.assert_identical(saved, grid)
    assert (saved.latitude.standard_name, saved.latitude.units) == ("latitude", "degrees_north")
    assert "_FillValue" not in saved.latitude.encoding
    for layer in saved.data_vars.values():
        assert saved[layer.grid_mapping].grid_mapping_name == "latitude_longitude"


def terrain():
    rng = np.random.default_rng(1)
    height, soil = rng.random((4, 3)), rng.choice(["clay", "sand"], (3, 4)).astype(object)
    height[0, 1], soil[2, 3] = np.nan, None
    variables = {"height": (("lon", "lat"), height), "soil": (("lat", "lon"), soil)}
    return xr.Dataset(variables, {"lon": [12.0, 15, 20, 28], "lat": [49.0, 45, 41]})


def with_covariates():
    soil = np.where(np.arange(60) % 2, "clay", "sand")
    frame = pd.DataFrame({"soil": soil, "latitude": X[:, 1], "height": Y, "longitude": X[:, 0]})
    return frame, Y + (soil == "clay")


@pytest.mark.parametrize("is_piped", [False, True])
def test_like_gives_the_covariates_and_keeps_its_blanks(is_piped):
    (frame, y), model = with_covariates(), sphere(covariates=["soil", "height"])
    if is_piped:
        scale = [("scale", StandardScaler(), ["height"])]
        steps = ColumnTransformer(scale, remainder="passthrough", verbose_feature_names_out=False)
        model = make_pipeline(steps.set_output(transform="pandas"), model)
    like = terrain()
    grid = predict_grid(model.fit(frame, y), like=like)
    table = like.to_dataframe(["lat", "lon"]).reset_index()
    table = table.rename(columns={"lon": "longitude", "lat": "latitude"})[frame.columns]
    expected = np.full(12, np.nan)
    expected[table.dropna().index] = model.predict(table.dropna())
    assert grid["mean"].dims == ("lat", "lon") and grid["std"].isnull().sum() == 2
    np.testing.assert_allclose(grid["mean"].values.ravel(), expected)
    assert grid.lon.units == "degrees_east"
    xr.testing.assert_identical(like, terrain())


def test_like_serves_an_estimator_that_knows_no_names():
    field = given(covariates=[0]).fit(np.c_[Y**2, X], Y)
    like = terrain()[["height"]].transpose("lat", "lon").rename(lon="column", lat="row")
    found = predict_grid(field, like=like)["mean"].sel(column=20, row=41)
    np.testing.assert_allclose(found, field.predict([[like.height.values[2, 2], 20, 41]])[0])


def test_like_may_be_a_bare_mask_on_a_projection_of_its_own():
    land = np.array([[1, np.nan, 1], [1, 1, 1]])
    lon, lat = 10 + np.arange(6.0).reshape(2, 3), 45 - np.arange(6.0).reshape(2, 3)
    coordinates = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    coordinates["lambert"] = ((), 0, {"grid_mapping_name": "lambert_conformal_conic"})
    field = sphere().fit(X, Y)
    grid = predict_grid(field, like=xr.DataArray(land, coordinates, ("j", "i")))
    expected = field.predict(np.c_[lon.ravel(), lat.ravel()]).reshape(2, 3) * land
    np.testing.assert_allclose(grid["mean"], expected)
    assert grid["mean"].grid_mapping == "lambert" and "crs" not in grid.coords


@pytest.mark.parametrize("side", ["below", "either"])
def test_a_set_is_mapped_on_its_own_domain_with_its_guarantee(side):
    model = ConservativeExcursionSet(given(), threshold=0.3, side=side, random_state=0).fit(X, Y)
    grid = predict_grid(model)
    assert 0 < model.mask_.sum() < 2500 and grid.mask.dtype == bool
    np.testing.assert_array_equal(grid.mask.values.T.ravel(), model.mask_)
    np.testing.assert_array_equal(grid.coverage.values.T.ravel(), model.coverage_)
    assert (grid.side, grid.threshold) == (side, 0.3) and "0.95" in grid.guarantee
    if side == "either":
        np.testing.assert_array_equal(grid.sign.values.T.ravel(), model.sign_)
    finer = predict_grid(model, shape=70)
    np.testing.assert_array_equal(
        finer.mask.values.ravel(), model.predict(cells(finer, "x", "y").values)
    )
    assert finer.guarantee.startswith("none")


def test_a_blank_cell_is_in_no_set():
    model = ConservativeExcursionSet(sphere(), threshold=-99, random_state=0).fit(X, Y)
    grid = predict_grid(model, like=terrain())
    assert grid.coverage.isnull().sum() == 2 and (grid.mask == grid.coverage.notnull()).all()


def test_an_orthant_estimator_gives_each_cell_its_chance():
    model = make_pipeline(StandardScaler(), GPOrthantProbability(given(), threshold=1)).fit(X, Y)
    grid = predict_grid(model, shape=3)
    assert float(grid.x[0]) == pytest.approx(X[:, 0].min())
    np.testing.assert_allclose(
        grid.coverage.values.ravel(), model.predict(cells(grid, "x", "y").values)
    )


def test_memory_is_that_of_the_result_and_every_chunk_lands_in_its_place():
    field = given().fit(X[:5], Y[:5])
    predict_grid(field, shape=2)
    tracemalloc.start()
    grid = predict_grid(field, shape=(1000, 1500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < grid.nbytes + 20e6
    some = grid.isel(x=slice(None, None, 97), y=slice(None, None, 37))
    expected = field.predict(cells(some, "x", "y").values)
    np.testing.assert_allclose(some["mean"].values.ravel(), expected)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shape": (10**6, 10**6)}, r"1,000,000 x 1,000,000 cells.*Lower shape"),
        ({"spacing": 1e-5}, "Raise spacing=1e-05"),
        ({"spacing": 1e-320}, "Raise spacing"),
        ({"shape": 3000, "quantiles": np.linspace(0.01, 0.99, 99)}, "Lower shape"),
        ({"like": xr.Dataset(coords={"x": range(10**5), "y": range(10**5)})}, "Coarsen like"),
    ],
)
def test_an_absurd_grid_is_refused_before_any_prediction(monkeypatch, options, message):
    monkeypatch.delattr("skmvn._maps.layers.FieldMap.at")
    with pytest.raises(MemoryLimitError, match=message):
        predict_grid(FIELD, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"region": (0, 1, 2)}, r"region must be \(west, east, south, north\)"),
        ({"region": (1, 0, 0, 1)}, "ends before it starts"),
        ({"region": (0, np.nan, 0, 1)}, "region contains NaN"),
        ({"shape": (2.5, 3)}, "shape must be a positive integer"),
        ({"shape": (2, 3, 4)}, "each of the 2 axes"),
        ({"spacing": -1}, "spacing must be a positive number"),
        ({"spacing": 5000}, "wider than the region"),
        ({"shape": 3, "spacing": 1}, "both given"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"like": terrain(), "shape": 3}, "shape=3 has no use"),
        ({"like": pd.DataFrame(X)}, "like must be an xarray Dataset; got a DataFrame"),
        ({"like": xr.Dataset({"a": (("i", "j"), np.ones((2, 2)))})}, r"also needs \['x', 'y'\]"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        predict_grid(FIELD, **options)


def test_what_an_estimator_lacks_is_named():
    with pytest.raises(NotFittedError):
        predict_grid(GaussianField())
    with pytest.raises(ValueError, match="beyond a pole"):
        predict_grid(sphere().fit(X, Y), region=(30, 50, -120, -80))
    field = sphere(covariates=["soil", "height"]).fit(*with_covariates())
    with pytest.raises(ValueError, match="has covariates.*Pass like"):
        predict_grid(field)
    with pytest.raises(ValueError, match=r"also needs \['soil'\]"):
        predict_grid(field, like=terrain().drop_vars("soil"))
    with pytest.raises(ValueError, match="needs a field"):
        predict_grid(GPOrthantProbability(given()).fit(X, Y), quantiles=[0.5])
    # Its inverse_transform is the identity, which would put the grid in the wrong place.
    rooted = make_pipeline(FunctionTransformer(np.sqrt), given()).fit(X, Y)
    with pytest.raises(ValueError, match="Give region"):
        predict_grid(rooted)
    assert predict_grid(rooted, region=(10, 30, 40, 50), shape=2)["mean"].notnull().all()


def test_a_missing_xarray_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        predict_grid(FIELD)
