"""Where the sites are: centred, scaled, and on the sphere for geographic data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.geography import degrees_of, embed
from skmvn._core.typing import Array
from skmvn._field.parameters import Values

#: The key, among the values, of the matrix that makes the field isotropic, if there is one.
STRETCH = "stretch"


def stretched(values: Values, sites: Array) -> Array:
    """The sites in the space where the field is isotropic."""
    return sites @ values[STRETCH] if STRETCH in values else sites


@dataclass(frozen=True)
class Geometry:
    """Maps the user's coordinates to sites whose bounding box has a unit diagonal, and back."""

    metric: str
    latitude_first: bool
    origin: Array
    extent: float
    #: Where each column has its own unit: that unit over `extent`. Their product is 1.
    aspect: Any = 1.0

    @classmethod
    def of(cls, X: Array, metric: str, latitude_first: bool, by_column: bool = False) -> "Geometry":
        """The geometry of the coordinates X. `by_column` gives each column its own unit."""
        points = embed(X, metric, latitude_first)
        aspect = 1.0
        low = points.min(axis=0)
        high = points.max(axis=0)
        if by_column and metric == "euclidean":
            spreads = np.where(high > low, high - low, 1.0)
            aspect = spreads / np.exp(np.log(spreads).mean())
        # A single site has no extent, and gets 1.
        extent = float(np.linalg.norm((high - low) / aspect)) or 1.0
        return cls(metric, latitude_first, (low + high) / 2, extent, aspect)

    def sites(self, X: Array, name: str = "X") -> Array:
        """The coordinates X in working units. `name` is that of the argument, for errors."""
        points = embed(X, self.metric, self.latitude_first, name)
        return np.ascontiguousarray((points - self.origin) / (self.extent * self.aspect))

    def points(self, sites: Array) -> Array:
        """The sites in the metric's units."""
        return sites * (self.extent * self.aspect) + self.origin

    def coordinates(self, sites: Array) -> Array:
        """The inverse of `sites`."""
        points = self.points(sites)
        return points if self.metric == "euclidean" else degrees_of(points, self.latitude_first)


class Depths:
    """Measures how deep in a gap a place lies, as the distance to its fourth nearest site.

    The distance to the nearest would vary too much among scattered sites.
    """

    def __init__(self, values: Values, sites: Array) -> None:
        self._values = values
        self._sites = np.unique(sites, axis=0)
        self._tree = KDTree(stretched(values, self._sites))

    def at(self, sites: Array, are_known: bool) -> Array:
        """The depth of each site. Training sites (`are_known`) are not their own neighbours."""
        rank = 5 if are_known else 4
        return self._tree.query(stretched(self._values, sites), [rank])[0][:, 0]

    def typical(self) -> float:
        """The median depth of the training sites."""
        return float(np.median(self.at(typical_sites(self._sites, 4096), are_known=True)))


def typical_rows(sites: Array, count: int) -> Array:
    """Indices of a fixed random sample of up to `count` sites, whatever the rows' order."""
    order = np.lexsort(sites.T)
    if len(sites) <= count:
        return order
    return order[np.random.default_rng(0).choice(len(sites), count, replace=False)]


def typical_sites(sites: Array, count: int) -> Array:
    return sites[typical_rows(sites, count)]
