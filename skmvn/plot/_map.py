"""Filled maps of values at gridded or scattered sites.

Sites that form a grid are drawn on it. Scattered ones are drawn on a fine raster, whose cells
each show the nearest site, or nothing if that is far. The map fades far from the *stations*, the
training sites.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.geography import embed, named_order, unwrap_longitudes
from skmvn._core.typing import Array
from skmvn._tables.geometry import in_crs, is_in_degrees
from skmvn._tables.reader import read_table
from skmvn._tables.table import Table
from skmvn.plot._canvas import PLAIN_TEXT

#: The cells along each side of a map that is filled from scattered sites.
_RASTER_SIDE = 400
#: Up to this many scattered sites are also drawn as dots.
_MAX_DOTS = 600
#: More stations than this would hide the map, so none are drawn.
_MAX_STATIONS = 3000
#: The opacity of what lies far from every station.
_MIN_OPACITY = 0.1
#: A colour bar's ``extend``, by whether there are values below its range and above it.
_COLORBAR_EXTEND = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


class Overlay(NamedTuple):
    """A set of sites, and how it is drawn over a map. An empty `linestyle` means no outline."""

    mask: Array
    color: str
    label: str
    linestyle: str
    is_filled: bool


class _Raster(NamedTuple):
    """A grid of cells. `site`, of shape (len(y), len(x)), is the site that each shows, or -1."""

    x: Array
    y: Array
    site: Array

    def mesh(self, values: Array) -> tuple[Array, Array, Array]:
        """Return matplotlib's (x, y, z) for a value at each site. Cells with no site are masked."""
        return self.x, self.y, np.ma.masked_where(self.site < 0, np.asarray(values)[self.site])


def _grid_points(x: Array, y: Array) -> Array:
    """Return a grid's points, with x varying fastest; shape (len(y) * len(x), 2)."""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])


def _neighbour_radius(points: Array) -> float:
    """Return the 90th percentile of the distance to the fourth nearest other point.

    Few gaps between the points are wider. It is estimated from at most 4,096 of them.
    """
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return math.inf
    sample = points[:: len(points) // 4096 + 1]
    # The nearest point to each is itself.
    rank = min(5, len(points))
    distances, _ = KDTree(points).query(sample, [rank])
    return float(np.quantile(distances, 0.9))


def _is_evenly_spaced(axis: Array) -> bool:
    steps = np.diff(axis)
    return bool(steps.max() < 1.01 * steps.min())


@dataclass(frozen=True)
class Sites:
    """Sites on a line or a plane, and any stations, with the horizontal coordinate first."""

    points: Array
    labels: list[str]
    geographic: bool
    stations: Array | None

    @classmethod
    def of(cls, X: Any, geographic: bool, stations: Any = None) -> "Sites":
        """Read sites, and name their axes. `stations` have the columns of X."""
        table = read_table(X)
        if table.points:
            table = table.select(table.points)
        if table.shape[1] > 2:
            raise ValueError(f"X must have one or two columns to be drawn; got {table.header}.")
        points = table.numbers()
        if stations is not None:
            stations = _read_stations(stations, table)
        geographic = geographic or is_in_degrees(table.crs)
        if geographic:
            points, stations = _with_continuous_longitudes(points, stations, table.header)
            labels = ["longitude (°E)", "latitude (°N)"]
        else:
            labels = [str(name) if table.has_header else f"x{name}" for name in table.header]
        return cls(points, labels, geographic, stations)

    @property
    def is_map(self) -> bool:
        """Whether the sites lie on a plane, and not on a line."""
        return len(self.labels) == 2

    @property
    def _aspect(self) -> float | None:
        """The aspect ratio for true proportions, or None if the axes seem to differ in units."""
        if self.geographic:
            return 1 / max(math.cos(math.radians(self.points[:, 1].mean())), 0.1)
        width, height = np.ptp(self.points, axis=0)
        return 1.0 if 0.2 * height < width < 5 * height else None

    def _embedded(self, points: Array) -> Array:
        """Return coordinates whose Euclidean distances are those that the map shows."""
        if self.geographic:
            return embed(points, "geographic")
        sides = np.ptp(self.points, axis=0)
        if self._aspect is None and sides.all():
            return points / sides
        return points

    @cached_property
    def _grid(self) -> _Raster | None:
        """The sites' own grid, if they fill one, or at least a quarter of an evenly spaced one."""
        x, column = np.unique(self.points[:, 0], return_inverse=True)
        y, row = np.unique(self.points[:, 1], return_inverse=True)
        n_sites = len(self.points)
        if min(len(x), len(y)) < 2 or len(x) * len(y) > 4 * n_sites:
            return None
        site = np.full((len(y), len(x)), -1)
        site[row, column] = np.arange(n_sites)
        is_full = site.min() >= 0
        if is_full or (_is_evenly_spaced(x) and _is_evenly_spaced(y)):
            return _Raster(x, y, site)
        return None

    @cached_property
    def _raster(self) -> _Raster | None:
        """The sites' own grid, or else a nearest-site raster. None if a coordinate is constant."""
        if self._grid is not None:
            return self._grid
        if not np.ptp(self.points, axis=0).all():
            return None
        x, y = np.linspace(self.points.min(axis=0), self.points.max(axis=0), _RASTER_SIDE).T
        sites = self._embedded(self.points)
        distance, nearest = KDTree(sites).query(self._embedded(_grid_points(x, y)))
        site = np.where(distance <= _neighbour_radius(sites), nearest, -1)
        return _Raster(x, y, site.reshape(len(y), len(x)))

    @property
    def _has_dots(self) -> bool:
        """Whether each site is drawn as a dot: with no raster, or if they are scattered and few."""
        return self._raster is None or (self._grid is None and len(self.points) <= _MAX_DOTS)

    def _opacity(self, points: Array) -> Array:
        """Return 1 within `_neighbour_radius` of a station, fading linearly to twice that far."""
        if self.stations is None:
            return np.ones(len(points))
        stations = self._embedded(self.stations)
        distance, _ = KDTree(stations).query(self._embedded(points))
        return np.clip(2 - distance / _neighbour_radius(stations), _MIN_OPACITY, 1)

    def _range_near_stations(self, values: Array) -> tuple[float, float]:
        """Return the range of the unfaded values, so that extrapolations do not set the colours."""
        is_near = self._opacity(self.points) == 1
        near = np.asarray(values)[is_near] if is_near.sum() > 1 else values
        return np.min(near), np.max(near)

    def label(self, ax: Any) -> None:
        """Name the axes, and give a map its true proportions."""
        ax.set_xlabel(self.labels[0], **PLAIN_TEXT)
        if self.is_map:
            ax.set_ylabel(self.labels[1], **PLAIN_TEXT)
            ax.set_aspect("auto" if self._aspect is None else self._aspect)

    def shade(
        self,
        ax: Any,
        values: Array,
        label: str,
        *,
        cmap: Any,
        limits: tuple[float, float] | None = None,
    ) -> None:
        """Colour the map by a value for each site, and add a colour bar that spans `limits`."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        low, high = self._range_near_stations(values) if limits is None else limits
        colors = {"cmap": cmap, "norm": Normalize(low, high)}
        if self._grid is None:
            size = 14 if self._has_dots else 0
            dots = {"s": size, "edgecolors": "white", "linewidths": 0.4, "zorder": 2}
            ax.scatter(*self.points.T, c=values, **dots, **colors)
        raster = self._raster
        if raster is not None:
            opacity = self._opacity(_grid_points(raster.x, raster.y)).reshape(raster.site.shape)
            mesh = raster.mesh(values)
            ax.pcolormesh(*mesh, shading="nearest", alpha=opacity, rasterized=True, **colors)
        self.label(ax)
        extend = _COLORBAR_EXTEND[bool(np.min(values) < low), bool(np.max(values) > high)]
        bar_axes = ax.inset_axes([1.03, 0, 0.04, 1])
        bar = ax.figure.colorbar(ScalarMappable(**colors), cax=bar_axes, extend=extend)
        bar.set_label(label, **PLAIN_TEXT)

    def mark(self, ax: Any, overlay: Overlay) -> None:
        """Draw a set: its fill, if it has one, and either its sites' dots or its outline."""
        mask, color, label, linestyle, is_filled = overlay
        mesh = None if self._raster is None else self._raster.mesh(mask.astype(float))
        if mesh is not None and is_filled and mask.any():
            ax.contourf(*mesh, levels=[0.5, 1.5], colors=[color], alpha=0.65)
        if self._has_dots:
            ax.scatter(*self.points[mask].T, color=color, s=14, linewidths=0, zorder=3, label=label)
        elif not linestyle:
            # The set is the shading that the others leave uncovered. It needs only a legend entry.
            ax.fill([], [], color=color, label=label)
        else:
            if mesh is not None and mask.any() and not mask.all():
                style = {"colors": [color], "linestyles": [linestyle], "linewidths": 1.1}
                ax.contour(*mesh, levels=[0.5], **style)
            # A contour makes no legend entry, so an empty line does.
            ax.plot([], [], color=color, linestyle=linestyle, label=label)

    def show_stations(self, ax: Any) -> None:
        """Draw the stations as dots on a map, or as ticks under a curve, and keep the view."""
        if self.stations is None or len(self.stations) > _MAX_STATIONS:
            return
        view = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        if self.is_map:
            size = np.clip(2500 / len(self.stations), 1, 14)
            edges = {"edgecolors": "white", "linewidths": 0.12 * size**0.5}
            ax.scatter(*self.stations.T, s=size, facecolors="black", zorder=4, **edges)
        else:
            x = self.stations[:, 0]
            # Under this transform, y is a fraction of the height of the Axes.
            transform = ax.get_xaxis_transform()
            ax.scatter(x, np.full(len(x), 0.015), marker="|", color="black", transform=transform)
        ax.set(**view)


def _with_continuous_longitudes(
    points: Array, stations: Array | None, names: list[Any]
) -> tuple[Array, Array | None]:
    """Return copies with the longitude first, and numbered so that the map is in one piece."""
    order = slice(None, None, -1) if named_order(names) < 0 else slice(None)
    points = points[:, order].copy()
    points[:, 0] = unwrap_longitudes(points[:, 0])
    if stations is not None:
        # Move each station by whole turns, to within 180 degrees of the map's middle.
        middle = (points[:, 0].min() + points[:, 0].max()) / 2
        stations = stations[:, order].copy()
        stations[:, 0] -= 360 * np.rint((stations[:, 0] - middle) / 360)
    return points, stations


def _read_stations(stations: Any, sites: Table) -> Array:
    """Read the stations in the sites' CRS. Columns go by name if both have the same names."""
    table = in_crs(read_table(stations, "stations"), sites.crs)
    if table.points:
        table = table.select(table.points)
    if table.shape[1] != sites.shape[1]:
        raise ValueError(
            f"stations has shape {table.shape}; give a row for each, with the {sites.shape[1]} "
            "columns of the sites."
        )
    if table.names and set(table.header) == set(sites.header):
        table = table.select(map(table.header.index, sites.header))
    return table.numbers()
