import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skmvn import ConservativeExcursionSet, GaussianField
from skmvn.datasets import load_wind
from skmvn.plot import (
    ExcursionSetDisplay,
    FieldDisplay,
    ModelComparisonDisplay,
    PredictiveCalibrationDisplay,
    SemivariogramDisplay,
)

X, Y = load_wind("stations", return_X_y=True, as_frame=True)
FIELD = GaussianField(nu=0.5, metric="geographic", random_state=0).fit(X, Y)
NASTY = r"cost $\oops_$"


@pytest.mark.parametrize("sites, artist", [(None, "QuadMesh"), (X, "PathCollection")])
def test_a_map_has_geographic_axes_and_the_predictions(sites, artist):
    display = FieldDisplay.from_estimator(FIELD, sites)
    ax, drawn = display.ax_[0], display.ax_[0].collections[0]
    assert type(drawn).__name__ == artist and ax.get_xlabel() == "longitude (°E)"
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(38)), rel=0.05)
    np.testing.assert_allclose(
        np.sort(drawn.get_array().ravel()), np.sort(FIELD.predict(display.X))
    )


@pytest.mark.parametrize("columns", [[NASTY], [NASTY, "b"]])
def test_names_are_plain_text_on_a_line_and_on_a_plane(columns):
    frame = pd.DataFrame(X.to_numpy()[:60, : len(columns)], columns=columns)
    model = ConservativeExcursionSet(
        GaussianField(nu=0.5, random_state=0), threshold=2, random_state=0
    ).fit(frame, Y[:60])
    for display in (
        FieldDisplay.from_estimator(model.estimator_, label=NASTY),
        ExcursionSetDisplay.from_estimator(model),
    ):
        display.figure_.canvas.draw()
        assert np.ravel(display.ax_)[0].get_xlabel() == NASTY


@pytest.mark.parametrize("threshold", [-99, 3, 99])
@pytest.mark.parametrize("domain", [None, X])
def test_any_set_is_drawn_on_the_axes_given(threshold, domain):
    ax = plt.subplots()[1]
    model = ConservativeExcursionSet(FIELD, threshold=threshold, domain=domain, random_state=0).fit(
        X, Y
    )
    assert ExcursionSetDisplay.from_estimator(model, ax=ax).ax_ is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "Vorob'ev expectation",
        "95% pointwise",
        "95% jointly",
    ]


def test_the_semivariogram_shows_the_data_with_units():
    display = SemivariogramDisplay.from_estimator(
        FIELD, X, Y, unit="m/s", n_simulations=20, random_state=0
    )
    np.testing.assert_array_equal(display.ax_.lines[-1].get_ydata(), display.check.empirical)
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == (
        "distance (km)",
        "semivariance (m/s)²",
    )


def test_the_comparison_splits_one_axes():
    ax = plt.subplots()[1]
    display = ModelComparisonDisplay.from_estimator({NASTY: FIELD}, X, Y, cv=2, ax=ax)
    display.figure_.canvas.draw()
    assert (
        display.figure_ is ax.figure
        and display.ax_[0].lines[0].get_xdata() == display.table.rmse.iloc[0]
    )


def test_calibration_shows_a_bias():
    display = PredictiveCalibrationDisplay.from_estimator(FIELD, X, Y - 99, name=NASTY)
    display.figure_.canvas.draw()
    np.testing.assert_allclose(display.ax_.lines[-1].get_ydata(), 1 - display.levels)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        FieldDisplay.from_estimator(FIELD)
    monkeypatch.undo()


@pytest.mark.parametrize("columns", [1, 2])
def test_a_two_sided_set_shows_its_three_regions(columns):
    sites = np.random.default_rng(0).random((40, columns))
    model = ConservativeExcursionSet(side="either", domain=sites + 0.01, random_state=0)
    model.fit(sites, np.sin(6 * sites[:, 0]) + 0.2 * np.random.default_rng(1).normal(size=40))
    handles, labels = ExcursionSetDisplay.from_estimator(model).ax_.get_legend_handles_labels()
    assert labels == ["undecided", "below, 95% jointly", "above, 95% jointly"]
    if columns == 2:
        for handle, sign in zip(handles, (0, -1, 1), strict=True):
            np.testing.assert_array_equal(handle.get_offsets(), model.domain_[model.sign_ == sign])


def test_several_dates_on_one_map_give_a_warning():
    places = np.random.default_rng(0).random((10, 2))
    X = np.c_[np.repeat(places, 4, axis=0), np.tile(np.arange(4), 10)]
    field = GaussianField(time=2, nu=1.5, optimizer=None).fit(X, X.sum(axis=1))
    with pytest.warns(UserWarning, match="40 rows at 10 places.*one date"):
        FieldDisplay.from_estimator(field)
