"""Longitudes and latitudes: which column is which, and where a pair lies in space."""

import re
from typing import Any

import numpy as np

from skmvn._core.runtime import warn
from skmvn._core.typing import Array

EARTH_RADIUS_KM = 6371.0088
METRICS = ("euclidean", "geographic")
_LONGITUDES = {"lon", "lons", "lng", "longitude", "longitudes"}
_LATITUDES = {"lat", "lats", "latitude", "latitudes"}
_UNITS = {"deg", "degree", "degrees", "dd", "dec", "decimal", "e", "east", "w", "wgs", "nad", "x"}
#: A narrower band of empty longitudes is a gap within global data, and not their edge.
_LEAST_EDGE_DEGREES = 45


def name_words(name: Any) -> list[str]:
    """The words of a column's name, less the prefix that a ColumnTransformer adds."""
    own = str(name).rpartition("__")[2]
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", own)]


def named_direction(name: Any, *, is_strict: bool = False) -> int:
    """1 for the name of a longitude, -1 for that of a latitude, and else 0.

    Be strict with a name that need not be a coordinate's at all. "long" is an adjective too, as in
    long_term_mean, so only a unit may then follow it.
    """
    words = name_words(name)
    is_long = "long" in words
    if is_long and is_strict:
        is_long = set(words[words.index("long") + 1 :]) <= _UNITS
    return int(is_long or bool(_LONGITUDES & set(words))) - bool(_LATITUDES & set(words))


def bearing(name: Any) -> int | None:
    """0 for the name of an eastward coordinate, 1 for a northward one, and else None."""
    if direction := named_direction(name):
        return 0 if direction > 0 else 1
    words = set(name_words(name))
    is_east = bool(words & {"x", "east", "easting"})
    is_north = bool(words & {"y", "north", "northing"})
    return None if is_east == is_north else int(is_north)


def named_order(names: Any) -> int:
    """1 if the names put longitude first, -1 if they put latitude first, 0 if they do not say."""
    if names is None or len(names) != 2:
        return 0
    return int(np.sign(named_direction(names[0]) - named_direction(names[1])))


def is_northing_first(names: Any) -> bool:
    """Whether the names are those of a projection's y and then its x."""
    return names is not None and [bearing(name) for name in names] == [1, 0]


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
    east = np.radians(np.where(abs(latitude) == 90, 0, longitude % 360))
    north = np.radians(latitude)
    ring = np.cos(north)
    return EARTH_RADIUS_KM * np.column_stack(
        [ring * np.cos(east), ring * np.sin(east), np.sin(north)]
    )


def degrees_of(points: Array, latitude_first: bool) -> Array:
    """The reverse of `embed`."""
    x, y, z = points.T
    angles = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return angles[:, ::-1].copy() if latitude_first else angles


def tangent_axes(directions: Array) -> Array:
    """Unit vectors east, north and up, at the middle of some unit vectors."""
    up = directions.mean(axis=0)
    # Sites all round the globe have no middle, and a pole has no east.
    up = up / np.linalg.norm(up) if np.linalg.norm(up) > 0.01 else np.eye(3)[0]
    east = np.cross(np.eye(3)[2 if abs(up[2]) < 0.99 else 0], up)
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(up, east), up])


def in_one_piece(longitudes: Array) -> Array:
    """The same meridians, numbered so that data across the date line, or across 0, do not jump."""
    ordered = np.unique(longitudes)
    gaps = np.diff(ordered)
    if gaps.max(initial=0.0) <= max(360 - np.ptp(ordered), _LEAST_EDGE_DEGREES):
        return longitudes
    joined = np.where(longitudes <= ordered[np.argmax(gaps)], longitudes + 360, longitudes)
    return joined - 360 if joined.max() > 360 else joined
