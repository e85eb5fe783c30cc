"""The display of the table that `compare_models` returns."""

from typing import Any, Self

import numpy as np

from skmvn.model_selection import compare_models
from skmvn.plot._canvas import BLUE, PLAIN_TEXT, panels


class ModelComparisonDisplay:
    """Held-out scores of several models, each with one standard error on either side.

    Parameters
    ----------
    table : DataFrame
        The result of :func:`~skmvn.model_selection.compare_models`.
    unit : str, optional
        The unit of y.

    Attributes
    ----------
    ax_ : ndarray of Axes
        One for each of RMSE, CRPS, log score and coverage.
    figure_ : Figure
        The figure.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.plot import ModelComparisonDisplay
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> models = {f"nu={nu}": GaussianField(nu=nu, random_state=0) for nu in (0.5, 1.5)}
    >>> display = ModelComparisonDisplay.from_estimator(models, X, y, cv=3, unit="m/s")
    """

    def __init__(self, table: Any, *, unit: str | None = None) -> None:
        self.table = table
        self.unit = unit

    @classmethod
    def from_estimator(
        cls, models: Any, X: Any, y: Any, *, unit: str | None = None, ax: Any = None, **options: Any
    ) -> Self:
        """Cross-validate and draw.

        Parameters
        ----------
        models, X, y
            As in :func:`~skmvn.model_selection.compare_models`.
        unit : str, optional
            The unit of y.
        ax : Axes or four Axes, optional
            Where to draw.
        **options
            That function's keywords.

        Returns
        -------
        ModelComparisonDisplay
            The display.
        """
        return cls(compare_models(models, X, y, **options), unit=unit).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw.

        Parameters
        ----------
        ax : Axes or four Axes, optional
            Where to draw. One Axes is split in four.

        Returns
        -------
        ModelComparisonDisplay
            The display.
        """
        table = self.table
        unit = self.unit or "units of y"
        rows = np.arange(len(table))
        labels = {
            "rmse": f"RMSE ({unit})\nlower is better",
            "crps": f"CRPS ({unit})\nlower is better",
            "log_score": "log score (nats a site)\nhigher is better",
            "coverage": "interval coverage\n(share of sites)",
        }
        axes = panels(ax, 4, (11, 1.4 + 0.45 * len(table)))
        for panel, (column, label) in zip(axes, labels.items(), strict=True):
            errors = table[f"{column}_se"]
            panel.errorbar(table[column], rows, xerr=errors, fmt="o", color=BLUE, capsize=3)
            panel.set_xlabel(label, **PLAIN_TEXT)
            names = [str(name) if panel is axes[0] else "" for name in table.index]
            panel.set_yticks(rows, names, **PLAIN_TEXT)
            # The limits are reversed, so that the first model is on top.
            panel.set_ylim(len(table) - 0.5, -0.5)
            panel.locator_params(axis="x", nbins=4)
        if "interval" in table.attrs:
            axes[-1].axvline(table.attrs["interval"], color="0.4", linestyle="--")
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self
