"""The display of how well predictive quantiles are calibrated on held-out values."""

from typing import Any, Self

import numpy as np
from scipy.stats import binom

from skmvn._core.typing import Array
from skmvn._law.wrappers import unwrap
from skmvn.metrics._forecasts import read_forecast
from skmvn.plot._canvas import PLAIN_TEXT, panels, plain_legend

#: Curves that share one Axes take these markers in turn.
_MARKERS = "osD^v"


class PredictiveCalibrationDisplay:
    """The share of held-out values below each predictive quantile, less that quantile's level.

    A calibrated model stays near 0. The band holds 95% of such shares for independent sites;
    correlated sites stray farther.

    Parameters
    ----------
    levels : ndarray of shape (n_levels,)
        The quantiles' levels.
    observed : ndarray of shape (n_levels,)
        The share of values at or below each.
    n_sites : int
        The number of held-out values.
    name : str, optional
        The label of the curve.

    Attributes
    ----------
    ax_ : Axes
        The axes.
    figure_ : Figure
        The figure.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.plot import PredictiveCalibrationDisplay
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X[::2], y[::2])
    >>> display = PredictiveCalibrationDisplay.from_estimator(field, X[1::2], y[1::2])
    """

    def __init__(
        self, levels: Array, observed: Array, n_sites: int, *, name: str | None = None
    ) -> None:
        self.levels = levels
        self.observed = observed
        self.n_sites = n_sites
        self.name = name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        name: str | None = None,
        ax: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Predict and draw.

        Parameters
        ----------
        estimator, X, y, trials, exposure
            As in :func:`~skmvn.metrics.log_score`.
        name : str, optional
            The label of the curve; by default the estimator's class.
        ax : Axes, optional
            Where to draw. Several models can share one.

        Returns
        -------
        PredictiveCalibrationDisplay
            The display.
        """
        forecast = read_forecast(estimator, X, y, trials=trials, exposure=exposure)
        levels = np.linspace(0.025, 0.975, 39)
        observed = forecast.is_below(levels).mean(axis=0)
        name = name or type(unwrap(estimator)).__name__
        return cls(levels, observed, len(forecast.y), name=name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        PredictiveCalibrationDisplay
            The display.
        """
        (ax,) = panels(ax, 1, (6, 4))
        # On shared Axes, only the first curve draws the band.
        if not ax.collections:
            shares = np.array(binom.interval(0.95, self.n_sites, self.levels)) / self.n_sites
            low, high = shares - self.levels
            ax.fill_between(self.levels, low, high, color="0.88", label="95% band, if independent")
            ax.axhline(0, color="0.4", linewidth=1)
        excess = self.observed - self.levels
        marker = _MARKERS[len(ax.lines) % len(_MARKERS)]
        ax.plot(self.levels, excess, marker=marker, markersize=3, label=self.name)
        ax.set_xlabel("level of the predictive quantile", **PLAIN_TEXT)
        ax.set_ylabel("share of sites below it, less the level", **PLAIN_TEXT)
        plain_legend(ax, fontsize="small")
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
