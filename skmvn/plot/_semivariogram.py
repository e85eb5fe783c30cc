"""The functional boxplot of simulated semivariograms."""

from typing import Any, Self

from skmvn._core.typing import RandomState
from skmvn._law.wrappers import is_geographic
from skmvn.model_selection import semivariogram_check
from skmvn.plot._canvas import BLUE, PLAIN, VERMILION, panels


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
        return cls(check, distance_unit="km" if is_geographic(estimator) else None, unit=unit).plot(
            ax
        )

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
        (ax,), check, x = panels(ax, 1, (6, 4.5)), self.check, self.check.distances
        ax.fill_between(
            x,
            *check.envelope,
            color=BLUE,
            alpha=0.15,
            linewidth=0,
            label="simulations, less outliers",
        )
        ax.fill_between(
            x, *check.central, color=BLUE, alpha=0.35, linewidth=0, label="central half"
        )
        ax.plot(x, check.median, color=BLUE, label="median")
        for k, curve in enumerate(check.simulated[check.outliers]):
            ax.plot(
                x, curve, color="0.5", linestyle=":", linewidth=1, label=None if k else "outliers"
            )
        ax.plot(x, check.empirical, "o-", color=VERMILION, markersize=4, label="data")
        ax.set_xlabel(f"distance ({self.distance_unit or 'units of X'})", **PLAIN)
        ax.set_ylabel(f"semivariance ({self.unit or 'units of y'})²", **PLAIN)
        ax.set_ylim(bottom=0)
        ax.legend(loc="upper left", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self
