"""Read the X, y and noise of an estimator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skmvn._core.checks import as_floats
from skmvn._core.typing import Array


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


def read_X(estimator: Any, X: Any) -> Array:
    """Validate the sites of a prediction."""
    _refuse_text("X", X)
    return validate_data(estimator, X, dtype=np.float64, reset=False)


def read_X_y(estimator: Any, X: Any, y: Any, reset: bool) -> tuple[Array, Array]:
    """Validate sites and their values."""
    _refuse_text("X", X)
    _refuse_text("y", y)
    X, y = validate_data(estimator, X, y, dtype=np.float64, y_numeric=True, reset=reset)
    return X, as_floats("y", y)


def _refuse_text(name: str, value: Any) -> None:
    """scikit-learn's message for text does not say which argument holds it."""
    if isinstance(value, list | tuple | np.ndarray) or hasattr(value, "iloc"):
        array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
        for item in array.flat if array.dtype.kind in "OUS" else ():
            if isinstance(item, str | bytes):
                raise ValueError(
                    f"{name} holds text, such as {str(item)!r}; drop or encode that column."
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


def with_names(estimator: Any, X: Array) -> Any:
    """X with the column names that the estimator was fitted with, if any."""
    if not hasattr(estimator, "feature_names_in_"):
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=estimator.feature_names_in_)


def first_occurrences(rows: Array) -> Array:
    """Where each distinct row first stands, in increasing order."""
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])


def matching_rows(rows: Array, table: Array) -> Array:
    """For each row, the index of an equal one in `table`, or -1."""
    import pandas as pd

    wanted, known = (
        pd.util.hash_pandas_object(pd.DataFrame(a), index=False) for a in (rows, table)
    )
    keys, first = np.unique(known, return_index=True)
    position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[position] == wanted, first[position], -1)
