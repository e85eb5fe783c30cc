"""What the field and the set displays put where."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.path import Path
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import ConservativeExcursionSet, GaussianField
from skmvn.plot import ExcursionSetDisplay, FieldDisplay

RNG = np.random.default_rng(0)
#: Two islands, with a wide strait between them.
X = np.r_[RNG.random((60, 2)), RNG.random((60, 2)) + [3, 0]]
Y = X[:, 0] + np.sin(4 * X[:, 1]) + 0.2 * RNG.standard_normal(120)


def given(**options):
    params = {"location": 2, "scale": 1, "length_scale": 2, "nugget": 0.04}
    return GaussianField(nu=0.5, params=params, optimizer=None, **options)


def shown_at(ax, x, y):
    """The value and the opacity of the cell there."""
    (mesh,) = (each for each in ax.collections if isinstance(each, QuadMesh))
    edges = mesh.get_coordinates()
    cell = np.searchsorted(edges[:, 0, 1], y) - 1, np.searchsorted(edges[0, :, 0], x) - 1
    return mesh.get_array()[cell], mesh.get_alpha()[cell]


@pytest.mark.parametrize("model", [given(), make_pipeline(StandardScaler(), given())])
def test_a_map_has_its_stations_on_top_and_fades_away_from_them(model):
    for ax in FieldDisplay.from_estimator(model.fit(X, Y)).ax_:
        np.testing.assert_allclose(ax.collections[-1].get_offsets(), X)
        assert ax.collections[-1].zorder > ax.collections[0].zorder
        assert shown_at(ax, 0.5, 0.5)[1] == 1 and shown_at(ax, 2, 0.5)[1] < 0.2


def test_scattered_sites_fill_their_surroundings_and_no_more():
    ax = FieldDisplay(X, Y, Y**2).plot().ax_[0]
    for x, y in ((0.31, 0.62), (3.7, 0.4)):
        assert shown_at(ax, x, y)[0] == Y[np.argmin(np.hypot(*(X - [x, y]).T))]
    assert shown_at(ax, 2, 0.5)[0] is np.ma.masked


def test_a_grid_with_holes_keeps_its_cells():
    sites = np.array([[x, y] for x in range(4) for y in range(3) if (x, y) != (2, 1)], dtype=float)
    ax = FieldDisplay(sites, sites @ [10, 1], np.ones(11)).plot().ax_[0]
    assert shown_at(ax, 3.4, 1.4)[0] == 31 and shown_at(ax, 2.4, 1.4)[0] is np.ma.masked


def test_sites_on_a_straight_line_are_still_drawn():
    ax = FieldDisplay(X * [1, 0], Y, Y**2, stations=X[:1]).plot().ax_[0]
    assert len(ax.collections[0].get_offsets()) == 120 and ax.collections[0].get_sizes()[0] > 0


def test_stations_follow_the_map_across_the_date_line():
    frame = pd.DataFrame({"lat": X[:, 1], "lon": (X[:, 0] + 178 + 180) % 360 - 180})
    model = ConservativeExcursionSet(given(metric="geographic"), random_state=0).fit(frame, Y)
    for display in (
        FieldDisplay.from_estimator(model.estimator_),
        ExcursionSetDisplay.from_estimator(model),
    ):
        ax = np.ravel(display.ax_)[0]
        np.testing.assert_allclose(ax.collections[-1].get_offsets(), X + [178, 0])
        np.testing.assert_allclose(ax.get_xlim(), [178, 182], atol=0.1)


def test_stations_do_not_widen_the_view_of_a_part():
    domain = RNG.random((700, 2))
    model = ConservativeExcursionSet(given(), threshold=1, domain=domain, random_state=0).fit(X, Y)
    ax = ExcursionSetDisplay.from_estimator(model).ax_
    assert ax.get_xlim()[1] < 1.2
    (filled,) = (each for each in ax.collections if getattr(each, "filled", False))
    # A site is at the heart of its own patch, but for the few that share a cell of the raster.
    rings = filled.get_paths()[0].to_polygons()
    inside = sum(Path(ring).contains_points(domain) for ring in rings) % 2
    assert 50 < model.mask_.sum() < 650 and np.mean(inside == model.mask_) > 0.99


def test_stations_of_another_width_are_refused():
    with pytest.raises(ValueError, match=r"stations has shape \(120, 1\)"):
        FieldDisplay(X, Y, Y, stations=X[:, :1]).plot()


def test_values_far_from_the_stations_do_not_use_up_the_colours():
    values = np.r_[X[:60, 1], np.full(60, 100)]
    ax = FieldDisplay(X, values, -values, stations=X[:60]).plot().ax_[0]
    assert ax.collections[1].get_clim() == (values[:60].min(), values[:60].max())
    # With no station near any site, all of them count.
    ax = FieldDisplay(X, values, -values, stations=X[:60] + 50).plot().ax_[0]
    assert ax.collections[1].get_clim() == (values.min(), 100)
