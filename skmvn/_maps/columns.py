"""Which columns of an estimator's X a grid runs along, and what they are called."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.geography import is_northing_first, named_direction, named_order
from skmvn._core.typing import Array
from skmvn._events.base import EventEstimator
from skmvn._law.wrappers import covariate_columns, is_geographic, layers_of

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
)
_PROJECTED = (
    {"standard_name": "projection_x_coordinate", "axis": "X"},
    {"standard_name": "projection_y_coordinate", "axis": "Y"},
    {"axis": "Z"},
)


@dataclass(frozen=True)
class Columns:
    """The columns of X, as the outermost estimator takes them."""

    size: int
    #: Their names, if the estimator knows any.
    names: list[str] | None
    #: The positions of the coordinates: eastward, northward, and then any others. Where a
    #: pipeline's steps hide which columns become covariates, only a name tells a coordinate.
    axes: list[int]
    is_geographic: bool

    @classmethod
    def of(cls, estimator: Any) -> "Columns":
        """Of a fitted estimator."""
        final, steps, _ = layers_of(estimator)
        first = estimator if hasattr(estimator, "n_features_in_") else final
        size, is_mixed = first.n_features_in_, getattr(final, "_is_mixed", False)
        names = list(first.feature_names_in_) if hasattr(first, "feature_names_in_") else None
        if isinstance(final, EventEstimator):
            final, inner_steps, _ = layers_of(final.estimator_)
            steps = steps + inner_steps
        skipped = covariate_columns(final)
        axes = [k for k in range(size) if k not in skipped]
        if steps and (skipped or is_mixed):
            axes = [k for k, name in enumerate(names or ()) if named_direction(name)]
        own, geographic = names and [names[k] for k in axes], is_geographic(final)
        if named_order(own) < 0 or (not geographic and is_northing_first(own)):
            axes.reverse()
        return cls(size, names, axes, geographic and len(axes) == 2)

    @property
    def is_in_degrees(self) -> bool:
        """A Euclidean model's coordinates are too, if their names say so."""
        return self.is_geographic or bool(self.names and named_order(self.axis_names))

    @property
    def axis_names(self) -> list[str]:
        if self.names:
            return [self.names[k] for k in self.axes]
        if self.is_geographic:
            return ["longitude", "latitude"]
        return (
            list("xyz"[: len(self.axes)]) if len(self.axes) <= 3 else [f"x{k}" for k in self.axes]
        )

    def axis_attributes(self) -> list[dict[str, str]]:
        """For each axis, the marks of the CF conventions, by which GIS tools know it."""
        marks = _DEGREES if self.is_in_degrees else _PROJECTED if len(self.axes) > 1 else ()
        return [
            {"long_name": name, **(marks[k] if k < len(marks) else {})}
            for k, name in enumerate(self.axis_names)
        ]

    def table(self, columns: list[Array]) -> Any:
        """An X from its columns, any of which may hold text."""
        import pandas as pd

        frame = pd.DataFrame(dict(zip(self.names or range(self.size), columns, strict=True)))
        return frame if self.names else frame.to_numpy()

    def every_cell(self, axes: list[Array]) -> Any:
        """The X of a grid along all the columns."""
        cells = np.meshgrid(*axes)
        return self.table([cells[self.axes.index(k)].ravel() for k in range(self.size)])
