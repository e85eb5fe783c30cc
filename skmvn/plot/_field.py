"""The display of a field's predictive mean and standard deviation."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._law.readers import predicted_law
from skmvn._law.wrappers import (
    coordinates_of,
    has_covariates,
    is_geographic,
    layers_of,
    stations_of,
    unwrap,
)
from skmvn._maps.axes import bounding_region, regular_axes
from skmvn._maps.columns import Columns
from skmvn._tables.reporting import one_warning_a_topic
from skmvn._tables.schema import with_training_names
from skmvn._tables.table import Table
from skmvn.plot._canvas import BLUE, PLAIN_TEXT, panels
from skmvn.plot._map import Sites


class FieldDisplay:
    """Maps of the predictive mean and standard deviation, or on a line a curve with its band.

    Parameters
    ----------
    X : array-like of shape (n_sites, 1) or (n_sites, 2)
        The sites, on a grid or scattered. Each colours the places to which it is nearest. A
        DataFrame's column names label the axes.
    mean, std : ndarray of shape (n_sites,)
        The predictions.
    geographic : bool, default=False
        Whether X is longitude and latitude.
    label : str, default="y"
        The name of the quantity, with its unit.
    stations : array-like, optional
        The training sites, with the same columns. They are drawn as black dots, if there are at
        most 3,000, and the map fades far from them.

    Attributes
    ----------
    ax_ : Axes or ndarray of Axes
        One for a line, two for a map.
    figure_ : Figure
        The figure.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.plot import FieldDisplay
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X, y)
    >>> display = FieldDisplay.from_estimator(field, label="wind speed (m/s)")
    """

    def __init__(
        self,
        X: Any,
        mean: Array,
        std: Array,
        *,
        geographic: bool = False,
        label: str = "y",
        stations: Any = None,
    ) -> None:
        self.X = X
        self.mean = mean
        self.std = std
        self.geographic = geographic
        self.label = label
        self.stations = stations

    @classmethod
    @one_warning_a_topic()
    def from_estimator(
        cls, estimator: Any, X: Any = None, *, label: str = "y", ax: Any = None
    ) -> Self:
        """Predict and draw.

        Parameters
        ----------
        estimator : estimator
            What :func:`~skmvn.metrics.log_score` accepts.
        X : array-like, optional
            The sites. By default a grid over the training sites, or with covariates those sites.
        label : str, default="y"
            The name of the quantity, with its unit.
        ax : Axes or two Axes, optional
            Where to draw.

        Returns
        -------
        FieldDisplay
            The display.
        """
        check_is_fitted(unwrap(estimator))
        stations = stations_of(estimator)
        if X is None:
            X = _default_sites(estimator, stations).export()
        mean, std = predicted_law(estimator, X).moments()
        sites = coordinates_of(estimator, X)
        _warn_of_mixed_maps(np.asarray(sites), mean)
        geographic = is_geographic(estimator)
        display = cls(sites, mean, std, geographic=geographic, label=label, stations=stations)
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw.

        Parameters
        ----------
        ax : Axes or two Axes, optional
            Where to draw. One Axes is split in two for a map.

        Returns
        -------
        FieldDisplay
            The display.
        """
        sites = Sites.of(self.X, self.geographic, self.stations)
        if sites.is_map:
            axes = panels(ax, 2, (11, 4))
            self._draw_maps(sites, *axes)
        else:
            axes = panels(ax, 1, (7, 4))
            self._draw_line(sites, *axes)
        for panel in axes:
            sites.show_stations(panel)
        self.ax_ = np.array(axes) if sites.is_map else axes[0]
        self.figure_ = axes[0].figure
        return self

    def _draw_maps(self, sites: Sites, left: Any, right: Any) -> None:
        # Neither colour map has a white end, since white means far from the stations.
        sites.shade(left, self.mean, self.label, cmap="viridis")
        sites.shade(right, self.std, self.label, cmap="cividis_r")
        left.set_title("predictive mean")
        right.set_title("predictive standard deviation")

    def _draw_line(self, sites: Sites, ax: Any) -> None:
        order = np.argsort(sites.points[:, 0])
        x = sites.points[order, 0]
        mean = self.mean[order]
        std = self.std[order]
        ax.plot(x, mean, color=BLUE, label="predictive mean")
        band = {"color": BLUE, "alpha": 0.2, "label": "± 2 standard deviations"}
        ax.fill_between(x, mean - 2 * std, mean + 2 * std, **band)
        sites.label(ax)
        ax.set_ylabel(self.label, **PLAIN_TEXT)
        ax.legend()


def _warn_of_mixed_maps(sites: Array, mean: Array) -> None:
    n_places = len(np.unique(sites, axis=0))
    if len(np.unique(np.c_[sites, mean], axis=0)) > 2 * n_places:
        warn(
            f"X has {len(sites):,} rows at {n_places:,} places, as with several dates, and they "
            "are all drawn on one map. Pass the rows of one date as X."
        )


def _default_sites(estimator: Any, stations: Array | None) -> Table:
    """Return a grid over the training sites, or with covariates the training rows themselves."""
    final, steps, _ = layers_of(estimator)
    columns = Columns.of(estimator)
    if stations is None or (steps and has_covariates(final)):
        raise ValueError("X is None, and the estimator does not tell its training sites; pass X.")
    if has_covariates(final):
        return with_training_names(final, final.X_train_)
    if columns.size > 2:
        raise ValueError(f"X must have one or two columns to be drawn; it has {columns.size}.")
    region = bounding_region(stations[:, columns.axes], columns.is_geographic)
    axes = regular_axes(region, shape=None, spacing=None, is_geographic=columns.is_geographic)
    return columns.every_cell(axes)
