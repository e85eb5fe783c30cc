"""Regional statistics against sums of the dense covariance, and against plain simulation."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.compose import TransformedTargetRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from skmvn import AutoField, GaussianField, SkewNormalField, predict_regions
from skmvn._decisions import regions
from skmvn._field.predict import law
from tests.events.test_simulators import Kriging
from tests.field.counts import NEW, few_rows, given
from tests.field.models import GAUSSIAN, PARAMS, covariance, gaussian_data
from tests.problems import unit_grid

X, Y = gaussian_data(40)
CELLS = unit_grid(20)
LABELS = np.where(CELLS[:, 0] < 0.4, "west", "east")
IN_REGION = np.array([LABELS == "east", LABELS == "west"])
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 400)
FIXED = {"nu": 1.5, "params": GAUSSIAN, "optimizer": None}
FIELD = GaussianField(**FIXED).fit(X, Y)


def posterior():
    """The mean and the covariance of measurements at `CELLS`, by dense NumPy."""
    cov = covariance(np.r_[X, CELLS], params=GAUSSIAN)
    gain = np.linalg.solve(cov[:40, :40], cov[:40, 40:]).T
    location = GAUSSIAN["location"]
    return location + gain @ (Y - location), cov[40:, 40:] - gain @ cov[:40, 40:]


def assert_is_of(found, draws, n_samples):
    """`draws`, of shape (n_regions, many), are the statistic's under plain simulation."""
    error = draws.std(axis=1) * np.sqrt(1 / n_samples + 1 / draws.shape[1])
    assert np.all(np.abs(found["mean"] - draws.mean(axis=1)) < 4 * error)
    assert np.all(np.abs(found["std"] - draws.std(axis=1)) < 4 * error)
    below = np.mean(draws <= found["95%"].to_numpy()[:, None], axis=1)
    np.testing.assert_allclose(below, 0.95, atol=4 * np.sqrt(0.05 / n_samples) + 0.01)


def simulated():
    return np.random.default_rng(0).multivariate_normal(*posterior(), 20_000, method="cholesky").T


@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_a_gaussian_sum_is_exact(statistic):
    mean, cov = posterior()
    weights = IN_REGION * WEIGHTS
    weights /= weights.sum(axis=1, keepdims=True) if statistic == "mean" else 1
    centre, spread = weights @ mean, np.sqrt(np.diag(weights @ cov @ weights.T))
    found = predict_regions(
        FIELD, CELLS, by=LABELS, weights=WEIGHTS, statistic=statistic, quantiles=[0.025]
    )
    assert found.index.tolist() == ["east", "west"] and list(found) == ["mean", "std", "2.5%"]
    np.testing.assert_allclose(found.T, [centre, spread, norm.ppf(0.025, centre, spread)], 1e-8)


@pytest.mark.parametrize("n_anchors", [12_000, 120])
def test_draws_give_the_same_even_if_most_cells_follow_anchors(monkeypatch, n_anchors):
    monkeypatch.setattr(regions, "_MOST_PAIRS", 0)
    monkeypatch.setattr(law, "_MOST_ANCHORS", n_anchors)
    found = predict_regions(
        FIELD, CELLS, by=LABELS, statistic="total", n_samples=4000, random_state=0
    )
    assert_is_of(found, IN_REGION @ simulated(), 4000)


def test_a_share_and_a_function():
    draws, options = simulated(), {"by": LABELS, "n_samples": 2000, "random_state": 0}
    level = np.median(Y)
    found = predict_regions(FIELD, CELLS, statistic="share", threshold=level, **options)
    assert_is_of(found, np.array([np.mean(draws[own] > level, axis=0) for own in IN_REGION]), 2000)
    found = predict_regions(FIELD, CELLS, statistic=np.max, **options)
    assert_is_of(found, np.array([draws[own].max(axis=0) for own in IN_REGION]), 2000)


@pytest.mark.parametrize("kind", ["warp", "wrapped field", "scikit-learn"])
def test_a_total_through_a_logarithm_is_that_of_the_measurements(kind):
    location = GAUSSIAN["location"]
    model = GaussianField(warp="log", **FIXED).set_params(
        params=GAUSSIAN | {"location": location - Y.mean()}
    )
    shift = location if kind == "scikit-learn" else 0.0
    if kind != "warp":
        kernel = GAUSSIAN["scale"] ** 2 * Matern(GAUSSIAN["length_scale"]) + WhiteKernel(
            GAUSSIAN["nugget"]
        )
        inner = (
            GaussianProcessRegressor(kernel, optimizer=None) if shift else GaussianField(**FIXED)
        )
        model = TransformedTargetRegressor(
            inner, func=lambda y: np.log(y) - shift, inverse_func=lambda z: np.exp(z + shift)
        )
    found = predict_regions(
        model.fit(X, np.exp(Y)), CELLS, by=LABELS, statistic="total", random_state=0
    )
    assert_is_of(found, IN_REGION @ np.exp(simulated()), 1000)
    mean, cov = posterior()
    np.testing.assert_allclose(found["mean"], IN_REGION @ np.exp(mean + np.diag(cov) / 2), 1e-4)


@pytest.mark.parametrize(
    "field",
    [SkewNormalField(nu=1.5, params=PARAMS, optimizer=None), AutoField(nu=1.5, floor=np.median(Y))],
)
def test_other_fields_agree_with_their_own_draws(field):
    field.set_params(random_state=0).fit(X, Y)
    found = predict_regions(field, CELLS[::3], by=LABELS[::3], statistic="total", random_state=0)
    assert_is_of(found, IN_REGION[:, ::3] @ field.sample_y(CELLS[::3], 4000, random_state=1), 1000)


def test_a_prevalence_is_that_of_plain_simulation():
    truth = few_rows("binomial")
    rows = np.random.default_rng(0).choice(len(truth.weights), 20_000, p=truth.weights)
    assert_is_of(
        predict_regions(given("binomial"), NEW, random_state=0),
        truth.rates[rows].mean(axis=1)[None],
        1000,
    )


def test_memory_does_not_grow_with_the_cells_times_the_draws(monkeypatch):
    monkeypatch.setattr(law, "_MOST_ANCHORS", 500)
    cells = unit_grid(200)
    tracemalloc.start()
    predict_regions(FIELD, cells, n_samples=1000, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * len(cells) * 1000


def test_an_empty_region_is_nan_and_an_unlabelled_cell_is_in_none():
    labels = pd.Series(pd.Categorical(LABELS, ["west", "north"]), name="county")
    with pytest.warns(UserWarning, match=r"regions \['north'\] hold no cell"):
        found = predict_regions(FIELD, CELLS, by=labels)
    assert found.index.name == "county" and found.loc["north"].isna().all()
    assert found.loc["west", "mean"] == pytest.approx(posterior()[0][IN_REGION[1]].mean())


def test_a_grid_gives_its_unmasked_cells_with_their_labels_and_weights():
    xarray = pytest.importorskip("xarray")
    columns = {"x": CELLS[:, 0], "y": CELLS[:, 1], "zone": 1 * IN_REGION[1], "area": WEIGHTS}
    cells = pd.DataFrame(columns).assign(mask=CELLS[:, 1] < 0.8)
    grid = cells.set_index(["y", "x"]).to_xarray()
    field = GaussianField(**FIXED).fit(pd.DataFrame(X, columns=["x", "y"]), Y)
    kept = cells[cells["mask"]]
    expected = predict_regions(field, kept[["x", "y"]], by=kept.zone, weights=kept.area)
    np.testing.assert_allclose(predict_regions(field, grid, by="zone", weights="area"), expected)
    np.testing.assert_allclose(predict_regions(field, grid, by=grid.zone, weights="area"), expected)
    found = predict_regions(field, grid[["mask"]], by=grid.zone.T, weights=grid.area.to_numpy())
    np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="by differs from X along 'x'"):
        predict_regions(
            field, grid[["mask"]], by=xarray.ones_like(grid.zone).assign_coords(x=grid.x + 1)
        )


def test_degrees_are_weighted_by_area():
    degrees = CELLS * [40, 70]
    field = GaussianField(metric="geographic", nu=1.5, random_state=0).fit(X * [40, 70], Y)
    expected = np.average(field.predict(degrees), weights=np.cos(np.radians(degrees[:, 1])))
    assert predict_regions(field, degrees)["mean"].item() == pytest.approx(expected)


def test_polygons_share_no_cell_on_a_border_and_must_be_in_the_cells_crs():
    geopandas = pytest.importorskip("geopandas")
    from shapely import box

    def points(sites):
        return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*sites.T), crs=32633)

    border = np.unique(CELLS[:, 0])[7]
    counties = geopandas.GeoSeries(
        [box(-1, -1, border, 2), box(border, -1, 2, 2)], ["w", "e"], 32633
    )
    field = GaussianField(**FIXED).fit(points(X), Y)
    found = predict_regions(field, points(CELLS), by=counties, statistic="total")["mean"]
    is_west = CELLS[:, 0] <= border
    np.testing.assert_allclose(found[["w", "e"]], [is_west, ~is_west] @ posterior()[0])
    with pytest.raises(ValueError, match="by has the CRS WGS 84, which is not"):
        predict_regions(field, points(CELLS), by=counties.to_crs(4326))
    with pytest.raises(ValueError, match="hold no cell of X"):
        predict_regions(FIELD, CELLS, by=counties.translate(9))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"by": LABELS[1:]}, r"by has shape \(399,\); X has 400 rows"),
        ({"by": "zone"}, "by='zone' names no variable"),
        ({"weights": WEIGHTS[1:]}, "weights has shape"),
        ({"weights": -WEIGHTS}, "weights holds -"),
        ({"weights": WEIGHTS, "statistic": np.max}, "a function as statistic gets only values"),
        ({"statistic": "median"}, "statistic must be"),
        ({"statistic": "share"}, "needs one"),
        ({"threshold": 1}, "statistic='mean' cannot go with threshold=1"),
        ({"statistic": np.sort}, "statistic returned the shape"),
        ({"quantiles": [5, 95]}, "quantiles must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        predict_regions(FIELD, CELLS, **{"n_samples": 2, **options})


@pytest.mark.parametrize("seed", range(3))
def test_cells_on_noise_free_training_sites_add_no_variance(seed):
    sites = np.random.default_rng(seed).random((50, 2))
    field = GaussianField(**FIXED).set_params(params=GAUSSIAN | {"nugget": 0})
    field.fit(sites, np.sin(4 * sites[:, 0]))
    found = predict_regions(field, np.r_[CELLS, sites], statistic="total")["std"].item()
    assert found**2 == pytest.approx(field.predict(CELLS, return_cov=True)[1].sum())


def test_east_and_north_are_found_by_name_among_other_coordinates():
    shapely = pytest.importorskip("shapely")

    def table(sites):
        return pd.DataFrame(
            {"depth": sites.sum(axis=1), "lat": 70 * sites[:, 1], "lon": sites[:, 0]}
        )

    model = GaussianProcessRegressor(Matern(30.0), alpha=0.1, optimizer=None).fit(table(X), Y)
    boxes = [shapely.box(0, 0, 0.4, 70), shapely.box(0, 0, 1, 70)]
    found = predict_regions(model, table(CELLS), by=boxes)["mean"]
    areas = np.cos(np.radians(70 * CELLS[:, 1]))
    means = model.predict(table(CELLS))
    expected = [np.average(means, weights=areas * own) for own in (IN_REGION[1], 1)]
    np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="Name two of them x and y"):
        predict_regions(model.fit(table(X).to_numpy(), Y), table(CELLS).to_numpy(), by=boxes)


def test_a_users_own_model_needs_only_return_cov():
    found = predict_regions(Kriging().fit(X, Y), CELLS, by=LABELS)
    expected = predict_regions(FIELD, CELLS, by=LABELS, include_noise=False)
    np.testing.assert_allclose(found, expected, 1e-6)
