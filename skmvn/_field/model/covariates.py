"""Which columns of X are covariates, and how they become numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.table import Table
from skmvn._tables.text import spelling_key

HANDLE_UNKNOWN = ("error", "prior")


@dataclass(frozen=True)
class Covariates:
    """The columns of X that are covariates.

    A categorical column gets an indicator for each level but the first.
    """

    positions: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()
    #: For each covariate its levels, or None if it is a number.
    levels: tuple[Any, ...] = ()

    @classmethod
    def of(cls, table: Table, positions: tuple[int, ...]) -> "Covariates":
        columns = [table.columns[k] for k in positions]
        labels = tuple(
            column.name if isinstance(column.name, str) else f"x{k}"
            for k, column in zip(positions, columns, strict=True)
        )
        levels = tuple(column.levels() if column.kind == "label" else None for column in columns)
        return cls(positions, labels, levels)

    @property
    def names(self) -> list[str]:
        """The name of each column of `encode`."""
        names = []
        for label, levels in zip(self.labels, self.levels, strict=True):
            if levels is None:
                names.append(label)
            else:
                names.extend(f"{label}_{level}" for level in levels[1:])
        return names

    @property
    def blocks(self) -> list[slice]:
        """For each covariate, its columns in `encode`."""
        widths = [1 if levels is None else len(levels) - 1 for levels in self.levels]
        ends = np.cumsum(widths, dtype=int).tolist()
        return [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]

    def encode(self, table: Table, handle_unknown: str = "error") -> tuple[Array, Array | None]:
        """The mean's terms, of shape (n_rows, len(names)), and any categories that are new.

        A row of a new category gets the average of the known ones' indicators. The second result
        then has shape (n_rows, n_covariates), and numbers the new categories, with -1 for the rest.
        """
        terms = np.empty((len(table), len(self.names)))
        unseen = None
        for k, (position, block) in enumerate(zip(self.positions, self.blocks, strict=True)):
            levels = self.levels[k]
            if levels is None:
                terms[:, block.start] = table.floats(position)
                continue
            codes = _level_codes(table, position, levels, handle_unknown)
            terms[:, block] = codes[:, None] == np.arange(1, len(levels))
            is_new = codes < 0
            if is_new.any():
                terms[is_new, block] = 1 / len(levels)
                if unseen is None:
                    unseen = np.full((len(table), len(self.levels)), -1)
                unseen[is_new, k] = -1 - codes[is_new]
        return terms, unseen


def _level_codes(table: Table, position: int, levels: Array, handle_unknown: str) -> Array:
    """Each row's place among `levels`. New categories are numbered -1, -2 and so on."""
    import pandas as pd

    column = table.columns[position]
    cells = pd.Index(column.values, dtype=object)
    codes = pd.Index(levels, dtype=object).get_indexer(cells)
    is_new = codes < 0
    if not is_new.any():
        return codes
    if (is_missing := column.is_missing()).any():
        raise ValueError(table.missing_message(position, np.argmax(is_missing)))
    row = np.argmax(is_new)
    message = (
        f"The {table.where(position)} has the category {cells[row]!r}, which was not seen in "
        f"training, in {table.row(row)}. {_suggestion(cells[row], levels)}"
    )
    if handle_unknown == "error":
        raise ValueError(f"{message}, or set handle_unknown='prior' to give it the average level.")
    warn_of_input(
        f"new categories of {column.name}",
        f"{message}; as it is, it gets the average level, with a wider spread.",
    )
    codes[is_new] = -1 - pd.factorize(cells[is_new])[0]
    return codes


def _suggestion(category: Any, levels: Array) -> str:
    for level in levels:
        if spelling_key(str(level)) == spelling_key(str(category)):
            return f"If it is {level!r}, write it so"
    return f"Merge it into one of {list(levels[:12])}"
