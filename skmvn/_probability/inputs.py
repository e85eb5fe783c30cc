"""Read a covariance and its limits from what users pass."""

import math
from collections.abc import Sized
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.stats import Covariance as SciPyCovariance

from skmvn._core.checks import (
    DEFAULT_MAX_MEMORY,
    MemoryLimitError,
    as_floats,
    check_between,
    check_count,
    check_n_jobs,
)
from skmvn._core.typing import Array
from skmvn._linalg.kernels import KernelCovariance
from skmvn._linalg.sources import Covariance, MatrixCovariance
from skmvn._linalg.sparse.precision import SparsePrecision
from skmvn._probability.rounding import check_and_repair, warn_of_repair
from skmvn._tables.native import aligned_frame, is_unlabelled, labelled

#: What None stands for in a limit. In any other array it stands for 0.
_DEFAULT_LIMITS = {"lower": -math.inf, "upper": math.inf}
_BATCH_HINT = "For many boxes at once, use batch_probability."


def _check_formable(size: int) -> None:
    """Refuse a covariance whose dense matrix would exceed the default memory limit."""
    if 8 * size**2 > DEFAULT_MAX_MEMORY:
        raise MemoryLimitError(
            f"cov has {size:,} variables, too many to form as a matrix; give a KernelCovariance, "
            "or for the inverse of a covariance a SparsePrecision."
        )


def count_variables(cov: Any) -> int:
    """Return the size of a covariance, without forming or checking its matrix."""
    if hasattr(cov, "shape"):
        return cov.shape[0] if cov.shape else 1
    return len(cov) if isinstance(cov, Sized) else 1


def read_matrix(cov: Any) -> tuple[Array, Any]:
    """Return `cov` as a square float matrix, with its labels or None. A vector holds variances."""
    labels = None
    if getattr(cov, "ndim", 0) <= 2:
        cov = labelled(cov)
    if isinstance(cov, SciPyCovariance):
        cov = cov.covariance
    elif issparse(cov):
        _check_formable(max(cov.shape))
        cov = cov.toarray()
    elif hasattr(cov, "iloc"):
        if cov.ndim == 2:
            cov = aligned_frame(cov, "cov")
        labels = cov.axes[-1] if is_unlabelled(cov.index) else cov.index
    matrix = as_floats("cov", cov)
    if matrix.ndim < 2:
        _check_formable(matrix.size)
        matrix = np.diag(matrix.ravel())
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        hint = _BATCH_HINT if matrix.ndim == 3 else ""
        raise ValueError(
            "cov must be a square matrix, a vector of variances or a KernelCovariance; got shape "
            f"{np.shape(cov)}. {hint}".strip()
        )
    return matrix, labels


def read_covariance(cov: Any) -> tuple[Covariance, Any]:
    """Return `cov` as a validated `Covariance`, repaired if need be, with its labels or None."""
    if isinstance(cov, KernelCovariance):
        labels = cov.X.index if hasattr(cov.X, "iloc") else None
        return cov._source(), labels
    if isinstance(cov, SparsePrecision):
        return cov._source, cov._labels
    matrix, labels = read_matrix(cov)
    matrix, change = check_and_repair(matrix)
    warn_of_repair(change)
    return MatrixCovariance(matrix), labels


def _align(name: str, table: Any, labels: Any) -> Any:
    """Put a Series, or the columns of a DataFrame, in the order of `labels`."""
    table_labels = table.axes[-1]
    if labels is None or table_labels.equals(labels) or len(table_labels) != len(labels):
        return table
    if labels.is_unique and set(table_labels) == set(labels):
        return table.loc[labels] if table.ndim == 1 else table.loc[:, labels]
    raise ValueError(
        f"{name} has labels {list(table_labels[:5])} that do not match {list(labels[:5])}; "
        f"give the same labels, or pass {name}.to_numpy() to go by position."
    )


def read_arrays(size: int, labels: Any, **values: Any) -> list[Array]:
    """Convert each value to floats, with its last axis in the order of `labels`.

    Only `lower` and `upper` may be infinite. The caller checks the shapes.
    """
    # `labelled` may merge the leading axes of these, so their shapes are restored at the end.
    stacked_shapes = {name: v.shape for name, v in values.items() if getattr(v, "ndim", 0) > 2}
    values = {name: labelled(value) for name, value in values.items()}
    axes = [value.axes[-1] for value in values.values() if hasattr(value, "loc")]
    axes = [axis for axis in axes if size > 1 and len(axis) == size]
    if labels is None and any(not axis.equals(axes[0]) for axis in axes):
        raise ValueError(
            f"{', '.join(values)} have different labels, and cov has none to align them with; "
            "pass cov as a DataFrame, or put them in one order."
        )
    arrays = []
    for name, value in values.items():
        if hasattr(value, "loc"):
            value = _align(name, value, labels)
        elif value is None:
            value = _DEFAULT_LIMITS.get(name, 0.0)
        array = as_floats(name, value, allow_infinite=name in _DEFAULT_LIMITS)
        arrays.append(array.reshape(stacked_shapes.get(name, array.shape)))
    return arrays


def read_vectors(size: int, labels: Any, of: str = "cov has size", **vectors: Any) -> list[Array]:
    """Convert each scalar, row or column to shape (size,), in the order of `labels`.

    `of` is the phrase by which an error says where `size` comes from.
    """
    vectors = {name: labelled(value) for name, value in vectors.items()}
    for name, value in vectors.items():
        if hasattr(value, "columns") and 1 in value.shape:
            vectors[name] = value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    arrays = []
    for name, array in zip(vectors, read_arrays(size, labels, **vectors), strict=True):
        if array.shape not in ((), (size,), (1, size), (size, 1)):
            extent = f"length {len(array)}" if array.ndim == 1 else f"shape {array.shape}"
            hint = _BATCH_HINT if array.ndim > 1 or size == 1 else ""
            raise ValueError(
                f"{name} has {extent} but {of} {size}; give one number, or one for each "
                f"variable. {hint}".strip()
            )
        arrays.append(array.reshape(size) if array.ndim else np.full(size, array))
    return arrays


def check_order(lower: Array, upper: Array, first_box: int = 0) -> None:
    """Require lower <= upper, for limits of shape (n,) or (n_boxes, n).

    `first_box` is the number by which an error names the first row.
    """
    is_swapped = lower > upper
    if is_swapped.any():
        where = np.unravel_index(np.argmax(is_swapped), lower.shape)
        box = f" of box {first_box + where[0]}" if lower.ndim == 2 else ""
        raise ValueError(
            f"lower exceeds upper at index {where[-1]}{box} ({lower[where]:g} > "
            f"{upper[where]:g}); swap or correct them."
        )


class BoxQuery(NamedTuple):
    """A distribution of n variables x, with limits on x or on ``constraints @ x``."""

    cov: Covariance
    #: The labels of the variables, or None.
    labels: Any
    mean: Array
    #: The limits have shape (n,), or (k,) with constraints.
    lower: Array
    upper: Array
    #: Shape (k, n).
    constraints: Array | None


def read_query(cov: Any, lower: Any, upper: Any, mean: Any, constraints: Any) -> BoxQuery:
    """Validate the arguments that define one box, and align their labels."""
    source, labels = read_covariance(cov)
    if constraints is None:
        lower, upper, mean = read_vectors(source.size, labels, lower=lower, upper=upper, mean=mean)
    else:
        constraints = labelled(constraints)
        row_labels = constraints.index if hasattr(constraints, "columns") else None
        (mean,) = read_vectors(source.size, labels, mean=mean)
        dense = constraints.toarray() if issparse(constraints) else constraints
        constraints = np.atleast_2d(*read_arrays(source.size, labels, constraints=dense))
        if constraints.shape[1:] != (source.size,) or not len(constraints):
            raise ValueError(
                f"constraints has shape {constraints.shape} but cov has size {source.size}; give "
                "a row for each constraint and a column for each variable."
            )
        lower, upper = read_vectors(
            len(constraints), row_labels, "constraints has length", lower=lower, upper=upper
        )
    check_order(lower, upper)
    return BoxQuery(source, labels, mean, lower, upper, constraints)


def _unwrap_scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def read_df(df: Any) -> float | None:
    """Return the degrees of freedom, or None if the distribution is normal to machine precision."""
    df = math.inf if df is None else _unwrap_scalar(df)
    if isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 0:
        raise ValueError(f"df must be positive: one number, or inf for the normal law; got {df!r}.")
    return None if float(df) > 1e100 else float(df)


def read_count(name: str, count: Any, minimum: int = 1, *, optional: bool = False) -> Any:
    """Validate a count. A float that is a whole number, such as 1e6, becomes an integer."""
    count = _unwrap_scalar(count)
    if isinstance(count, float | np.floating) and float(count).is_integer():
        count = int(count)
    check_count(name, count, minimum, optional=optional)
    return count


def read_budget(rtol: Any, max_samples: Any, n_jobs: Any) -> dict[str, Any]:
    """Validate `rtol`, `max_samples` and `n_jobs`, and return them as keywords of `Problem`."""
    rtol = _unwrap_scalar(rtol)
    max_samples = read_count("max_samples", max_samples, 2, optional=True)
    check_n_jobs(n_jobs)
    if rtol is not None:
        check_between("rtol", rtol, 0, math.inf)
    elif max_samples is None:
        raise ValueError("rtol=None spends exactly max_samples, which is None; give a count.")
    return {"rtol": rtol, "max_samples": max_samples, "n_jobs": n_jobs}
