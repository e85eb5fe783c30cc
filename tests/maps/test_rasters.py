"""Rasters as they come from files, given as ``like``."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import ConservativeExcursionSet, InputWarning, predict_grid
from tests.tables.survey import given, survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE, Y = survey()
AXES = {"y": np.linspace(0.9, 0.1, 8), "x": np.linspace(0.05, 0.95, 10)}
NORTH, EAST = np.meshgrid(*AXES.values(), indexing="ij")
IS_LAND = np.hypot(EAST - 0.5, NORTH - 0.5) < 0.35
HEIGHT = EAST * NORTH
CELLS = pd.DataFrame({"x": EAST.ravel(), "y": NORTH.ravel(), "height": HEIGHT.ravel()})

FIELD = given().fit(TABLE[["x", "y"]], Y)
PLAIN = FIELD.predict(CELLS[["x", "y"]]).reshape(8, 10)
HILLY = given(covariates=["height"]).fit(TABLE[["x", "y", "height"]], Y)
ON_HILLS = HILLY.predict(CELLS).reshape(8, 10)
SPHERE = given(30, metric="geographic").fit(TABLE[["x", "y"]].to_numpy(), Y)
ON_SPHERE = SPHERE.predict(CELLS[["x", "y"]].to_numpy()).reshape(8, 10)


def layer(values, **attributes):
    return xr.DataArray(values, AXES, ("y", "x"), attrs=attributes)


def assert_map(grid, expected, is_inside=True):
    np.testing.assert_allclose(grid["mean"].squeeze(), np.where(is_inside, expected, np.nan), 1e-6)


LAND = np.where(IS_LAND, HEIGHT, np.nan)
MASKS = {
    "boolean": layer(IS_LAND),
    "bytes": layer(IS_LAND.astype(np.uint8)),
    "gdal": layer(255 * IS_LAND.astype(np.uint8)),
    "coordinate": layer(HEIGHT).assign_coords(is_land=layer(IS_LAND)),
    "floats": layer(1.0 * IS_LAND),
    "zeros, ones and nan": layer(np.where(EAST > 0.9, np.nan, IS_LAND)),
    "band": layer(LAND).expand_dims(band=[1]),
    "time": layer(IS_LAND).expand_dims(time=pd.to_datetime(["2020"]), axis=2),
    "three bands": xr.concat([layer(LAND), layer(LAND).where(EAST < 0.5), layer(LAND)], "band"),
    "fill value": layer(np.where(IS_LAND, 7, 255).astype(np.uint8), _FillValue=255),
    "missing value": layer(np.where(IS_LAND, 7, -999.9).astype(np.float32), missing_value=-999.9),
}


@pytest.mark.parametrize("kind", MASKS)
def test_every_kind_of_mask_is_obeyed(kind):
    assert_map(predict_grid(FIELD, like=MASKS[kind]), PLAIN, IS_LAND)
    like = xr.Dataset({"land": MASKS[kind], "height": layer(HEIGHT)})
    before = like.copy(deep=True)
    assert_map(predict_grid(HILLY, like=like), ON_HILLS, IS_LAND)
    xr.testing.assert_identical(like, before)


def test_a_template_of_zeros_and_a_covariate_of_flags_are_no_masks():
    assert_map(predict_grid(FIELD, like=layer(np.zeros((8, 10)))), PLAIN)
    field = given(covariates=["wet"]).fit(TABLE[["x", "y"]].assign(wet=TABLE.height > 0.5), Y)
    expected = field.predict(CELLS[["x", "y"]].assign(wet=IS_LAND.ravel())).reshape(8, 10)
    for flags in (IS_LAND, 1 * IS_LAND):
        assert_map(predict_grid(field, like=layer(flags).rename("wet")), expected)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("has_names", [False, True])
def test_a_geotiff_is_read_as_rioxarray_opens_it(tmp_path, masked, has_names):
    heights = layer(np.where(IS_LAND, HEIGHT, -9999).astype(np.float32))
    heights.rio.write_crs(32632).rio.write_nodata(-9999).rio.to_raster(tmp_path / "height.tif")
    like = rioxarray.open_rasterio(tmp_path / "height.tif", masked=masked).rename("height")
    field = HILLY if has_names else given(covariates=[2]).fit(HILLY.X_train_, Y)
    grid = predict_grid(field, like=like)
    assert_map(grid, ON_HILLS, IS_LAND)
    assert grid.rio.crs.to_epsg() == 32632


def test_a_geotiff_in_degrees_serves_a_field_of_longitudes():
    sites = TABLE[["y", "x"]].set_axis(["lat", "lon"], axis=1)
    field = given(30, metric="geographic").fit(sites, Y)
    assert_map(predict_grid(field, like=layer(LAND).rio.write_crs(4326)), ON_SPHERE, IS_LAND)


def climate_file():
    """With cell bounds, and a variable whose name starts like a longitude's."""
    like = xr.Dataset(
        {
            "lon_bnds": (("lon", "nv"), AXES["x"][:, None] + [-0.05, 0.05]),
            "lat_bnds": (("lat", "nv"), AXES["y"][:, None] + [-0.05, 0.05]),
            "long_term_mean": (("lat", "lon"), 5 + HEIGHT),
        }
    )
    return like.assign_coords(lon=("lon", AXES["x"], {"bounds": "lon_bnds"}), lat=AXES["y"])


def rotated_file():
    true = {"standard_name": "longitude"}, {"units": "degrees_north"}
    coordinates = {
        "grid_longitude": ("grid_longitude", 50 + AXES["x"], {"standard_name": "grid_longitude"}),
        "grid_latitude": 20 + AXES["y"],
        "a": (("grid_latitude", "grid_longitude"), EAST, true[0]),
        "b": (("grid_latitude", "grid_longitude"), NORTH, true[1]),
    }
    return xr.Dataset(coords=coordinates)


@pytest.mark.parametrize(
    "like",
    [
        climate_file(),
        climate_file().set_coords(["lon_bnds", "lat_bnds"]),
        climate_file().assign(station_lon=("station", [3.0, 4.0])),
        rotated_file(),
    ],
)
def test_coordinates_are_found_by_their_attributes_and_never_among_bounds(like):
    grid = predict_grid(SPHERE, like=like)
    assert_map(grid, ON_SPHERE)
    assert all("bounds" not in each.attrs for each in grid.coords.values())


def test_a_covariate_behind_a_pipeline_is_never_taken_for_a_longitude():
    table = TABLE[["x", "y", "height"]].set_axis(["lon", "lat", "long_term_mean"], axis=1)
    model = make_pipeline(StandardScaler(), given(covariates=[2])).fit(table, Y)
    with pytest.raises(ValueError, match=r"also needs \['long_term_mean'\]"):
        predict_grid(model, like=climate_file().drop_vars("long_term_mean"))


def test_a_variable_is_not_taken_for_a_missing_longitude():
    with pytest.raises(ValueError, match=r"also needs \['longitude'"):
        predict_grid(SPHERE, like=climate_file().drop_vars("lon"))


@pytest.mark.parametrize("names", [["grid_longitude", "grid_latitude"], ["long_site", "lat_site"]])
def test_the_names_of_x_are_its_own_affair(names):
    field = given().fit(TABLE[["x", "y"]].set_axis(names, axis=1), Y)
    assert_map(predict_grid(field, like=layer(HEIGHT).rename(x=names[0], y=names[1])), PLAIN)
    assert_map(predict_grid(field, like=climate_file()), PLAIN)


def test_the_map_of_a_set_is_a_template_and_its_mask_a_mask():
    model = ConservativeExcursionSet(given(), threshold=11, random_state=0)
    grid = predict_grid(model.fit(TABLE[["x", "y"]], Y), like=layer(HEIGHT))
    assert 0 < grid["mask"].sum() < 80
    assert_map(predict_grid(FIELD, like=grid), PLAIN)
    assert_map(predict_grid(FIELD, like=grid["mask"]), PLAIN, grid["mask"])
    with pytest.warns(InputWarning, match="blanks 80 of 80"):
        predict_grid(FIELD, like=xr.zeros_like(grid["mask"]))


def test_a_tie_and_a_rotated_grid_alone_are_errors():
    staggered = climate_file().rename(lon="lon_u").assign_coords(lon_v=AXES["x"] + 0.05)
    with pytest.raises(ValueError, match=r"\['lon_u', 'lon_v'\], each of which could be the longi"):
        predict_grid(SPHERE, like=staggered)
    with pytest.raises(ValueError, match=r"also needs \['longitude', 'latitude'\]"):
        predict_grid(SPHERE, like=rotated_file().drop_vars(["a", "b"]))


@pytest.mark.parametrize("field, expected", [(SPHERE, ON_SPHERE), (given(), PLAIN)])
def test_north_and_east_come_last_so_that_gdal_reads_them(tmp_path, field, expected):
    like = layer(LAND).rename(x="lon", y="lat").transpose("lon", "lat")
    grid = predict_grid(field.fit(SPHERE.X_train_, Y), like=like, quantiles=[0.5])
    assert grid["quantiles"].dims == ("quantile", "lat", "lon")
    grid.to_netcdf(tmp_path / "map.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:mean") as raster:
        (value,) = next(raster.sample([(EAST[2, 5], NORTH[2, 5])]))
    assert value == pytest.approx(expected[2, 5])


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_an_unused_variable_that_is_mostly_empty_is_named(blank):
    sparse = np.full((8, 10), blank, dtype=float)
    sparse[3, 3] = 1
    like = xr.Dataset({"height": layer(HEIGHT), "samples": layer(sparse)})
    with pytest.warns(InputWarning, match="'samples' of like .* 79 of 80 cells.*drop_vars"):
        assert predict_grid(HILLY, like=like)["mean"].notnull().sum() == 1
    assert_map(predict_grid(HILLY, like=like.rename(samples="mask")), ON_HILLS, sparse == 1)
