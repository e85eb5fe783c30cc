"""The units in which a field is fitted: centred, scaled, and on the sphere for geographic sites."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.typing import Array

EARTH_RADIUS_KM = 6371.0088
METRICS = ("euclidean", "geographic")
_LONGITUDES, _LATITUDES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")


def is_latitude_first(names: Any) -> bool:
    """Whether the column names say that latitude comes before longitude."""
    if names is None or len(names) != 2:
        return False
    first, second = (str(name).lower() for name in names)
    return first in _LATITUDES or second in _LONGITUDES


def embed(X: Array, metric: str, latitude_first: bool = False, name: str = "X") -> Array:
    """Coordinates whose Euclidean distances are those of the metric."""
    if metric == "euclidean":
        return X
    if X.shape[1] != 2:
        raise ValueError(
            f"metric='geographic' needs {name} to have 2 columns, longitude and latitude; "
            f"got {X.shape[1]}."
        )
    longitude, latitude = (X[:, ::-1] if latitude_first else X).T
    if np.abs(latitude).max(initial=0.0) > 90:
        raise ValueError(
            f"{name} has a latitude of {latitude[np.argmax(np.abs(latitude))]:g}, beyond 90 "
            "degrees. Are the columns swapped? The order is (longitude, latitude)."
        )
    # One place must get one set of coordinates: 180 is -180, and a pole has no longitude.
    east, north = (
        np.radians(np.where(abs(latitude) == 90, 0, longitude % 360)),
        np.radians(latitude),
    )
    ring = np.cos(north)
    return EARTH_RADIUS_KM * np.column_stack(
        [ring * np.cos(east), ring * np.sin(east), np.sin(north)]
    )


@dataclass(frozen=True)
class Frame:
    """Maps the user's X and y to working units and back."""

    metric: str
    latitude_first: bool
    origin: Array
    extent: float
    level: float
    #: Negative when y is mirrored, so that the search sees y and -y as the same data.
    unit: float

    @classmethod
    def of(cls, X: Array, y: Array, metric: str, latitude_first: bool) -> "Frame":
        """The frame in which the sites' box has a unit diagonal, and y is standard."""
        points = embed(X, metric, latitude_first)
        low, high = points.min(axis=0), points.max(axis=0)
        level, reach = float(np.mean(y) if np.ptp(y) else y[0]), float(np.ptp(y))
        unit = abs(level) or 1.0
        if reach:
            centred = (y - level) / reach
            unit = reach * float(centred.std()) * (-1 if np.mean(centred**3) < 0 else 1)
        extent = float(np.linalg.norm(high - low)) or 1.0
        return cls(metric, latitude_first, (low + high) / 2, extent, level, unit)

    @classmethod
    def identity(cls) -> "Frame":
        """The frame that changes nothing."""
        return cls("euclidean", False, np.zeros(1), 1.0, 0.0, 1.0)

    def sites(self, X: Array, name: str = "X") -> Array:
        """Working coordinates."""
        points = embed(X, self.metric, self.latitude_first, name)
        return np.ascontiguousarray((points - self.origin) / self.extent)

    def coordinates(self, sites: Array) -> Array:
        """The user's coordinates."""
        points = sites * self.extent + self.origin
        if self.metric == "euclidean":
            return points
        x, y, z = points.T
        angles = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
        return angles[:, ::-1].copy() if self.latitude_first else angles

    def _conversion(self, name: str) -> tuple[float, float]:
        units = {
            "location": self.unit,
            "scale": abs(self.unit),
            "skew": self.unit,
            "nugget": self.unit**2,
        }
        return self.level if name == "location" else 0.0, units.get(name, self.extent)

    def to_working(self, name: str, value: float) -> float:
        """A parameter in working units."""
        shift, unit = self._conversion(name)
        return (value - shift) / unit

    def to_user(self, name: str, value: float) -> float:
        """A parameter in the user's units."""
        shift, unit = self._conversion(name)
        return float(shift + value * unit) + 0.0
