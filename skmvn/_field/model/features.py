"""How columns of X become the inputs of a kernel's terms."""

from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.geometry import Geometry
from skmvn._tables.table import Table


@dataclass(frozen=True)
class Features:
    """Some columns as they are. A subclass encodes them otherwise, and is stored with the model."""

    positions: tuple[int, ...]

    @property
    def distance_unit(self) -> float:
        """The user's value of a distance of 1 between the encoded rows."""
        return 1.0

    def encode(self, table: Table) -> Array:
        """Shape (n_rows, n_inputs)."""
        return table.select(self.positions).refuse_text().numbers()


@dataclass(frozen=True)
class ScaledFeatures(Features):
    """Coordinates, centred and scaled, and on the sphere if they are geographic."""

    geometry: Geometry

    @property
    def distance_unit(self) -> float:
        return self.geometry.extent

    def encode(self, table: Table) -> Array:
        return self.geometry.sites(super().encode(table), table.argument)


@dataclass(frozen=True)
class CircularFeatures(Features):
    """One column as points on the unit circle, which it goes round once in a period."""

    period: float

    def encode(self, table: Table) -> Array:
        angles = 2 * np.pi * (super().encode(table) % self.period / self.period)
        return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class LabelFeatures(Features):
    """Each column's distinct values as whole numbers. New values get new numbers."""

    #: For each column, its values in training.
    levels: tuple[Array, ...]

    @classmethod
    def of(cls, table: Table, positions: tuple[int, ...]) -> "LabelFeatures":
        columns = (table.columns[k] for k in positions)
        levels = (c.levels() if c.kind == "label" else np.unique(c.floats) for c in columns)
        return cls(positions, tuple(levels))

    def encode(self, table: Table) -> Array:
        pairs = zip(self.positions, self.levels, strict=True)
        return np.column_stack([_codes(table, position, levels) for position, levels in pairs])


def _codes(table: Table, position: int, levels: Array) -> Array:
    import pandas as pd

    column = table.columns[position]
    if (is_missing := column.is_missing()).any():
        raise ValueError(table.missing_message(position, np.argmax(is_missing)))
    cells = column.values if levels.dtype == object else table.floats(position)
    codes = pd.Index(levels, dtype=levels.dtype).get_indexer(pd.Index(cells, dtype=levels.dtype))
    is_new = codes < 0
    codes[is_new] = len(levels) + pd.factorize(cells[is_new])[0]
    return codes.astype(float)
