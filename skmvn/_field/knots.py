"""Where the knots go."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.typing import Array
from skmvn._field.frame import EARTH_RADIUS_KM, Frame
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.ordering import spatial_tiles

MOST_DEFAULT_KNOTS = 1200


def default_count(n_sites: int) -> int:
    """A knot for every two sites when they are few, for every four when they are many."""
    return max(min(n_sites // 2, 80), min(n_sites // 4, MOST_DEFAULT_KNOTS), 1)


def typical_spacing(points: Array) -> float:
    """The median distance between a point and its nearest other; 1 if there is no other."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 1.0
    return float(np.median(KDTree(points).query(points[:: len(points) // 4096 + 1], 2)[0][:, 1]))


def _footprint(points: Array, tree: KDTree, spacing: float) -> Array:
    """The lattice points that have a site nearer than the spacing."""
    corners = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))
    cells = np.unique(np.floor(points / spacing), axis=0)
    nodes = np.unique((cells[:, None] + corners).reshape(-1, points.shape[1]), axis=0) * spacing
    return nodes[tree.query(nodes)[0] < 0.9 * spacing]


def _lattice(points: Array, count: int) -> Array:
    """The finest square lattice with at most `count` points in the footprint."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    points = points[:: len(points) // (40 * count) + 1] - centre
    tree, reach = KDTree(points), float(np.linalg.norm(np.ptp(points, axis=0)))
    best, coarse, fine = np.zeros((1, points.shape[1])), 1.37 * reach, 0.137 * reach / count
    for _ in range(12):
        spacing = (coarse * fine) ** 0.5
        nodes = _footprint(points, tree, spacing)
        if len(nodes) > count:
            fine = spacing
        else:
            best, coarse = nodes, spacing
    return best + centre


def _lattice_on_sphere(directions: Array, count: int) -> Array:
    """A lattice in Lambert's equal-area projection about the middle of the sites."""
    middle = directions.mean(axis=0)
    middle = middle / np.linalg.norm(middle) if np.linalg.norm(middle) > 0.01 else np.eye(3)[0]
    east = np.cross(np.eye(3)[2 if abs(middle[2]) < 0.99 else 0], middle)
    axes = np.array([east, np.cross(middle, east)]) / np.linalg.norm(east)
    stretch = np.sqrt(2 / np.maximum(1 + directions @ middle, 1e-12))
    plane = _lattice(directions @ axes.T * stretch[:, None], count)
    square = (plane**2).sum(axis=1, keepdims=True)
    plane, square = plane[square[:, 0] < 4], square[square[:, 0] < 4]
    return (1 - square / 2) * middle + np.sqrt(1 - square / 4) * (plane @ axes)


def lattice_knots(sites: Array, count: int, frame: Frame) -> Array:
    """At most `count` knots. Beyond three dimensions they are the centres of k-d cells."""
    sites = np.unique(sites, axis=0)
    varies = np.ptp(sites, axis=0) > 0
    if len(sites) == 1:
        return sites
    if frame.metric == "geographic":
        directions = (sites * frame.extent + frame.origin) / EARTH_RADIUS_KM
        return (
            EARTH_RADIUS_KM * _lattice_on_sphere(directions, count) - frame.origin
        ) / frame.extent
    if varies.sum() > 3:
        cells = spatial_tiles(MaternCovariance(sites, 0.5, 1.0), -(-len(sites) // count))
        return np.array([sites[cell].mean(axis=0) for cell in cells])
    nodes = _lattice(sites[:, varies], count)
    knots = np.tile(sites[0], (len(nodes), 1))
    knots[:, varies] = nodes
    return knots
