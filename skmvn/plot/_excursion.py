"""The display of an excursion set, drawn over the sites' marginal probabilities."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.typing import Array
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._law.wrappers import coordinates_of, is_geographic, stations_of, unwrap
from skmvn.plot._canvas import BLUE, ORANGE, SKY, light_greys, panels
from skmvn.plot._map import Overlay, Sites

_COVERAGE_LABEL = "each site's own probability"


class ExcursionSetDisplay:
    """The conservative set over the coverage, beside the pointwise set and Vorob'ev's.

    A two-sided set is drawn as its parts above and below, with the undecided region between them.

    Parameters
    ----------
    domain : array-like of shape (n_sites, 1) or (n_sites, 2)
        The sites, on a grid or scattered. Each colours the places to which it is nearest. A
        DataFrame's column names label the axes.
    coverage : ndarray of shape (n_sites,)
        Each site's own probability.
    mask, vorobev_mask : ndarray of bool
        The conservative set and the Vorob'ev expectation.
    confidence : float
        The confidence of the set, and the level of the pointwise one.
    geographic : bool, default=False
        Whether the domain is longitude and latitude.
    sign : ndarray of int, optional
        For a two-sided set: 1 above, -1 below and 0 where it is undecided.
    stations : array-like, optional
        The training sites, with the same columns. They are drawn as black dots, if there are at
        most 3,000, and the map fades far from them.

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
        sign: Array | None = None,
        stations: Any = None,
    ) -> None:
        self.domain = domain
        self.coverage = coverage
        self.mask = mask
        self.vorobev_mask = vorobev_mask
        self.confidence = confidence
        self.geographic = geographic
        self.sign = sign
        self.stations = stations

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
        model = unwrap(estimator)
        if not isinstance(model, ConservativeExcursionSet):
            raise ValueError(f"estimator must be a ConservativeExcursionSet; got {estimator!r}.")
        check_is_fitted(model, "mask_")
        domain = coordinates_of(model.estimator_, model._read_domain(model.domain_))
        event = model._fitted_event
        is_two_sided = event["sign"] == 0
        display = cls(
            domain,
            model.coverage_,
            model.mask_,
            model.vorobev_mask_,
            confidence=event["confidence"],
            geographic=is_geographic(model.estimator_),
            sign=model.sign_ if is_two_sided else None,
            stations=stations_of(model.estimator_),
        )
        return display.plot(ax)

    def _overlays(self) -> list[Overlay]:
        """Return the three sets, in the order in which they are drawn."""
        percent = f"{100 * self.confidence:g}%"
        if self.sign is not None:
            return [
                Overlay(self.sign == 0, "0.6", "undecided", "", is_filled=False),
                Overlay(self.sign < 0, BLUE, f"below, {percent} jointly", "-", is_filled=True),
                Overlay(self.sign > 0, ORANGE, f"above, {percent} jointly", "-", is_filled=True),
            ]
        pointwise_mask = self.coverage >= self.confidence
        return [
            Overlay(self.vorobev_mask, SKY, "Vorob'ev expectation", ":", is_filled=False),
            Overlay(pointwise_mask, BLUE, f"{percent} pointwise", "--", is_filled=False),
            Overlay(self.mask, ORANGE, f"{percent} jointly", "-", is_filled=True),
        ]

    def _draw_map(self, ax: Any, sites: Sites) -> None:
        if self.sign is None:
            sites.shade(ax, self.coverage, _COVERAGE_LABEL, cmap=light_greys(), limits=(0, 1))
        else:
            # The coverage is that of the likelier side, so at least 0.5. It is darkest at 0.5,
            # where the threshold's contour most probably runs.
            cmap = light_greys().reversed()
            sites.shade(ax, self.coverage, _COVERAGE_LABEL, cmap=cmap, limits=(0.5, 1))
        for overlay in self._overlays():
            sites.mark(ax, overlay)

    def _draw_line(self, ax: Any, sites: Sites) -> None:
        """Draw the coverage as a curve, and each set as a strip below 0."""
        order = np.argsort(sites.points[:, 0])
        x = sites.points[order, 0]
        ax.plot(x, self.coverage[order], color="black")
        for k, overlay in enumerate(self._overlays()):
            bottom = -0.05 * (k + 2)
            top = -0.05 * (k + 1.2)
            in_set = overlay.mask[order]
            ax.fill_between(x, bottom, top, where=in_set, color=overlay.color, label=overlay.label)
        sites.label(ax)
        ax.set(ylabel=_COVERAGE_LABEL, yticks=np.linspace(0, 1, 6))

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
        sites = Sites.of(self.domain, self.geographic, self.stations)
        (ax,) = panels(ax, 1, (7, 5.5))
        if sites.is_map:
            self._draw_map(ax, sites)
        else:
            self._draw_line(ax, sites)
        sites.show_stations(ax)
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=3,
            frameon=False,
            fontsize="small",
        )
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
