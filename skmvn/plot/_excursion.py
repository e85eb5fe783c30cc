"""An excursion set over its coverage."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.tables import with_names
from skmvn._core.typing import Array
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._law.readers import coordinates_of, is_geographic, unwrap
from skmvn.plot._canvas import BLUE, ORANGE, SKY, Sites, light_greys, panels


class ExcursionSetDisplay:
    """The conservative set over the coverage, beside the pointwise set and Vorob'ev's.

    Parameters
    ----------
    domain : array-like of shape (n_sites, 1) or (n_sites, 2)
        The sites, scattered or on a grid. A DataFrame's column names label the axes.
    coverage : ndarray of shape (n_sites,)
        Each site's own probability.
    mask, vorobev_mask : ndarray of bool
        The conservative set and the Vorob'ev expectation.
    confidence : float
        The confidence of the set, and the level of the pointwise one.
    geographic : bool, default=False
        Whether the domain is longitude and latitude.

    Attributes
    ----------
    ax_ : Axes
        The axes.
    figure_ : Figure
        The figure.

    Examples
    --------
    >>> from skmvn import ConservativeExcursionSet
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.plot import ExcursionSetDisplay
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> model = ConservativeExcursionSet(threshold=3, random_state=0).fit(X, y)
    >>> display = ExcursionSetDisplay.from_estimator(model)
    """

    def __init__(
        self,
        domain: Any,
        coverage: Array,
        mask: Array,
        vorobev_mask: Array,
        *,
        confidence: float,
        geographic: bool = False,
    ) -> None:
        self.domain = domain
        self.coverage = coverage
        self.mask = mask
        self.vorobev_mask = vorobev_mask
        self.confidence = confidence
        self.geographic = geographic

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a fitted set on its domain.

        Parameters
        ----------
        estimator : ConservativeExcursionSet
            The fitted estimator, or a Pipeline that ends in one.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ExcursionSetDisplay
            The display.
        """
        model = unwrap(estimator)[0]
        if not isinstance(model, ConservativeExcursionSet):
            raise ValueError(f"estimator must be a ConservativeExcursionSet; got {estimator!r}.")
        check_is_fitted(model, "mask_")
        domain = coordinates_of(model.estimator_, with_names(model, model.domain_))
        parts = domain, model.coverage_, model.mask_, model.vorobev_mask_
        confidence = model._fitted_event["confidence"]
        return cls(*parts, confidence=confidence, geographic=is_geographic(model.estimator_)).plot(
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
        ExcursionSetDisplay
            The display.
        """
        sites = Sites.of(self.domain, getattr(self.domain, "columns", None), self.geographic)
        (ax,), percent = panels(ax, 1, (7, 5.5)), f"{100 * self.confidence:g}%"
        layers = [
            (self.vorobev_mask, SKY, "Vorob'ev expectation", ":"),
            (self.coverage >= self.confidence, BLUE, f"{percent} pointwise", "--"),
            (self.mask, ORANGE, f"{percent} jointly", "-"),
        ]
        if len(sites.labels) == 2:
            sites.shade(
                ax, self.coverage, "coverage probability", cmap=light_greys(), vmin=0, vmax=1
            )
            for layer in layers:
                sites.mark(ax, *layer, is_filled=layer is layers[-1])
        else:
            order = np.argsort(sites.points[:, 0])
            x = sites.points[order, 0]
            ax.plot(x, self.coverage[order], color="black")
            for k, (mask, color, label, _) in enumerate(layers):
                ax.fill_between(
                    x,
                    -0.05 * (k + 2),
                    -0.05 * (k + 1.2),
                    where=mask[order],
                    color=color,
                    label=label,
                )
            sites.label(ax)
            ax.set(ylabel="coverage probability", yticks=np.linspace(0, 1, 6))
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=3,
            frameon=False,
            markerscale=2,
            fontsize="small",
        )
        self.ax_, self.figure_ = ax, ax.figure
        return self
