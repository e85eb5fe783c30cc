"""Where the sites are: centred, scaled, and on the sphere for geographic data."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.geography import degrees_of, embed
from skmvn._core.typing import Array


@dataclass(frozen=True)
class Geometry:
    """Maps the user's coordinates to sites whose bounding box has a unit diagonal, and back."""

    metric: str
    latitude_first: bool
    origin: Array
    extent: float

    @classmethod
    def of(cls, X: Array, metric: str, latitude_first: bool) -> "Geometry":
        points = embed(X, metric, latitude_first)
        low, high = points.min(axis=0), points.max(axis=0)
        extent = float(np.linalg.norm(high - low)) or 1.0
        return cls(metric, latitude_first, (low + high) / 2, extent)

    def sites(self, X: Array, name: str = "X") -> Array:
        points = embed(X, self.metric, self.latitude_first, name)
        return np.ascontiguousarray((points - self.origin) / self.extent)

    def coordinates(self, sites: Array) -> Array:
        points = sites * self.extent + self.origin
        return points if self.metric == "euclidean" else degrees_of(points, self.latitude_first)


def typical_spacing(points: Array) -> float:
    """The median distance between a point and its nearest other; 1 if there is no other."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 1.0
    return float(np.median(KDTree(points).query(points[:: len(points) // 4096 + 1], 2)[0][:, 1]))


def typical_sites(sites: Array, count: int) -> Array:
    """A subset that is spread like the whole, whatever the order of the rows."""
    order = np.lexsort(sites.T)
    if len(sites) <= count:
        return sites[order]
    return sites[order[np.random.default_rng(0).choice(len(sites), count, replace=False)]]
