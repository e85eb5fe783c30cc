"""The placement of the knots: on a lattice over the sites, at the sites, or where a user says."""

import itertools
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.checks import check_count
from skmvn._core.geography import EARTH_RADIUS_KM, named_order, tangent_axes
from skmvn._core.grids import first_occurrences
from skmvn._core.typing import Array
from skmvn._field.model.geometry import Geometry
from skmvn._linalg.ordering import site_tiles
from skmvn._tables.geometry import in_crs
from skmvn._tables.reader import read_table
from skmvn._tables.table import Table

#: An evaluation's cost grows as the square of the number of knots.
_MOST_DEFAULT_KNOTS = 1200
#: Replicates' knots cost less in a fit, but a prediction draws them all together.
_MOST_OVER_REPLICATES = 2400


def place_knots(
    knots: Any, sites: Array, geometry: Geometry, coordinates: Table, n_replicates: int = 1
) -> tuple[Array, str]:
    """The argument `knots` in working units, and its kind. `coordinates` are the sites as given."""
    if isinstance(knots, str):
        if knots == "sites":
            return sites[first_occurrences(sites)], "sites"
        if knots != "auto":
            raise ValueError(f"knots must be 'auto', 'sites', a count or an array; got {knots!r}.")
        # A knot for every two sites when they are few, for every four when they are many.
        n_sites = min(len(np.unique(sites, axis=0)), len(sites) // n_replicates)
        knots = max(min(n_sites // 2, 80), min(n_sites // 4, _MOST_DEFAULT_KNOTS))
        knots = max(min(knots, _MOST_OVER_REPLICATES // n_replicates), 1)
    if isinstance(knots, Integral):
        check_count("knots", knots)
        return _lattice_knots(sites, int(knots), geometry), "lattice"
    return geometry.sites(_read_knots(knots, geometry, coordinates), "knots"), "given"


def _read_knots(knots: Any, geometry: Geometry, coordinates: Table) -> Array:
    """A table of knots, with the columns, the CRS and the units of the `coordinates`."""
    width = coordinates.shape[1]
    form = f"knots must be 'auto', 'sites', a count or an array of shape (n_knots, {width})"
    try:
        table = in_crs(read_table(knots, "knots"), coordinates.crs)
    except ValueError as error:
        raise ValueError(f"{form}; got shape {np.shape(knots)}.") from error
    if table.shape[1] != width:
        raise ValueError(f"{form}; got shape {table.shape}.")
    if table.has_header:
        order = _column_order(table.header, coordinates.names, geometry)
        table = table.select(np.arange(table.shape[1])[order])
    in_same_units = (
        replace(column, unit=coordinate.unit)
        for column, coordinate in zip(table.columns, coordinates.columns, strict=True)
    )
    return replace(table, columns=tuple(in_same_units)).numbers()


def _column_order(header: list[Any], names: Any, geometry: Geometry) -> Any:
    """An index that puts the knots' columns in X's order: by name if possible, else as they are."""
    names = [] if names is None else list(names)
    if set(header) == set(names):
        return [header.index(name) for name in names]
    if geometry.metric == "geographic" and named_order(header):
        is_latitude_first = named_order(header) < 0
        return slice(None, None, 1 if is_latitude_first == geometry.latitude_first else -1)
    if any(name in header and header[k] != name for k, name in enumerate(names)):
        raise ValueError(f"knots has columns {header}; give those of X, {names}.")
    return slice(None)


def _footprint(points: Array, tree: KDTree, spacing: float) -> Array:
    """The nodes of a square lattice that lie within 0.9 spacings of one of the `points`."""
    corners = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))
    cells = np.unique(np.floor(points / spacing), axis=0)
    nodes = np.unique((cells[:, None] + corners).reshape(-1, points.shape[1]), axis=0) * spacing
    return nodes[tree.query(nodes)[0] < 0.9 * spacing]


def _lattice(points: Array, count: int) -> Array:
    """The finest square lattice with at most `count` nodes in the footprint, by bisection."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    # About 40 points a node are enough to outline the footprint.
    points = points[:: len(points) // (40 * count) + 1] - centre
    tree = KDTree(points)
    reach = float(np.linalg.norm(np.ptp(points, axis=0)))
    best = np.zeros((1, points.shape[1]))
    # The odd factors keep the lattice out of step with sites on a grid.
    coarse = 1.37 * reach
    fine = 0.137 * reach / count
    for _ in range(12):
        spacing = (coarse * fine) ** 0.5
        nodes = _footprint(points, tree, spacing)
        if len(nodes) > count:
            fine = spacing
        else:
            best = nodes
            coarse = spacing
    return best + centre


def _lattice_on_sphere(directions: Array, count: int) -> Array:
    """A lattice in Lambert's equal-area projection about the middle of the sites."""
    *axes, middle = tangent_axes(directions)
    stretch = np.sqrt(2 / np.maximum(1 + directions @ middle, 1e-12))
    plane = _lattice(directions @ np.transpose(axes) * stretch[:, None], count)
    squared_radius = (plane**2).sum(axis=1, keepdims=True)
    # The whole sphere projects onto a disc of radius 2.
    is_on_sphere = squared_radius[:, 0] < 4
    plane = plane[is_on_sphere]
    squared_radius = squared_radius[is_on_sphere]
    return (1 - squared_radius / 2) * middle + np.sqrt(1 - squared_radius / 4) * (plane @ axes)


def _lattice_knots(sites: Array, count: int, geometry: Geometry) -> Array:
    """At most `count` knots. Beyond three dimensions they are the centres of k-d cells."""
    sites = np.unique(sites, axis=0)
    varies = np.ptp(sites, axis=0) > 0
    if len(sites) == 1:
        return sites
    if geometry.metric == "geographic":
        directions = geometry.points(sites) / EARTH_RADIUS_KM
        points = EARTH_RADIUS_KM * _lattice_on_sphere(directions, count)
        return (points - geometry.origin) / geometry.extent
    if varies.sum() > 3:
        cells = site_tiles(sites, -(-len(sites) // count))
        return np.array([sites[cell].mean(axis=0) for cell in cells])
    nodes = _lattice(sites[:, varies], count)
    knots = np.tile(sites[0], (len(nodes), 1))
    knots[:, varies] = nodes
    return knots
