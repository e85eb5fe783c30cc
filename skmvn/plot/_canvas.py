"""Axes, labels and maps, for every display."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.checks import as_floats
from skmvn._core.geography import in_one_piece, named_order
from skmvn._core.typing import Array

# From Okabe and Ito's colour-blind-safe set.
BLUE, ORANGE, VERMILION, SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
#: Users' names may hold dollar signs, which are not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False}


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Any]:
    """`count` axes side by side: new ones, those given, or in the place of one that is given."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skmvn.plot needs matplotlib; install it with `pip install matplotlib`."
        ) from error
    if ax is None:
        return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])
    given = list(np.ravel(ax))
    if len(given) == count:
        return given
    if len(given) != 1:
        raise ValueError(f"ax must be one Axes or {count} of them; got {len(given)}.")
    given[0].set_axis_off()
    return [given[0].inset_axes([(k + 0.08) / count, 0, 0.78 / count, 1]) for k in range(count)]


def plain_legend(ax: Any, *arguments: Any, **options: Any) -> None:
    """A legend whose labels are drawn as they are written."""
    for text in ax.legend(*arguments, **options).get_texts():
        text.set_parse_math(False)


def light_greys() -> Any:
    """A colour map that leaves coloured marks legible, and its own low end visible on white."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("light greys", ["0.93", "0.45"])


class Layer(NamedTuple):
    """A set of sites, and how it is drawn."""

    mask: Array
    color: str
    label: str
    linestyle: str
    is_filled: bool


@dataclass(frozen=True)
class Sites:
    """Sites on a line or a plane, with the horizontal coordinate first."""

    points: Array
    labels: list[str]
    geographic: bool

    @classmethod
    def of(cls, X: Any, names: Any, geographic: bool) -> "Sites":
        """Read sites, and name their axes."""
        points = as_floats("X", X)
        if points.ndim != 2 or points.shape[1] not in (1, 2):
            raise ValueError(
                f"X must have one or two columns to be drawn; got shape {points.shape}."
            )
        labels = (
            [f"x{k}" for k in range(points.shape[1])] if names is None else list(map(str, names))
        )
        if not geographic:
            return cls(points, labels, False)
        points = points[:, ::-1].copy() if named_order(names) < 0 else points.copy()
        points[:, 0] = in_one_piece(points[:, 0])
        return cls(points, ["longitude (°E)", "latitude (°N)"], True)

    def _gridded(self, values: Array) -> tuple[Array, Array, Array] | None:
        (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in self.points.T)
        if min(len(x), len(y)) < 2 or not len(x) * len(y) == len(values) == len(
            np.unique(row * len(x) + column)
        ):
            return None
        table = np.empty((len(y), len(x)))
        table[row, column] = values
        return x, y, table

    def label(self, ax: Any) -> None:
        """Name the axes, and give a map its true proportions."""
        ax.set_xlabel(self.labels[0], **PLAIN)
        if len(self.labels) == 2:
            ax.set_ylabel(self.labels[1], **PLAIN)
            width, height = np.ptp(self.points, axis=0)
            if self.geographic:
                ax.set_aspect(1 / max(math.cos(math.radians(self.points[:, 1].mean())), 0.1))
            elif 0.2 * height < width < 5 * height:
                ax.set_aspect(1)

    def _dot_size(self) -> float:
        return float(np.clip(40_000 / len(self.points), 2, 45))

    def shade(self, ax: Any, values: Array, label: str, **options: Any) -> Any:
        """Colour a grid by cells, and scattered sites by dots."""
        grid = self._gridded(values)
        if grid is None:
            artist = ax.scatter(
                *self.points.T, c=values, s=self._dot_size(), linewidths=0, **options
            )
        else:
            artist = ax.pcolormesh(*grid, shading="nearest", **options)
        self.label(ax)
        ax.figure.colorbar(artist, cax=ax.inset_axes([1.03, 0, 0.04, 1])).set_label(label, **PLAIN)
        return artist

    def mark(self, ax: Any, layer: Layer) -> None:
        """Outline a set on a grid, or colour its dots."""
        mask, color, label, linestyle, is_filled = layer
        grid = self._gridded(mask.astype(float))
        if grid is None:
            ax.scatter(
                *self.points[mask].T, color=color, s=self._dot_size(), linewidths=0, label=label
            )
            return
        if not linestyle:
            # What is left of the shading shows such a set.
            ax.fill([], [], color=color, label=label)
            return
        if mask.any() and is_filled:
            ax.contourf(*grid, levels=[0.5, 1.5], colors=[color], alpha=0.55)
        if mask.any() and not mask.all():
            ax.contour(*grid, levels=[0.5], colors=[color], linestyles=[linestyle])
        ax.plot([], [], color=color, linestyle=linestyle, label=label)
