"""Longitudes and latitudes: recognising their columns, and mapping them to points in space."""

import re
from typing import Any

import numpy as np

from skmvn._core.runtime import warn
from skmvn._core.typing import Array

EARTH_RADIUS_KM = 6371.0088
METRICS = ("euclidean", "geographic")
_LONGITUDES = {"lon", "lons", "lng", "longitude", "longitudes"}
_LATITUDES = {"lat", "lats", "latitude", "latitudes"}
#: The words that may follow "long" in the name of a longitude.
_UNITS = {"deg", "degree", "degrees", "dd", "dec", "decimal", "e", "east", "w", "wgs", "nad", "x"}
#: A narrower band of empty longitudes is a gap within global data, and not their edge.
_LEAST_EDGE_DEGREES = 45


def name_words(name: Any) -> list[str]:
    """Split a column's name into lower-case words, without any ColumnTransformer prefix."""
    unprefixed = str(name).rpartition("__")[2]
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", unprefixed)]


def named_direction(name: Any, *, is_strict: bool = False) -> int:
    """Return 1 for the name of a longitude, -1 for that of a latitude, and 0 for neither or both.

    Use `is_strict` for a column that need not be a coordinate at all. "long" is also an adjective,
    as in long_term_mean, so only a unit may then follow it.
    """
    words = name_words(name)
    is_long = "long" in words
    if is_long and is_strict:
        is_long = set(words[words.index("long") + 1 :]) <= _UNITS
    is_longitude = is_long or bool(_LONGITUDES & set(words))
    is_latitude = bool(_LATITUDES & set(words))
    if is_longitude == is_latitude:
        return 0
    return 1 if is_longitude else -1


def named_axis(name: Any) -> int | None:
    """0 for the name of an eastward coordinate, 1 for a northward one, and else None."""
    direction = named_direction(name)
    if direction != 0:
        return 0 if direction > 0 else 1
    words = set(name_words(name))
    is_east = bool(words & {"x", "east", "easting"})
    is_north = bool(words & {"y", "north", "northing"})
    if is_east == is_north:
        return None
    return 0 if is_east else 1


def named_order(names: Any) -> int:
    """1 if the names put longitude first, -1 if they put latitude first, 0 if they do not say."""
    if names is None or len(names) != 2:
        return 0
    return int(np.sign(named_direction(names[0]) - named_direction(names[1])))


def is_northing_first(names: Any) -> bool:
    """Whether the names are those of a projection's y and then its x."""
    return names is not None and [named_axis(name) for name in names] == [1, 0]


def read_latitude_first(names: Any) -> bool:
    """Whether latitude comes first. Warns of names that hint at it without saying so."""
    if names is not None and len(names) == 2 and not named_order(names):
        first, second = (" ".join(name_words(name)) for name in names)
        if re.search(r"lat|north|\by\b", first) or re.search(r"lon|lng|east|\bx\b", second):
            warn(
                f"The columns {list(names)} are taken as (longitude, latitude), though their names "
                "suggest the reverse. Name them 'lon' and 'lat' to say which is which."
            )
    return named_order(names) < 0


def embed(X: Array, metric: str, latitude_first: bool = False, name: str = "X") -> Array:
    """Return coordinates in which distances are Euclidean.

    For the geographic metric, degrees of shape (n, 2) become points of shape (n, 3) on the Earth's
    sphere, in km, so that distances are chords. `name` is the argument's name in errors.
    """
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
    lon = np.radians(np.where(abs(latitude) == 90, 0, longitude % 360))
    lat = np.radians(latitude)
    cos_lat = np.cos(lat)
    return EARTH_RADIUS_KM * np.column_stack(
        [cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)]
    )


def degrees_of(points: Array, latitude_first: bool) -> Array:
    """Invert `embed`: turn points of shape (n, 3) into degrees of shape (n, 2)."""
    x, y, z = points.T
    angles = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return angles[:, ::-1].copy() if latitude_first else angles


def tangent_axes(directions: Array) -> Array:
    """Return the unit vectors east, north and up, as rows, at the mean of (n, 3) directions."""
    x_axis, _, polar_axis = np.eye(3)
    centre = directions.mean(axis=0)
    length = np.linalg.norm(centre)
    # Sites all round the globe have no mean direction, and a pole has no east. The x axis is an
    # arbitrary choice for both cases.
    up = centre / length if length > 0.01 else x_axis
    east = np.cross(polar_axis if abs(up[2]) < 0.99 else x_axis, up)
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(up, east), up])


def unwrap_longitudes(longitudes: Array) -> Array:
    """Shift some longitudes by 360, so that data across the date line, or 0, do not jump."""
    ordered = np.unique(longitudes)
    gaps = np.diff(ordered)
    outer_gap = 360 - np.ptp(ordered)
    if gaps.max(initial=0.0) <= max(outer_gap, _LEAST_EDGE_DEGREES):
        return longitudes
    joined = np.where(longitudes <= ordered[np.argmax(gaps)], longitudes + 360, longitudes)
    return joined - 360 if joined.max() > 360 else joined
