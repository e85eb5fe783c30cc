"""Each warning comes when it should, once, and not otherwise."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skmvn import AutoField, GaussianField, SkewNormalField
from skmvn.datasets import load_wind, make_skew_normal_field
from tests.field.models import gaussian_data

X, Z = gaussian_data(150)
RNG = np.random.default_rng(1)
HOLES = np.c_[np.repeat(X[:15], 10, axis=0), np.tile(np.arange(10) / 1000, 15)]


def said(field, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field.set_params(random_state=0).fit(X, y)
    return [str(each.message) for each in caught if each.category is UserWarning]


@pytest.mark.parametrize("cls", [GaussianField, SkewNormalField, AutoField])
@pytest.mark.parametrize("value", [100, -9999])
def test_a_wild_row_is_named_by_its_label(cls, value):
    frame = pd.DataFrame(X, index=np.arange(150) + 1000)
    (message,) = said(cls(nu=1.5), frame, np.where(np.arange(150) == 7, value, 10 + Z))
    assert message.startswith(f"Row 1007 contradicts its neighbours: y is {value}")


def test_a_pile_at_the_least_value_wants_a_floor():
    rain = np.maximum(Z - np.quantile(Z, 0.65), 0)
    (message,) = said(GaussianField(), X, rain)
    assert "65% of y" in message and "floor=0" in message
    assert not said(GaussianField(floor=0), X, rain)


@pytest.mark.parametrize(
    "sites, cause",
    [
        (np.c_[X, RNG.normal(500, 200, 150)], "spread"),
        (HOLES + np.outer(HOLES[:, 0], [0, 0, 1]), "spacing"),
    ],
)
def test_unlike_coordinates_want_anisotropy(sites, cause):
    (message,) = said(GaussianField(), sites, Z)
    assert f"in {cause}" in message and "anisotropy='axes'" in message
    assert not said(GaussianField(anisotropy="axes"), sites, Z)


def test_skewed_errors_want_a_warp():
    metal = np.exp(
        0.3 * Z + 0.6 * np.random.default_rng(0).normal(size=150) + 0.3 * RNG.exponential(size=150)
    )
    (message,) = said(SkewNormalField(nu=0.5), X, metal)
    assert "skewness" in message and "warp='boxcox'" in message
    assert not said(SkewNormalField(nu=0.5, warp="boxcox"), X, metal)


@pytest.mark.parametrize("cls", [GaussianField, SkewNormalField, AutoField])
def test_wind_and_clean_data_pass_in_silence(cls):
    sites, speed = load_wind(return_X_y=True)
    assert not said(cls(metric="geographic"), sites[::23], speed[::23])
    assert not said(cls(metric="geographic"), *load_wind("stations", return_X_y=True))
    assert not said(cls(), *make_skew_normal_field(100, random_state=0))
    for size in (20, 30, 60):
        assert not said(cls(), *gaussian_data(size, seed=size))
