"""Read the arguments that go with a table: y, noise, censoring, weights and covariates."""

from collections.abc import Iterable
from numbers import Integral, Number
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from skmvn._core.checks import as_floats
from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._tables.reader import read_vector
from skmvn._tables.reporting import warn_of_input
from skmvn._tables.suspicions import (
    describe_code,
    missing_code,
    warn_of_censored_side,
    warn_of_shuffled_index,
)
from skmvn._tables.table import RowIndex, Table

#: The flags that `censored` accepts besides booleans, and the side that each means.
_SIDES = {-1: -1, "left": -1, "-1": -1, 1: 1, "right": 1, "1": 1, 0: 0, "0": 0, "none": 0, "": 0}


def one_for_each_row(argument: str, value: Any, rows: RowIndex) -> Table:
    """Read `value` as a table of one column, which is paired with the rows of X by position."""
    if value is None:
        raise ValueError(
            f"This call requires {argument} to be passed, but the target {argument} is None."
        )
    vector = read_vector(value, argument)
    if vector.shape != (rows.size, 1):
        shape = vector.shape if vector.shape[1] > 1 else (len(vector),)
        raise ValueError(
            f"{argument} has shape {shape}; X has {rows.size} rows, so give one for each. Inputs "
            "with inconsistent numbers of samples cannot be paired."
        )
    warn_of_shuffled_index(vector, rows)
    return vector


def read_values(argument: str, value: Any, rows: RowIndex) -> Array:
    """Return a new vector with a finite number for each row of X."""
    return one_for_each_row(argument, value, rows).floats(0).copy()


def warn_of_column_vector(y: Any) -> None:
    if np.asarray(y).ndim == 2:
        warn(
            "A column-vector y was passed when a 1d array was expected. Give y the shape "
            "(n_samples,), as with ravel().",
            DataConversionWarning,
        )


def read_y(y: Any, rows: RowIndex, *, is_training: bool = False) -> Array:
    """Return y as a new vector of finite floats. Warn if it seems to hold a missing-value code."""
    vector = one_for_each_row("y", y, rows)
    if is_training:
        vector.refuse_text()
    values = vector.floats(0).copy()
    if is_training:
        warn_of_column_vector(y)
    code = missing_code(vector.columns[0])
    if code is not None:
        warn_of_input("values of y", describe_code(vector, 0, code))
    return values


def flattened(y: Any) -> Any:
    """Flatten an array or nested lists to a vector. Anything else is returned as it is."""
    return np.asanyarray(y).ravel() if isinstance(y, np.ndarray | list | tuple) else y


def read_noise(noise: Any, rows: RowIndex) -> Array:
    """Return the known noise variance of each row, from None (0), a scalar or a vector."""
    if noise is None or isinstance(noise, Number | str) or getattr(noise, "ndim", None) == 0:
        values = as_floats("noise", 0.0 if noise is None else noise)
    else:
        values = read_values("noise", noise, rows)
    if values.min() < 0:
        raise ValueError(f"noise holds variances, which cannot be negative; got {values.min():g}.")
    return np.broadcast_to(values, rows.size)


def read_censored(censored: Any, rows: RowIndex, y: Array | None = None) -> Array:
    """Return for each row -1 (the value is at most y), +1 (at least y) or 0 (measured).

    If `y` is given, warn when rows marked 1 look as if they lie below a detection limit.
    """
    if censored is None:
        return np.zeros(rows.size, dtype=np.int8)
    if isinstance(censored, list | tuple):
        # True means -1, so NumPy must not turn it into 1 in a list that also holds numbers.
        censored = np.array(censored, dtype=object)
    vector = one_for_each_row("censored", censored, rows)
    flags = vector.columns[0].values.tolist()

    def side(row: int, flag: Any) -> int:
        if isinstance(flag, bool | np.bool_):
            return -1 if flag else 0
        if flag not in _SIDES:
            raise ValueError(
                f"censored holds {flag!r} in {vector.row(row)}; use -1, 'left' or True where the "
                "value is at most y, 1 or 'right' where it is at least y, and 0 or False where it "
                "was measured."
            )
        return _SIDES[flag]

    sides = np.fromiter(map(side, range(rows.size), flags), np.int8, rows.size)
    if y is not None and sides.min() >= 0 and "right" not in flags:
        warn_of_censored_side(y, sides, rows)
    return sides


def read_positions(subject: str, keys: Any, X: Table) -> tuple[int, ...]:
    """Return the positions of the columns that `keys` gives: a name or position, several, or None.

    `subject` is what errors call `keys`.
    """
    if keys is None:
        return ()
    is_list = isinstance(keys, Iterable) and not isinstance(keys, str)
    listed = keys if is_list else [keys]
    positions = tuple(_position(subject, key, X) for key in listed)
    if len(set(positions)) < len(positions):
        raise ValueError(f"{subject} names a column twice, in {keys!r}; name each once.")
    return positions


def read_covariates(covariates: Any, X: Table) -> tuple[int, ...]:
    """Return the positions of the covariates. All other columns of X are the coordinates."""
    positions = read_positions("covariates", covariates, X)
    if len(positions) == X.shape[1]:
        raise ValueError(
            f"covariates={covariates!r} leaves X no coordinates; leave those out of it."
        )
    others = X.without([*positions, *X.points]).header
    if X.points and (others or set(positions) & set(X.points)):
        raise ValueError(
            f"The points of X's geometry are its coordinates, so covariates must name just its "
            f"other columns, {X.without(X.points).header}; got {covariates!r}. Name those by "
            "their names, or drop them from X."
        )
    return positions


def _position(subject: str, key: Any, X: Table) -> int:
    """Return the position in X of one column, given by its name or by a possibly negative index."""
    width = X.shape[1]
    if X.points and not isinstance(key, str):
        raise ValueError(
            f"{subject} holds {key!r}, but X has a geometry, which moves the columns' positions. "
            f"Give names, among {X.header}."
        )
    if isinstance(key, Integral) and not isinstance(key, bool) and -width <= int(key) < width:
        return int(key) % width
    if isinstance(key, str) and key in X.header:
        return X.header.index(key)
    known = f"the columns {X.header}" if X.has_header else f"{width} columns and no names"
    raise ValueError(
        f"{subject} holds {key!r}, but X has {known}. Give names or positions of those."
    )


def read_levels(quantiles: Any) -> Array:
    """Return the levels of some quantiles as a vector, each strictly between 0 and 1."""
    levels = np.atleast_1d(as_floats("quantiles", quantiles))
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"quantiles must be a list of levels strictly between 0 and 1; got {quantiles!r}."
        )
    return levels
