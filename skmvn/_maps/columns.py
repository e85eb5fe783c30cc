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
    #: Their names, if the estimator knows any.
    names: list[str] | None
    #: The positions of the coordinates: eastward, northward, and then any others. Where a
    #: pipeline's steps hide which columns become covariates, only a name tells a coordinate.
    axes: list[int]
    is_geographic: bool
    #: What the estimator knows of those columns, which behind a pipeline's steps is nothing.
    schema: Schema

    @classmethod
    def of(cls, estimator: Any) -> "Columns":
        """Of a fitted estimator."""
        final, steps, _ = layers_of(estimator)
        first = estimator if hasattr(estimator, "n_features_in_") else final
        size, is_mixed = first.n_features_in_, getattr(final, "_is_mixed", False)
        names = list(first.feature_names_in_) if hasattr(first, "feature_names_in_") else None
        schema = Schema() if steps else Schema.of(final)
        if isinstance(final, EventEstimator):
            final, inner_steps, _ = layers_of(final.estimator_)
            steps = steps + inner_steps
        skipped = covariate_columns(final)
        axes = [k for k in range(size) if k not in skipped]
        if steps and (skipped or is_mixed):
            axes = [k for k, name in enumerate(names or ()) if named_direction(name)]
            if names and len(axes) > 2:
                axes = [k for k in axes if named_direction(names[k], is_strict=True)]
        own, geographic = names and [names[k] for k in axes], is_geographic(final)
        if named_order(own) < 0 or (not geographic and is_northing_first(own)):
            axes.reverse()
        if schema.points:
            axes = list(schema.points)
        return cls(size, names, axes, geographic and len(axes) == 2, schema)

    @property
    def crs(self) -> Crs | None:
        """That of the training points. Degrees, which names alone can tell, are taken as WGS 84."""
        is_in_degrees = self.is_geographic or bool(self.names and named_order(self.axis_names))
        return self.schema.crs or (WGS_84 if is_in_degrees else None)

    @property
    def axis_names(self) -> list[str]:
        if self.names:
            return [self.names[k] for k in self.axes]
        if self.is_geographic:
            return ["longitude", "latitude"]
        return (
            list("xyz"[: len(self.axes)]) if len(self.axes) <= 3 else [f"x{k}" for k in self.axes]
        )

    def table(self, values: list[Array], argument: str = "X", labels: Any = None) -> Table:
        """An X from a vector for each column."""
        columns = tuple(column_of(k, each) for k, each in enumerate(values))
        return Table(columns, argument, index=labels).named(self.names)

    def every_cell(self, axes: list[Array]) -> Table:
        """The X of a grid along all the columns."""
        cells = np.meshgrid(*axes)
        return self.table([cells[self.axes.index(k)].ravel() for k in range(self.size)])
