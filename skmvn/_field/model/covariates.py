"""Which columns of X are covariates, and how they become numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.arguments import read_covariates
from skmvn._core.checks import as_floats
from skmvn._core.tables import column_of, is_categorical
from skmvn._core.typing import Array


@dataclass(frozen=True)
class Covariates:
    """A categorical column gets an indicator for each level but the first."""

    positions: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()
    #: For each covariate its levels, or None if it is a number.
    levels: tuple[Any, ...] = ()

    @classmethod
    def of(cls, table: Any, covariates: Any) -> "Covariates":
        names = list(getattr(table, "columns", ()))
        positions = read_covariates(covariates, table)
        labels = tuple(
            str(names[k]) if names and isinstance(names[k], str) else f"x{k}" for k in positions
        )
        columns = [column_of(table, k) for k in positions]
        return cls(
            positions, labels, tuple(_levels(c) if is_categorical(c) else None for c in columns)
        )

    @property
    def names(self) -> list[str]:
        """One for each column of `encode`."""
        return [
            name
            for label, levels in zip(self.labels, self.levels, strict=True)
            for name in (
                [label] if levels is None else [f"{label}_{level}" for level in levels[1:]]
            )
        ]

    def others(self, width: int) -> list[int]:
        """The positions of the coordinates."""
        return [k for k in range(width) if k not in self.positions]

    def encode(self, table: Any) -> Array:
        blocks = [np.empty((len(table), 0))]
        for position, label, levels in zip(self.positions, self.labels, self.levels, strict=True):
            column = column_of(table, position)
            if column.isna().any():
                raise ValueError(
                    f"The covariate {label!r} of X is missing (NaN) in row "
                    f"{np.argmax(column.isna())}. Fill it in, or drop the row."
                )
            name = f"The covariate {label!r} of X"
            blocks.append(
                as_floats(name, column) if levels is None else _indicators(name, column, levels)
            )
        return np.column_stack(blocks)


def _levels(column: Any) -> Array:
    """Those that occur: in a categorical column's own order, and else sorted."""
    return np.array(
        column.astype("category").cat.remove_unused_categories().cat.categories, dtype=object
    )


def _indicators(name: str, column: Any, levels: Array) -> Array:
    import pandas as pd

    codes = pd.Index(levels).get_indexer(column.to_numpy(dtype=object))
    if codes.min() < 0:
        raise ValueError(
            f"{name} has the category {column.iloc[np.argmin(codes)]!r}, which was not seen in "
            f"training, where it had {list(levels[:12])}. Merge it into one of those."
        )
    return codes[:, None] == np.arange(1, len(levels))
