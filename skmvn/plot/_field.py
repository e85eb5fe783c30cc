"""A field's mean and uncertainty."""

from typing import Any, Self

import numpy as np

from skmvn._core.grids import default_domain
from skmvn._core.tables import with_names
from skmvn._core.typing import Array
from skmvn._law.readers import coordinates_of, has_covariates, is_geographic, read_law, unwrap
from skmvn.plot._canvas import BLUE, PLAIN, Sites, panels


class FieldDisplay:
    """Maps of the predictive mean and standard deviation, or on a line a curve with its band.

    Parameters
    ----------
    X : array-like of shape (n_sites, 1) or (n_sites, 2)
        The sites, scattered or on a grid. A DataFrame's column names label the axes.
    mean, std : ndarray of shape (n_sites,)
        The predictions.
    geographic : bool, default=False
        Whether X is longitude and latitude.
    label : str, default="y"
        The name of the quantity, with its unit.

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
        self, X: Any, mean: Array, std: Array, *, geographic: bool = False, label: str = "y"
    ) -> None:
        self.X = X
        self.mean = mean
        self.std = std
        self.geographic = geographic
        self.label = label

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, *, label: str = "y", ax: Any = None
    ) -> Self:
        """Predict and draw.

        Parameters
        ----------
        estimator : estimator
            What :func:`~skmvn.metrics.log_score` accepts.
        X : array-like, optional
            The sites. By default a grid over the training data, which a Pipeline does not keep.
        label : str, default="y"
            The name of the quantity, with its unit.
        ax : Axes or two Axes, optional
            Where to draw.

        Returns
        -------
        FieldDisplay
            The display.
        """
        if X is None:
            if not hasattr(estimator, "X_train_"):
                raise ValueError("X is None, and the estimator keeps no training sites; pass X.")
            names = getattr(estimator, "feature_names_in_", None)
            grid = np.asarray(estimator.X_train_)
            if not has_covariates(estimator):
                grid = default_domain(grid, is_geographic(estimator), names)
            X = with_names(unwrap(estimator)[0], grid)
        mean, std = read_law(estimator, X).moments()
        return cls(
            coordinates_of(estimator, X),
            mean,
            std,
            geographic=is_geographic(estimator),
            label=label,
        ).plot(ax)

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
        sites = Sites.of(self.X, getattr(self.X, "columns", None), self.geographic)
        if len(sites.labels) == 2:
            axes = panels(ax, 2, (11, 4))
            sites.shade(axes[0], self.mean, self.label, cmap="viridis")
            sites.shade(axes[1], self.std, self.label, cmap="cividis")
            axes[0].set_title("predictive mean")
            axes[1].set_title("predictive standard deviation")
            self.ax_, self.figure_ = np.array(axes), axes[0].figure
            return self
        (ax,), order = panels(ax, 1, (7, 4)), np.argsort(sites.points[:, 0])
        x, mean, std = sites.points[order, 0], self.mean[order], self.std[order]
        ax.plot(x, mean, color=BLUE, label="predictive mean")
        ax.fill_between(
            x,
            mean - 2 * std,
            mean + 2 * std,
            color=BLUE,
            alpha=0.2,
            label="± 2 standard deviations",
        )
        sites.label(ax)
        ax.set_ylabel(self.label, **PLAIN)
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
