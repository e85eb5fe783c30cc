"""How columns of X become the inputs of a kernel's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.geometry import Geometry
from skmvn._tables.column import Column
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.table import Table
from skmvn._tables.text import spelling_key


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
        levels = (c.levels() if c.kind == "label" else np.unique(_keys(c)) for c in columns)
        return cls(positions, tuple(levels))

    def encode(self, table: Table) -> Array:
        pairs = zip(self.positions, self.levels, strict=True)
        return np.column_stack([label_codes(table, position, levels) for position, levels in pairs])


def _keys(column: Column) -> Array:
    """A column's values as they are compared. Integers stay so, as large ones merge as floats."""
    is_exact = column.kind in ("label", "other") or column.values.dtype.kind in "iu"
    return column.values if is_exact else column.floats


def label_codes(table: Table, position: int, levels: Array) -> Array:
    """Each row's index among `levels`, as a float. New values are numbered on from there."""
    import pandas as pd

    column = table.columns[position]
    if (is_missing := column.is_missing()).any():
        raise ValueError(table.missing_message(position, np.argmax(is_missing)))
    cells = _keys(column)
    codes = pd.Index(levels, dtype=levels.dtype).get_indexer(pd.Index(cells, dtype=cells.dtype))
    rows = np.flatnonzero(codes < 0)
    new_codes, new = pd.factorize(cells[rows])
    codes[rows] = len(levels) + new_codes
    if len(rows):
        _warn_of_lookalike(table, position, levels, new, rows, new_codes)
    return codes.astype(float)


def _warn_of_lookalike(
    table: Table, position: int, levels: Array, new: Array, rows: Array, new_codes: Array
) -> None:
    """Warn of the first `new` value that resembles a level. `rows` hold ``new[new_codes]``."""
    known = {_lookalike_key(level): level for level in levels.tolist()}
    for k, label in enumerate(new.tolist()):
        key = _lookalike_key(label)
        if key in known:
            warn_of_input(
                f"new categories of {table.columns[position].name}",
                f"In {table.where(position)}, {table.row(rows[np.argmax(new_codes == k)])} is "
                f"{label!r}, which is taken as a new value, though training had "
                f"{known[key]!r}. If they are one, give them the same type and spelling.",
            )
            return


def _lookalike_key(label: Any) -> object:
    """A key that labels share if only their type, their case or a float's last digits differ."""
    if isinstance(label, float):
        label = int(label) if label.is_integer() else float(np.float32(label))
    return spelling_key(str(label))
