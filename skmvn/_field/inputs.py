"""Read the arguments of a field's ``fit``."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skmvn._core.checks import as_floats, check_count
from skmvn._core.typing import Array
from skmvn._field.frame import Frame, is_latitude_first
from skmvn._field.knots import default_count, lattice_knots
from skmvn._field.model import first_occurrences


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
        text = (
            (v for v in array.flat if isinstance(v, str | bytes))
            if array.dtype.kind in "OUS"
            else ()
        )
        for item in text:
            raise ValueError(
                f"{name} holds text, such as {str(item)!r}; drop or encode that column."
            )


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


def distinct_rows(sites: Array, y: Array, noise: Array) -> Array:
    """With no nugget: the rows to keep, once the copies among the noise-free ones are gone."""
    exact = np.flatnonzero(noise == 0)
    _, first, group = np.unique(sites[exact], axis=0, return_index=True, return_inverse=True)
    leader = exact[first[group.ravel()]]
    conflicts = np.flatnonzero(y[exact] != y[leader])
    if len(conflicts):
        pairs = ", ".join(f"{leader[k]} and {exact[k]}" for k in conflicts[:5])
        raise ValueError(
            f"X repeats a site with different values of y, in rows {pairs}, which a nugget of 0 "
            "rules out. Let the nugget be fitted, pass noise, or average those rows."
        )
    return np.setdiff1d(np.arange(len(y)), exact[leader != exact])


def read_knots(knots: Any, sites: Array, frame: Frame, n_features: int) -> tuple[Array, str]:
    """The knots in working units, and their kind: "lattice", "sites" or "given"."""
    if isinstance(knots, str):
        if knots == "sites":
            return sites[first_occurrences(sites)], "sites"
        if knots != "auto":
            raise ValueError(f"knots must be 'auto', 'sites', a count or an array; got {knots!r}.")
        knots = default_count(len(np.unique(sites, axis=0)))
    if isinstance(knots, Integral):
        check_count("knots", knots)
        return lattice_knots(sites, int(knots), frame), "lattice"
    array = as_floats("knots", knots)
    if array.ndim != 2 or array.shape[1] != n_features or not len(array):
        raise ValueError(
            f"knots must be 'auto', 'sites', a count or an array of shape (n_knots, {n_features}); "
            f"got shape {array.shape}."
        )
    if frame.metric == "geographic" and hasattr(knots, "columns"):
        array = (
            array[:, ::-1] if is_latitude_first(knots.columns) != frame.latitude_first else array
        )
    return frame.sites(array, "knots"), "given"
