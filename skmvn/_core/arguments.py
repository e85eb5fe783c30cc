"""Read the arguments of an estimator's methods: X, y, noise, censoring and levels."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skmvn._core.checks import as_floats
from skmvn._core.tables import as_table, columns_of
from skmvn._core.typing import Array

_SIDES = {-1: -1, "left": -1, "-1": -1, 1: 1, "right": 1, "1": 1, 0: 0, "0": 0, "none": 0, "": 0}


@contextmanager
def all_or_nothing(estimator: Any) -> Iterator[None]:
    """Leave the estimator as it was if its ``fit`` raises."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


def read_X(estimator: Any, X: Any, *, is_mixed: bool = False, reset: bool = False) -> Any:
    """Validate X: as floats, or if its columns may hold text as a DataFrame or an array."""
    if not is_mixed:
        _refuse_text("X", X)
        return validate_data(estimator, X, dtype=np.float64, reset=reset)
    table = as_table(X)
    if table.ndim != 2 or 0 in table.shape:
        raise ValueError(f"X must have shape (n_sites, n_features); got {table.shape}.")
    validate_data(
        estimator, X if hasattr(X, "columns") else table, reset=reset, skip_check_array=True
    )
    return table


def read_X_y(
    estimator: Any, X: Any, y: Any, *, is_mixed: bool = False, reset: bool = False
) -> tuple[Any, Array]:
    """Validate sites and their values."""
    _refuse_text("y", y)
    if is_mixed:
        table = read_X(estimator, X, is_mixed=True, reset=reset)
        return table, read_y(y, len(table))
    _refuse_text("X", X)
    X, y = validate_data(estimator, X, y, dtype=np.float64, y_numeric=True, reset=reset)
    return X, as_floats("y", y)


def read_covariates(covariates: Any, table: Any) -> tuple[int, ...]:
    """The positions of the columns of X that the argument names."""
    labels, width = list(getattr(table, "columns", ())), table.shape[1]
    is_list = isinstance(covariates, Iterable) and not isinstance(covariates, str)
    positions = []
    for key in covariates if is_list else [] if covariates is None else [covariates]:
        is_number = isinstance(key, Integral) and not isinstance(key, bool)
        if is_number and -width <= key < width:
            positions.append(int(key) % width)
        elif isinstance(key, str) and key in labels:
            positions.append(labels.index(key))
        else:
            known = f"the columns {labels}" if labels else f"{width} columns and no names"
            raise ValueError(
                f"covariates holds {key!r}, but X has {known}. Give names or positions of those."
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"covariates={covariates!r} names a column twice; name each once.")
    if len(positions) == width:
        raise ValueError(
            f"covariates={covariates!r} leaves X no coordinates; leave those out of it."
        )
    return tuple(positions)


def numeric_columns(table: Any, positions: list[int]) -> Array:
    """Those columns of X, which must be finite numbers."""
    if len(positions) < table.shape[1]:
        table = columns_of(table, positions)
    _refuse_text("X", table)
    return as_floats("X", table)


def _refuse_text(name: str, value: Any) -> None:
    """scikit-learn's message for text does not say which argument holds it."""
    if isinstance(value, list | tuple | np.ndarray) or hasattr(value, "iloc"):
        array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
        for item in array.flat if array.dtype.kind in "OUS" else ():
            if isinstance(item, str | bytes):
                raise ValueError(
                    f"{name} holds text, such as {str(item)!r}; drop or encode that column, "
                    "or for a field name it in covariates."
                )


def read_y(y: Any, size: int) -> Array:
    """One value for each of `size` rows."""
    values = as_floats("y", y)
    if values.shape not in ((size,), (size, 1)):
        raise ValueError(f"y has shape {values.shape}; X has {size} rows, so give one for each.")
    return values.ravel()


def read_noise(noise: Any, size: int) -> Array:
    """A known noise variance for each row."""
    values = as_floats("noise", 0.0 if noise is None else noise)
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"noise has shape {values.shape}; give one number, or one for each of the {size} rows."
        )
    if values.min() < 0:
        raise ValueError(f"noise holds variances, which cannot be negative; got {values.min():g}.")
    return np.broadcast_to(values, size)


def read_censored(censored: Any, size: int) -> Array:
    """For each row -1 (at most y), +1 (at least y) or 0 (measured)."""
    if censored is None:
        return np.zeros(size, dtype=np.int8)
    flags = np.asarray(censored, dtype=None if hasattr(censored, "dtype") else object)
    if flags.shape != (size,):
        raise ValueError(f"censored has shape {flags.shape}; give one for each of the {size} rows.")

    def side(flag: Any) -> int:
        if isinstance(flag, bool | np.bool_):
            return -int(flag)
        if flag not in _SIDES:
            raise ValueError(
                f"censored holds {flag!r}; use -1, 'left' or True where the value is at most y, "
                "1 or 'right' where it is at least y, and 0 or False where it was measured."
            )
        return _SIDES[flag]

    return np.fromiter(map(side, flags.tolist()), np.int8, size)


def read_levels(quantiles: Any) -> Array:
    """The levels of some quantiles."""
    levels = np.atleast_1d(as_floats("quantiles", quantiles))
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"quantiles must be a list of levels strictly between 0 and 1; got {quantiles!r}."
        )
    return levels
