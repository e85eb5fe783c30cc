"""Columns go by their names."""

import numpy as np
import pandas as pd
import pytest

from skmvn import (
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    SkewNormalField,
)
from skmvn.model_selection import SpatialKFold

RNG = np.random.default_rng(0)
X = RNG.random((40, 2)) * [40, 9] + [10, 60]
Y = np.sin(X[:, 0] / 8) + 0.3 * RNG.standard_normal(40)
FIELD = {"nu": 0.5, "metric": "geographic", "optimizer": None}


@pytest.mark.parametrize(
    "names",
    [
        ("lat_deg", "lon_deg"),
        ("passthrough__lat", "passthrough__lon"),
        ("lon_scaler__lat", "lon_scaler__lng"),
        ("decimalLatitude", "decimalLongitude"),
        ("Latitude (°N)", "Longitude (°E)"),
        ("LAT2", "b"),
    ],
)
def test_latitude_is_found_within_a_longer_name(names):
    frame = pd.DataFrame(X[:, ::-1], columns=names)
    expected = GaussianField(**FIELD).fit(X, Y).log_likelihood_
    for columns in (frame, frame.iloc[:, ::-1]):
        assert GaussianField(**FIELD).fit(columns, Y).log_likelihood_ == expected
    folds = SpatialKFold(4, metric="geographic")
    np.testing.assert_array_equal(next(folds.split(frame))[1], next(folds.split(X))[1])


@pytest.mark.parametrize("names", [("y", "x"), ("xlat", "xlong"), ("northing", "easting")])
def test_names_that_only_hint_at_the_reverse_order_warn(names, recwarn):
    expected = GaussianField(**FIELD).fit(pd.DataFrame(X, columns=names[::-1]), Y)
    assert not recwarn
    with pytest.warns(UserWarning, match="suggest the reverse"):
        found = GaussianField(**FIELD).fit(pd.DataFrame(X, columns=names), Y)
    assert found.log_likelihood_ == expected.log_likelihood_


@pytest.mark.parametrize(
    "metric, names, own",
    [("euclidean", "ab", "ba"), ("geographic", "ab", "ba"), ("geographic", "ab", ["lat", "lon"])],
)
def test_knots_in_a_frame_are_aligned(metric, names, own):
    knots = pd.DataFrame(X[:5, ::-1], columns=list(own))
    field = SkewNormalField(knots=knots, **FIELD | {"metric": metric})
    np.testing.assert_allclose(field.fit(pd.DataFrame(X, columns=list(names)), Y).knots_, X[:5])


def test_knots_whose_names_contradict_those_of_x_are_refused():
    field = SkewNormalField(knots=pd.DataFrame(X[:5], columns=["b", "c"]))
    with pytest.raises(ValueError, match="knots has columns"):
        field.fit(pd.DataFrame(X, columns=["a", "b"]), Y)


@pytest.mark.parametrize("cls", [GaussianField, GPOrthantProbability, ConservativeExcursionSet])
def test_a_refit_that_raises_leaves_the_old_model_whole(cls):
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = cls(random_state=0).fit(frame, Y)
    before = model.predict(frame)
    with pytest.raises(ValueError, match="noise"):
        model.fit(frame[["b", "a"]], Y, noise=-1)
    np.testing.assert_array_equal(model.predict(frame), before)
    assert list(model.feature_names_in_) == ["a", "b"]
