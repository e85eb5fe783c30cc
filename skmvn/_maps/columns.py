"""Which columns of an estimator's X a grid runs along, and what they are called."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.geography import is_northing_first, named_direction, named_order
from skmvn._core.typing import Array
from skmvn._events.base import EventEstimator
from skmvn._law.wrappers import covariate_columns, is_geographic, layers_of
from skmvn._tables.column import column_of
from skmvn._tables.geometry import WGS_84, Crs
from skmvn._tables.schema import Schema
from skmvn._tables.table import Table


@dataclass(frozen=True)
class Columns:
    """The columns of X, as the outermost estimator takes them."""

    size: int
    #: The columns' names, if the estimator was fitted with any.
    names: list[str] | None
    #: The positions of the coordinates: eastward, northward, and then any others.
    axes: list[int]
    is_geographic: bool
    #: The training table's dates, CRS and ranges. Empty if a pipeline's steps transform X first.
    schema: Schema

    @classmethod
    def of(cls, estimator: Any) -> "Columns":
        """Read the columns from a fitted estimator."""
        final, steps, _ = layers_of(estimator)
        outermost = estimator if hasattr(estimator, "n_features_in_") else final
        size = outermost.n_features_in_
        names = None
        if hasattr(outermost, "feature_names_in_"):
            names = list(outermost.feature_names_in_)
        schema = Schema() if steps else Schema.of(final)
        has_categories = getattr(final, "_is_mixed", False)
        if isinstance(final, EventEstimator):
            final, inner_steps, _ = layers_of(final.estimator_)
            steps = steps + inner_steps

        covariates = covariate_columns(final)
        if steps and (covariates or has_categories):
            # The steps hide which columns become covariates, so only a name tells a coordinate.
            axes = _columns_named_as_degrees(names or [])
        else:
            axes = [k for k in range(size) if k not in covariates]
        geographic = is_geographic(final)
        axis_names = [names[k] for k in axes] if names else None
        if named_order(axis_names) < 0 or (not geographic and is_northing_first(axis_names)):
            axes.reverse()
        if schema.points:
            axes = list(schema.points)
        return cls(size, names, axes, geographic and len(axes) == 2, schema)

    @property
    def crs(self) -> Crs | None:
        """The training points' CRS; or WGS 84, if the metric or the names imply degrees."""
        is_in_degrees = self.is_geographic or bool(self.names and named_order(self.axis_names))
        return self.schema.crs or (WGS_84 if is_in_degrees else None)

    @property
    def axis_names(self) -> list[str]:
        """The coordinates' names in the order of `axes`, with defaults for an X without names."""
        if self.names:
            return [self.names[k] for k in self.axes]
        if self.is_geographic:
            return ["longitude", "latitude"]
        if len(self.axes) <= 3:
            return ["x", "y", "z"][: len(self.axes)]
        return [f"x{k}" for k in self.axes]

    def table(self, values: list[Array], argument: str = "X", labels: Any = None) -> Table:
        """Build an X from a vector for each column. Messages cite `argument` and row `labels`."""
        columns = tuple(column_of(k, vector) for k, vector in enumerate(values))
        return Table(columns, argument, index=labels).named(self.names)

    def every_cell(self, axes: list[Array]) -> Table:
        """Build an X with a row for each cell of a grid. Every column must be a coordinate."""
        cells = np.meshgrid(*axes)
        return self.table([cells[self.axes.index(k)].ravel() for k in range(self.size)])


def _columns_named_as_degrees(names: list[str]) -> list[int]:
    """Return the positions of longitudes and latitudes, by a stricter rule if over two match."""
    positions = [k for k, name in enumerate(names) if named_direction(name)]
    if len(positions) > 2:
        return [k for k in positions if named_direction(names[k], is_strict=True)]
    return positions
