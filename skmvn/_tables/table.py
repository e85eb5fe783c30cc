"""A table of named, typed columns, which every part of the library works from."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._tables.column import Column, column_of
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.text import explain_text

#: The key, in a DataFrame's ``attrs``, under which a CRS passes through scikit-learn's wrappers.
CRS_KEY = "skmvn_crs"


class CellTypeError(TypeError, ValueError):
    """A cell is not a number, a label or a date. scikit-learn expects a TypeError for that."""


@dataclass(frozen=True)
class RowIndex:
    """The rows of X, with which y and the like are paired."""

    size: int
    #: A pandas Index, if they have labels.
    labels: Any = None

    @classmethod
    def of(cls, X: Any, size: int) -> "RowIndex":
        """Take the row labels of any X, even one that is not a table, such as a pipeline's text."""
        if hasattr(type(X), "indexes"):
            # xarray's rows run along its first dimension.
            return cls(size, X.indexes.get(next(iter(X.sizes), None)))
        return cls(size, X.index if isinstance(X, Table) or hasattr(X, "iloc") else None)

    def name(self, position: Any) -> str:
        """Name a row for a message, by its label if it has one."""
        return f"row {position if self.labels is None else self.labels[int(position)]}"


@dataclass(frozen=True)
class Table:
    """A user's table as typed columns. It may share memory with theirs, and never changes it."""

    columns: tuple[Column, ...]
    #: The argument that it was given as, for messages.
    argument: str = "X"
    #: Whether the columns' names are the user's, and not just positions.
    has_header: bool = False
    #: The labels of the rows, if the user's table has any.
    index: Any = None
    #: The positions of the two columns that a geometry's points became.
    points: tuple[int, ...] = ()
    #: Their coordinate reference system, as the attributes of a CF grid mapping.
    crs: dict[str, Any] | None = None
    #: The pandas or NumPy table that was read, which `export` hands on with its own types. Any
    #: change of names or values drops it.
    source: Any = None

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def header(self) -> list[Any]:
        return [column.name for column in self.columns]

    @property
    def names(self) -> list[str] | None:
        """The feature names, which as in scikit-learn must all be strings."""
        return self.header if all(isinstance(name, str) for name in self.header) else None

    def holds(self, *kinds: str) -> bool:
        """Whether any column is of one of these kinds."""
        return any(column.kind in kinds for column in self.columns)

    def take(self, rows: Any) -> "Table":
        """Select rows by position."""
        columns = tuple(column.take(rows) for column in self.columns)
        index = None if self.index is None else self.index[rows]
        source = self.source
        if source is not None:
            source = source.iloc[rows] if hasattr(source, "iloc") else source[rows]
        return replace(self, columns=columns, index=index, source=source)

    def select(self, positions: Iterable[int]) -> "Table":
        """Select columns by position, in the order given."""
        kept = list(positions)
        if kept == list(range(len(self.columns))):
            return self
        points = tuple(kept.index(k) for k in self.points if k in kept)
        columns = tuple(self.columns[k] for k in kept)
        is_frame = hasattr(self.source, "iloc") and not self.points
        source = self.source.iloc[:, kept] if is_frame else None
        return replace(self, columns=columns, points=points, source=source)

    def without(self, positions: Iterable[int]) -> "Table":
        dropped = set(positions)
        return self.select(k for k in range(len(self.columns)) if k not in dropped)

    def named(self, names: Iterable[Any] | None) -> "Table":
        """Rename the columns, unless `names` is None."""
        if names is None or list(names) == self.header:
            return self
        columns = tuple(replace(c, name=name) for c, name in zip(self.columns, names, strict=True))
        return replace(
            self, columns=columns, has_header=isinstance(columns[0].name, str), source=None
        )

    @property
    def rows(self) -> RowIndex:
        return RowIndex(len(self), self.index)

    def row(self, position: Any) -> str:
        """Name a row for a message. For a raster ("like") it is a cell, counted line by line."""
        name = self.rows.name(position)
        return name.replace("row", "cell", 1) if self.argument == "like" else name

    def where(self, position: int) -> str:
        """Name a column for a message."""
        name = self.columns[position].name
        if self.argument != "X" and self.shape[1] == 1 and not self.has_header:
            return self.argument
        return f"column {name!r} of {self.argument}"

    def floats(self, position: int) -> Array:
        """Return one column as finite floats, or raise an error that names the cell at fault."""
        column = self.columns[position]
        if column.kind == "other":
            raise CellTypeError(self._other_message(position))
        if column.kind == "label" and not column.has_floats():
            raise ValueError(self._text_message(position))
        if column.is_text:
            warn_of_input(f"text in {column.name}", self._text_message(position))
        values = column.floats
        if not np.isfinite(column.extremes).all():
            row = np.argmin(np.isfinite(values))
            raise ValueError(self.missing_message(position, row, np.isinf(values[row])))
        return values

    def refuse_text(self) -> "Table":
        """Return the table, or raise if any column is text, even text that spells numbers."""
        for position, column in enumerate(self.columns):
            if column.is_text:
                raise ValueError(self._text_message(position))
        return self

    def _other_message(self, position: int) -> str:
        cells = self.columns[position].values
        if any(hasattr(cell, "geom_type") for cell in cells):
            return (
                f"The {self.where(position)} holds shapes that are not all points, or is a second "
                "geometry. Give one point for each row, such as the centroid."
            )
        kinds = sorted({type(cell).__name__ for cell in cells})
        return (
            f"The {self.where(position)} holds objects of the types {kinds}. Each cell of the "
            "argument must be a string, a date or a number; convert or drop that column."
        )

    def missing_message(self, position: int, row: Any, is_infinite: bool = False) -> str:
        fault = "infinity" if is_infinite else "NaN, or a missing or masked value,"
        return (
            f"Input {self.where(position)} contains {fault} in {self.row(row)}. Fill it in, or "
            "drop the row."
        )

    def _text_message(self, position: int) -> str:
        cells = self.columns[position].values
        row, cause = explain_text(cells)
        place = "" if self.where(position) == self.argument else f"{self.where(position)}, "
        message = f"{self.argument} holds text, such as {str(cells[row])!r} in {place}"
        message += f"{self.row(row)}. {cause}"
        if self.argument in ("X", "domain"):
            message += " If it is a label, drop or encode it, or for a field name it in covariates."
        return message

    def numbers(self) -> Array:
        """Return finite floats of shape (n_rows, n_columns), which may be the user's own array."""
        columns = [self.floats(k) for k in range(len(self.columns))]
        if isinstance(self.source, np.ndarray) and self.source.dtype == float:
            return self.source
        return np.array(columns).T

    def as_numbers(self, keep_dates: bool = False) -> "Table":
        """Convert every column to finite floats. With `keep_dates`, dates are only checked."""
        columns = []
        for k, column in enumerate(self.columns):
            values = self.floats(k)
            is_kept = values is column.values or (keep_dates and column.kind == "date")
            columns.append(column if is_kept else column_of(column.name, values))
        return replace(self, columns=tuple(columns), source=None)

    def with_labels(self, positions: Collection[int]) -> "Table":
        """Mark the columns at `positions` as labels, whatever they hold."""
        columns = (
            replace(c, kind="label") if k in positions else c for k, c in enumerate(self.columns)
        )
        return replace(self, columns=tuple(columns))

    def with_numeric_dates(self) -> "Table":
        """Convert dates and points to plain numbers, for an estimator that takes neither."""
        if not (self.points or self.holds("date")):
            return self
        columns = (column_of(c.name, c.floats) if c.kind == "date" else c for c in self.columns)
        # Points are already two columns of numbers. Only `source` still holds their geometry.
        return replace(self, columns=tuple(columns), source=None)

    def to_numpy(self) -> Array:
        """Return a new array, of objects if any column is not numbers or dates, else of floats."""
        dtype = object if self.holds("label", "other") else float
        array = np.empty(self.shape, dtype=dtype)
        for k, column in enumerate(self.columns):
            array[:, k] = _floats_or_objects(column)
        return array

    def export(self) -> Any:
        """Return a copy for an estimator that may write to it: a DataFrame, or a plain array."""
        import pandas as pd

        if self.source is not None:
            return self.source.copy()
        has_named_objects = self.has_header and self.holds("label", "other")
        if not (self.names or self.holds("date") or has_named_objects):
            return self.to_numpy()
        by_position = {k: column.to_pandas() for k, column in enumerate(self.columns)}
        frame = pd.DataFrame(by_position, index=self.index, copy=True).set_axis(self.header, axis=1)
        if self.points:
            frame.attrs[CRS_KEY] = {
                "crs": self.crs,
                "names": [frame.columns[k] for k in self.points],
            }
        return frame


def _floats_or_objects(column: Column) -> Array:
    """Return numbers and dates as floats, and other cells as they are."""
    return column.floats if column.kind in ("number", "date") else column.values


def stacked(tables: list[Table]) -> Table:
    """The rows of tables that have the same columns, one after another."""
    columns = []
    for parts in zip(*(table.columns for table in tables), strict=True):
        values = np.concatenate([part.values for part in parts])
        columns.append(replace(parts[0], values=values, categories=None))
    return replace(tables[0], columns=tuple(columns), index=None, source=None)


def matching_rows(rows: Table, known: Table) -> Array:
    """For each of `rows`, the position of an equal one in `known`, or -1."""
    wanted = _row_hashes(rows)
    keys, first = np.unique(_row_hashes(known), return_index=True)
    position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[position] == wanted, first[position], -1)


def _row_hashes(table: Table) -> Array:
    import pandas as pd

    frame = pd.DataFrame({k: _floats_or_objects(column) for k, column in enumerate(table.columns)})
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()
