"""Against isotropic fields on coordinates that are stretched by hand."""

import numpy as np
import pytest

from skmvn import AutoField, GaussianField, SkewNormalField
from tests.field.models import GAUSSIAN, PARAMS, gaussian_data, stretch_of

X, Y = gaussian_data(400, stretch=stretch_of(4, 120))
LENGTHS = np.array([0.8, 0.2])


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
@pytest.mark.parametrize(
    "kind, params, stretch",
    [
        ("rotated", {"ratio": 3, "angle": 25}, stretch_of(3, 25)),
        ("axes", {"length_scales": LENGTHS}, np.diag(0.4 / LENGTHS)),
    ],
)
def test_it_is_the_isotropic_field_of_stretched_sites(kind, params, stretch, approximation):
    shared = {"nu": 1.5, "optimizer": None, "approximation": approximation, "n_neighbors": 59}
    field = SkewNormalField(anisotropy=kind, params=PARAMS | params, knots=X[70:80], **shared)
    plain = SkewNormalField(params=PARAMS, knots=X[70:80] @ stretch, **shared)
    field.fit(X[:60], Y[:60]), plain.fit(X[:60] @ stretch, Y[:60])
    assert field.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-4)
    found = field.predict(X[60:70], return_cov=True)
    for one, other in zip(found, plain.predict(X[60:70] @ stretch, return_cov=True), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-4)


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
@pytest.mark.parametrize("metric", ["euclidean", "geographic"])
def test_a_ratio_and_an_angle_are_recovered(metric, approximation):
    # At 60 degrees north a degree east is half as long as a degree north.
    sites = X if metric == "euclidean" else X * [2, 1] + [179, 59.5]
    field = GaussianField(nu=1.5, anisotropy="auto", metric=metric, approximation=approximation)
    params = field.set_params(random_state=0).fit(sites, Y).params_
    # The standard errors are about 12% and 2 degrees.
    assert params["ratio"] == pytest.approx(4, rel=0.35)
    assert params["angle"] == pytest.approx(120, abs=7)


def test_vecchias_neighbours_follow_a_strong_stretch():
    sites, y = gaussian_data(500, stretch=stretch_of(25, 45))
    field = GaussianField(nu=1.5, anisotropy="rotated", random_state=0)
    dense = field.fit(sites, y).log_likelihood_
    field.set_params(approximation="vecchia", n_neighbors=15).fit(sites, y)
    assert field.log_likelihood_ == pytest.approx(dense, abs=3)


@pytest.mark.parametrize("cls", [GaussianField, AutoField])
def test_each_axis_finds_its_length_in_any_units(cls):
    sites, y = gaussian_data(300, stretch=np.diag(GAUSSIAN["length_scale"] / LENGTHS))
    field = cls(nu=1.5, anisotropy="axes", random_state=0).fit(sites, y)
    lengths = field.params_["length_scales"]
    assert lengths[0] / lengths[1] == pytest.approx(4, rel=0.35)
    other = cls(nu=1.5, anisotropy="auto", random_state=0).fit(sites * [1e5, 1e-2] + 7, y)
    np.testing.assert_allclose(other.params_["length_scales"], lengths * [1e5, 1e-2], rtol=1e-3)
    assert other.log_likelihood_ == pytest.approx(field.log_likelihood_, abs=1e-3)


def test_a_rotation_needs_two_coordinates():
    with pytest.raises(ValueError, match="needs 2 coordinates; X has 3"):
        GaussianField(anisotropy="rotated").fit(np.c_[X, Y], Y)
