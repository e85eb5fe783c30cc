"""The functional boxplot of simulated semivariograms."""

from typing import Any, Self

from skmvn._core.typing import RandomState
from skmvn._law.wrappers import is_geographic
from skmvn.model_selection import semivariogram_check
from skmvn.plot._canvas import BLUE, PLAIN_TEXT, VERMILION, panels


class SemivariogramDisplay:
    """The data's semivariogram within a functional boxplot of simulated ones.

    Parameters
    ----------
    check : Bunch
        The result of :func:`~skmvn.model_selection.semivariogram_check`.
    distance_unit, unit : str, optional
        The units of the distances and of y.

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
    >>> from skmvn.plot import SemivariogramDisplay
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X, y)
    >>> display = SemivariogramDisplay.from_estimator(field, X, y, unit="m/s", random_state=0)
    """

    def __init__(
        self, check: Any, *, distance_unit: str | None = None, unit: str | None = None
    ) -> None:
        self.check = check
        self.distance_unit = distance_unit
        self.unit = unit

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        unit: str | None = None,
        random_state: RandomState = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Simulate and draw.

        Parameters
        ----------
        estimator, X, y, random_state
            As in :func:`~skmvn.model_selection.semivariogram_check`.
        unit : str, optional
            The unit of y.
        ax : Axes, optional
            Where to draw.
        **options
            That function's other keywords.

        Returns
        -------
        SemivariogramDisplay
            The display.
        """
        check = semivariogram_check(estimator, X, y, random_state=random_state, **options)
        distance_unit = "km" if is_geographic(estimator) else None
        return cls(check, distance_unit=distance_unit, unit=unit).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        SemivariogramDisplay
            The display.
        """
        (ax,) = panels(ax, 1, (6, 4.5))
        check = self.check
        x = check.distances
        band = {"color": BLUE, "linewidth": 0}
        ax.fill_between(x, *check.envelope, alpha=0.15, label="simulations, less outliers", **band)
        ax.fill_between(x, *check.central, alpha=0.35, label="central half", **band)
        ax.plot(x, check.median, color=BLUE, label="median")
        for k, curve in enumerate(check.simulated[check.outliers]):
            label = "outliers" if k == 0 else None
            ax.plot(x, curve, color="0.5", linestyle=":", linewidth=1, label=label)
        ax.plot(x, check.empirical, "o-", color=VERMILION, markersize=4, label="data")
        ax.set_xlabel(f"distance ({self.distance_unit or 'units of X'})", **PLAIN_TEXT)
        ax.set_ylabel(f"semivariance ({self.unit or 'units of y'})²", **PLAIN_TEXT)
        ax.set_ylim(bottom=0)
        ax.legend(loc="upper left", fontsize="small")
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
