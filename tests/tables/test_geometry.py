"""GeoDataFrames: their points, their CRS, and polygons as a mask."""

import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401  (it adds the accessor rio)
import shapely
import xarray as xr
from pyproj import Transformer
from sklearn.model_selection import GridSearchCV

from skmvn import ConservativeExcursionSet, GPOrthantProbability, InputWarning, predict_grid
from skmvn.model_selection import SpatialKFold
from tests.tables.survey import given, points, survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE, Y = survey()
METRES = pd.DataFrame({"x": 5e5 + 1e4 * TABLE.x, "y": 66e5 + 1e4 * TABLE.y})
SITES = points(METRES, crs=32632)
DEGREES = SITES.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
FIELD = given(3000).fit(SITES, Y)
EXPECTED = given(3000).fit(METRES, Y).predict(METRES)


def test_the_crs_sets_the_metric():
    assert FIELD.metric_ == "euclidean"
    np.testing.assert_array_equal(FIELD.predict(SITES), EXPECTED)
    sphere = given(3).fit(SITES.to_crs(4326), Y)
    assert (sphere.metric, sphere.metric_) == ("euclidean", "geographic")
    # A zone of UTM is true to 0.04%.
    np.testing.assert_allclose(sphere.predict(SITES.to_crs(4326)), EXPECTED, atol=0.003)
    with pytest.raises(ValueError, match="CRS of X is a projection.*to_crs"):
        given(metric="geographic").fit(SITES, Y)
    with pytest.raises(ValueError, match="angles in grad"):
        given().fit(SITES.to_crs(4807), Y)


def test_the_crs_reaches_a_field_inside_an_event_and_a_search():
    search = GridSearchCV(given(3), {"nu": [1.5]}, cv=2)
    model = GPOrthantProbability(search).fit(SITES.to_crs(4326), Y)
    assert model.estimator_.best_estimator_.metric_ == "geographic"


@pytest.mark.parametrize(
    "new",
    [SITES.to_crs(4326), SITES.to_crs(3035).geometry, pd.DataFrame(SITES), METRES, points(METRES)],
)
def test_new_points_are_carried_into_the_training_crs(new):
    np.testing.assert_allclose(FIELD.predict(new), EXPECTED, atol=1e-5)


@pytest.mark.parametrize("columns", [["lon", "lat"], ["lat", "lon"]])
def test_a_field_fitted_on_columns_of_degrees_takes_points(columns):
    sphere = given(3, metric="geographic").fit(DEGREES[columns], Y)
    np.testing.assert_allclose(sphere.predict(SITES), sphere.predict(DEGREES[columns]))


def test_a_domain_may_be_in_another_crs():
    own, other = (
        ConservativeExcursionSet(given(3000), threshold=11, domain=domain, random_state=0)
        for domain in (SITES, SITES.to_crs(4326))
    )
    np.testing.assert_allclose(other.fit(SITES, Y).domain_, own.fit(SITES, Y).domain_)


def test_columns_that_repeat_the_points_are_dropped_and_others_must_be_covariates():
    both = gpd.GeoDataFrame(METRES, geometry=SITES.geometry)
    np.testing.assert_array_equal(given(3000).fit(both, Y).predict(both), EXPECTED)
    with pytest.raises(ValueError, match=r"covariates must name .*\['height'\]"):
        given().fit(SITES.assign(height=TABLE.height), Y)
    with pytest.raises(ValueError, match=r"covariates must name .*\['x'\]"):
        given().fit(SITES.assign(x=TABLE.x), Y)
    folds = SpatialKFold(3)
    np.testing.assert_array_equal(
        next(folds.split(SITES.assign(soil=TABLE.soil)))[1], next(folds.split(METRES))[1]
    )


def test_shapes_that_are_not_plain_points_are_named():
    with pytest.raises(ValueError, match="'geometry' of X holds shapes.*centroid"):
        given().fit(SITES.buffer(10), Y)
    for absent in (None, shapely.Point()):
        broken = SITES.copy()
        broken.loc[7, "geometry"] = absent
        with pytest.raises(ValueError, match="contains NaN.*row 7"):
            given().fit(broken, Y)
    with pytest.warns(InputWarning, match="have heights.*not used"):
        given(3000).fit(SITES.force_3d(TABLE.height.to_numpy()), Y)


@pytest.mark.parametrize("crs", [32632, 3857, 3035, 4326])
def test_gdal_reads_a_map_in_the_right_place(crs, tmp_path):
    sites = SITES.to_crs(crs)
    field = pickle.loads(pickle.dumps(given(3 if crs == 4326 else 3000).fit(sites, Y)))
    grid = predict_grid(field, shape=(5, 7))
    grid.to_netcdf(tmp_path / "map.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:mean") as raster:
        assert raster.crs.to_epsg() == crs and raster.shape == (5, 7)
        cell = gpd.GeoSeries([shapely.Point(raster.xy(1, 4))], crs=raster.crs)
        assert raster.read(1)[1, 4] == pytest.approx(field.predict(cell)[0])


@pytest.mark.parametrize("is_geographic", [False, True])
def test_a_raster_in_another_crs_is_predicted_at_its_true_places(is_geographic):
    field = given(3, metric="geographic").fit(DEGREES, Y) if is_geographic else FIELD
    west, south, east, north = SITES.to_crs(3035).total_bounds
    axes = {"y": np.linspace(north, south, 4), "x": np.linspace(west, east, 5)}
    like = xr.DataArray(np.ones((4, 5)), axes).rio.write_crs(3035)
    grid = predict_grid(field, like=like)
    place = Transformer.from_crs(3035, 4326 if is_geographic else 32632, always_xy=True)
    cell = pd.DataFrame(
        [place.transform(axes["x"][3], axes["y"][1])], None, field.feature_names_in_
    )
    assert grid["mean"].values[1, 3] == pytest.approx(field.predict(cell)[0])
    assert grid.rio.crs.to_epsg() == 3035 and grid.x.standard_name == "projection_x_coordinate"


TRIANGLE = shapely.Polygon([(501e3, 6601e3), (509.1e3, 6601e3), (501e3, 6609.1e3)])


@pytest.mark.parametrize(
    "like",
    [
        TRIANGLE,
        gpd.GeoSeries([TRIANGLE], crs=32632).to_crs(4326),
        gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=[TRIANGLE, None], crs=32632),
    ],
)
def test_polygons_mask_a_grid(like):
    region = (500.5e3, 509.5e3, 6600.5e3, 6609.5e3)
    whole = predict_grid(FIELD, region=region, spacing=1000)
    grid = predict_grid(FIELD, like=like, region=region, spacing=1000)
    is_inside = (whole.x > 501e3) & (whole.y > 6601e3) & (whole.x + whole.y < 7110.1e3)
    xr.testing.assert_equal(grid, whole.where(is_inside))
    spanned = predict_grid(FIELD, like=like, shape=50)
    np.testing.assert_allclose(spanned.x[[0, -1]], [501e3, 509.1e3])
    assert spanned["mean"].notnull().mean() == pytest.approx(0.5, abs=0.04)


def test_a_set_keeps_its_guarantee_within_polygons():
    model = ConservativeExcursionSet(given(3000), threshold=10, random_state=0).fit(SITES, Y)
    grid = predict_grid(model, like=TRIANGLE)
    assert 0 < grid["mask"].sum() < model.mask_.sum() and grid.guarantee.startswith("all")


def test_polygons_across_the_date_line_mask_both_sides():
    sites = np.c_[(175 + 10 * TABLE.x + 180) % 360 - 180, TABLE.y]
    halves = gpd.GeoSeries([shapely.box(177, 0, 180, 1), shapely.box(-180, 0, -178, 1)], crs=4326)
    field = given(300, metric="geographic").fit(sites, Y)
    grid = predict_grid(field, like=halves, region=(175.5, -175.5, 0.2, 0.8), shape=(2, 10))
    assert grid.longitude[grid["mean"][0].notnull()].values.tolist() == [*np.arange(177.5, 182)]
    assert predict_grid(field, like=halves, shape=6).longitude.values.tolist() == [*range(177, 183)]


def test_a_like_that_masks_nothing_sensibly_is_refused():
    with pytest.raises(ValueError, match=r"must hold polygons.*\['Point'\]"):
        predict_grid(FIELD, like=SITES)
    with pytest.raises(ValueError, match="hold no cell.*CRS"):
        predict_grid(FIELD, like=shapely.box(9, 59, 10, 60), region=(5e5, 51e4, 66e5, 661e4))


def test_no_library_of_tables_is_needed_even_to_map_a_stored_crs(tmp_path):
    (tmp_path / "field.pickle").write_bytes(pickle.dumps(FIELD))
    code = (
        "import pickle, sys\n"
        "sys.modules.update(dict.fromkeys(['geopandas', 'shapely', 'pyproj', 'polars']))\n"
        "import skmvn\n"
        "field = pickle.load(open(sys.argv[1], 'rb'))\n"
        "print(skmvn.predict_grid(field, shape=2).crs.projected_crs_name)"
    )
    command = [sys.executable, "-c", code, tmp_path / "field.pickle"]
    assert "UTM zone 32N" in subprocess.check_output(command, text=True)


def test_a_splitter_may_be_told_to_pass_over_the_geometry():
    table = gpd.GeoDataFrame(TABLE[["x", "height"]], geometry=SITES.geometry)
    found = next(SpatialKFold(3, covariates=["geometry"]).split(table))[1]
    np.testing.assert_array_equal(found, next(SpatialKFold(3).split(TABLE[["x", "height"]]))[1])
