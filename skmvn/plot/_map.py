"""Filled maps of values at gridded or scattered sites."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.geography import embed, in_one_piece, named_order
from skmvn._core.typing import Array
from skmvn._tables.geometry import in_crs, is_in_degrees
from skmvn._tables.reader import read_table
from skmvn._tables.table import Table
from skmvn.plot._canvas import PLAIN

#: The cells along each side of a map that is filled from scattered sites.
_RASTER_SIDE = 400
#: Up to this many scattered sites are also drawn one by one. More stations would hide the map.
_MOST_DOTS, _MOST_STATIONS = 600, 3000
#: The opacity of what lies far from every station.
_FAINTEST = 0.1
#: Those of a colour bar, by whether there are values below it and above it.
_POINTED_ENDS = {(0, 0): "neither", (1, 0): "min", (0, 1): "max", (1, 1): "both"}


class Layer(NamedTuple):
    """A set of sites, and how it is drawn."""

    mask: Array
    color: str
    label: str
    linestyle: str
    is_filled: bool


class _Raster(NamedTuple):
    """Cells, each with the number of the site that it shows, or -1."""

    x: Array
    y: Array
    site: Array

    def of(self, values: Array) -> tuple[Array, Array, Array]:
        return self.x, self.y, np.ma.masked_where(self.site < 0, np.asarray(values)[self.site])


def _every_pair(x: Array, y: Array) -> Array:
    return np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])


def _reach(points: Array) -> float:
    """The distance within which nine points in ten have four others, so that few gaps are wider."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return math.inf
    distances = KDTree(points).query(points[:: len(points) // 4096 + 1], [min(5, len(points))])[0]
    return float(np.quantile(distances, 0.9))


def _is_even(axis: Array) -> bool:
    return bool(np.diff(axis).max() < 1.01 * np.diff(axis).min())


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
        table = table.select(table.points) if table.points else table
        if table.shape[1] > 2:
            raise ValueError(f"X must have one or two columns to be drawn; got {table.header}.")
        points, names = table.numbers(), table.header
        geographic = geographic or is_in_degrees(table.crs)
        both = points if stations is None else np.r_[points, _read_stations(stations, table)]
        labels = [str(name) if table.has_header else f"x{name}" for name in names]
        if geographic:
            both = both[:, ::-1].copy() if named_order(names) < 0 else both.copy()
            own, others = np.split(both[:, 0], [len(points)])
            own[:] = in_one_piece(own)
            others -= 360 * np.rint((others - (own.min() + own.max()) / 2) / 360)
            labels = ["longitude (°E)", "latitude (°N)"]
        stations = None if stations is None else both[len(points) :]
        return cls(both[: len(points)], labels, geographic, stations)

    @property
    def _aspect(self) -> float | None:
        """That of true proportions, or None for axes that seem to have different units."""
        if self.geographic:
            return 1 / max(math.cos(math.radians(self.points[:, 1].mean())), 0.1)
        width, height = np.ptp(self.points, axis=0)
        return 1.0 if 0.2 * height < width < 5 * height else None

    def _in_space(self, points: Array) -> Array:
        """Coordinates in which distances are those that the map shows."""
        if self.geographic:
            return embed(points, "geographic")
        sides = np.ptp(self.points, axis=0)
        return points if self._aspect or not sides.all() else points / sides

    @cached_property
    def _grid(self) -> _Raster | None:
        """The sites' own grid, if they fill one, or a good part of an even one."""
        (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in self.points.T)
        if min(len(x), len(y)) < 2 or len(x) * len(y) > 4 * len(row):
            return None
        site = np.full((len(y), len(x)), -1)
        site[row, column] = np.arange(len(row))
        return _Raster(x, y, site) if site.min() >= 0 or (_is_even(x) and _is_even(y)) else None

    @cached_property
    def _raster(self) -> _Raster | None:
        """That, or cells that each show the nearest site. Sites along one axis have neither."""
        if self._grid or not np.ptp(self.points, axis=0).all():
            return self._grid
        x, y = np.linspace(self.points.min(axis=0), self.points.max(axis=0), _RASTER_SIDE).T
        sites = self._in_space(self.points)
        distance, site = KDTree(sites).query(self._in_space(_every_pair(x, y)))
        return _Raster(x, y, np.where(distance <= _reach(sites), site, -1).reshape(len(y), len(x)))

    @property
    def _has_dots(self) -> bool:
        return self._raster is None or (self._grid is None and len(self.points) <= _MOST_DOTS)

    def _opacity(self, points: Array) -> Array:
        """It is 1 within the stations' reach of one of them, and falls off over as far again."""
        if self.stations is None:
            return np.ones(len(points))
        stations = self._in_space(self.stations)
        distance = KDTree(stations).query(self._in_space(points))[0]
        return np.clip(2 - distance / _reach(stations), _FAINTEST, 1)

    def _range_near_stations(self, values: Array) -> tuple[float, float]:
        """Extrapolations, which are faded, would otherwise take up most of the colours."""
        is_near = self._opacity(self.points) == 1
        near = np.asarray(values)[is_near] if is_near.sum() > 1 else values
        return np.min(near), np.max(near)

    def label(self, ax: Any) -> None:
        """Name the axes, and give a map its true proportions."""
        ax.set_xlabel(self.labels[0], **PLAIN)
        if len(self.labels) == 2:
            ax.set_ylabel(self.labels[1], **PLAIN)
            ax.set_aspect(self._aspect or "auto")

    def shade(self, ax: Any, values: Array, label: str, **options: Any) -> None:
        """Fill the map, with a colour bar."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        low, high = options.pop("limits", None) or self._range_near_stations(values)
        options["norm"] = Normalize(low, high)
        if self._grid is None:
            dots = {"s": 14 * self._has_dots, "edgecolors": "white", "linewidths": 0.4, "zorder": 2}
            ax.scatter(*self.points.T, c=values, **dots, **options)
        if raster := self._raster:
            opacity = self._opacity(_every_pair(raster.x, raster.y)).reshape(raster.site.shape)
            ax.pcolormesh(
                *raster.of(values), shading="nearest", alpha=opacity, rasterized=True, **options
            )
        self.label(ax)
        extend = _POINTED_ENDS[bool(np.min(values) < low), bool(np.max(values) > high)]
        beside = ax.inset_axes([1.03, 0, 0.04, 1])
        bar = ax.figure.colorbar(ScalarMappable(**options), cax=beside, extend=extend)
        bar.set_label(label, **PLAIN)

    def mark(self, ax: Any, layer: Layer) -> None:
        """Fill or outline a set, or where the sites are few colour its dots."""
        mask, color, label, linestyle, is_filled = layer
        grid = self._raster and self._raster.of(mask.astype(float))
        if grid and is_filled and mask.any():
            ax.contourf(*grid, levels=[0.5, 1.5], colors=[color], alpha=0.65)
        if self._has_dots:
            ax.scatter(*self.points[mask].T, color=color, s=14, linewidths=0, zorder=3, label=label)
        elif not linestyle:
            # What is left of the shading shows such a set.
            ax.fill([], [], color=color, label=label)
        else:
            if grid and mask.any() and not mask.all():
                style = {"colors": [color], "linestyles": [linestyle], "linewidths": 1.1}
                ax.contour(*grid, levels=[0.5], **style)
            ax.plot([], [], color=color, linestyle=linestyle, label=label)

    def show_stations(self, ax: Any) -> None:
        """As black dots on a map, and as ticks under a curve. The view stays as it is."""
        if self.stations is None or len(self.stations) > _MOST_STATIONS:
            return
        view = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        if len(self.labels) == 2:
            size = np.clip(2500 / len(self.stations), 1, 14)
            rims = {"edgecolors": "white", "linewidths": 0.12 * size**0.5}
            ax.scatter(*self.stations.T, s=size, facecolors="black", zorder=4, **rims)
        else:
            x, below = self.stations[:, 0], ax.get_xaxis_transform()
            ax.scatter(x, np.full(len(x), 0.015), marker="|", color="black", transform=below)
        ax.set(**view)


def _read_stations(stations: Any, sites: Table) -> Array:
    """With the columns of the sites, by name where both have the same names."""
    table = in_crs(read_table(stations, "stations"), sites.crs)
    table = table.select(table.points) if table.points else table
    if table.shape[1] != sites.shape[1]:
        raise ValueError(
            f"stations has shape {table.shape}; give a row for each, with the {sites.shape[1]} "
            "columns of the sites."
        )
    if table.names and set(table.header) == set(sites.header):
        table = table.select(map(table.header.index, sites.header))
    return table.numbers()
