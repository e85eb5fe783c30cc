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
from skmvn._probability.rounding import checked, warn_of_repair
from skmvn._tables.native import labelled

#: What None stands for.
_DEFAULTS = {"lower": -math.inf, "upper": math.inf}
_MANY_BOXES = "For many boxes at once, use batch_probability."


def _is_unlabelled(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _aligned_frame(frame: Any) -> Any:
    if frame.shape[0] != frame.shape[1] or frame.index.equals(frame.columns):
        return frame
    if frame.index.is_unique and set(frame.index) == set(frame.columns):
        return frame.loc[:, frame.index]
    if _is_unlabelled(frame.index) or _is_unlabelled(frame.columns):
        return frame
    raise ValueError(
        f"cov has rows {list(frame.index[:5])} but columns {list(frame.columns[:5])}; give both "
        "the same labels, or pass cov.to_numpy()."
    )


def _check_formable(size: int) -> None:
    if 8 * size**2 > DEFAULT_MAX_MEMORY:
        raise MemoryLimitError(
            f"cov has {size:,} variables, too many to form as a matrix; give a KernelCovariance."
        )


def count_variables(cov: Any) -> int:
    """The size of a covariance, before any matrix is formed or checked."""
    if isinstance(cov, KernelCovariance):
        return cov.shape[0]
    shape = cov.shape if hasattr(cov, "shape") else (len(cov),) if isinstance(cov, Sized) else ()
    return shape[0] if shape else 1


def read_matrix(cov: Any) -> tuple[Array, Any]:
    """A square float matrix, and its labels or None. A vector holds variances."""
    labels = None
    cov = cov if getattr(cov, "ndim", 0) > 2 else labelled(cov)
    if isinstance(cov, SciPyCovariance):
        cov = cov.covariance
    elif issparse(cov):
        _check_formable(max(cov.shape))
        cov = cov.toarray()
    elif hasattr(cov, "iloc"):
        cov = _aligned_frame(cov) if cov.ndim == 2 else cov
        labels = cov.axes[-1] if _is_unlabelled(cov.index) else cov.index
    matrix = as_floats("cov", cov)
    if matrix.ndim < 2:
        _check_formable(matrix.size)
        matrix = np.diag(matrix.ravel())
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            "cov must be a square matrix, a vector of variances or a KernelCovariance; got shape "
            f"{np.shape(cov)}. {_MANY_BOXES * (matrix.ndim == 3)}".strip()
        )
    return matrix, labels


def read_covariance(cov: Any) -> tuple[Covariance, Any]:
    """A validated source, and its labels or None."""
    if isinstance(cov, KernelCovariance):
        labels = cov.X.index if hasattr(cov.X, "iloc") else None
        return cov._source(), labels
    matrix, labels = read_matrix(cov)
    matrix, change = checked(matrix)
    warn_of_repair(change)
    return MatrixCovariance(matrix), labels


def aligned(name: str, table: Any, labels: Any) -> Any:
    """A Series, or the columns of a DataFrame, in the order of `labels`."""
    own = table.axes[-1]
    if labels is None or own.equals(labels) or len(own) != len(labels):
        return table
    if labels.is_unique and set(own) == set(labels):
        return table.loc[labels] if table.ndim == 1 else table.loc[:, labels]
    raise ValueError(
        f"{name} has labels {list(own[:5])} that do not match {list(labels[:5])}; "
        f"give the same labels, or pass {name}.to_numpy() to go by position."
    )


def read_arrays(size: int, labels: Any, **values: Any) -> list[Array]:
    """Floats with their labels aligned along the last axis. Only limits may be infinite."""
    stacked = {name: v.shape for name, v in values.items() if getattr(v, "ndim", 0) > 2}
    values = {name: labelled(value) for name, value in values.items()}
    axes = [value.axes[-1] for value in values.values() if hasattr(value, "loc")]
    axes = [axis for axis in axes if len(axis) == size > 1]
    if labels is None and any(not axis.equals(axes[0]) for axis in axes):
        raise ValueError(
            f"{', '.join(values)} have different labels, and cov has none to align them with; "
            "pass cov as a DataFrame, or put them in one order."
        )
    arrays = []
    for name, value in values.items():
        value = aligned(name, value, labels) if hasattr(value, "loc") else value
        value = _DEFAULTS.get(name, 0.0) if value is None else value
        array = as_floats(name, value, allow_infinite=name in _DEFAULTS)
        arrays.append(array.reshape(stacked.get(name, array.shape)))
    return arrays


def read_vectors(size: int, labels: Any, of: str = "cov has size", **vectors: Any) -> list[Array]:
    """One number for each variable, from a scalar, a row or a column."""
    vectors = {name: labelled(value) for name, value in vectors.items()}
    for name, value in vectors.items():
        if hasattr(value, "columns") and 1 in value.shape:
            vectors[name] = value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    arrays = []
    for name, array in zip(vectors, read_arrays(size, labels, **vectors), strict=True):
        if array.shape not in ((), (size,), (1, size), (size, 1)):
            found = f"length {len(array)}" if array.ndim == 1 else f"shape {array.shape}"
            raise ValueError(
                f"{name} has {found} but {of} {size}; give one number, or one for each "
                f"variable. {_MANY_BOXES * (array.ndim > 1 or size == 1)}".strip()
            )
        arrays.append(array.reshape(size) if array.ndim else np.full(size, array))
    return arrays


def check_order(lower: Array, upper: Array, first_box: int = 0) -> None:
    """Of one box, or of one a row."""
    if (is_swapped := lower > upper).any():
        where = np.unravel_index(np.argmax(is_swapped), lower.shape)
        box = f" of box {first_box + where[0]}" if lower.ndim == 2 else ""
        raise ValueError(
            f"lower exceeds upper at index {where[-1]}{box} ({lower[where]:g} > "
            f"{upper[where]:g}); swap or correct them."
        )


class Question(NamedTuple):
    """A law, and limits on its variables or on ``constraints @ variables``."""

    cov: Covariance
    labels: Any
    mean: Array
    lower: Array
    upper: Array
    constraints: Array | None


def read_question(cov: Any, lower: Any, upper: Any, mean: Any, constraints: Any) -> Question:
    """Validate and align them all."""
    source, labels = read_covariance(cov)
    if constraints is None:
        lower, upper, mean = read_vectors(source.size, labels, lower=lower, upper=upper, mean=mean)
    else:
        constraints = labelled(constraints)
        row_labels = constraints.index if hasattr(constraints, "columns") else None
        (mean,) = read_vectors(source.size, labels, mean=mean)
        given = constraints.toarray() if issparse(constraints) else constraints
        constraints = np.atleast_2d(*read_arrays(source.size, labels, constraints=given))
        if constraints.shape[1:] != (source.size,) or not len(constraints):
            raise ValueError(
                f"constraints has shape {constraints.shape} but cov has size {source.size}; give "
                "a row for each constraint and a column for each variable."
            )
        lower, upper = read_vectors(
            len(constraints), row_labels, "constraints has length", lower=lower, upper=upper
        )
    check_order(lower, upper)
    return Question(source, labels, mean, lower, upper, constraints)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def read_df(df: Any) -> float | None:
    """The degrees of freedom, or None where the law is normal to the last bit."""
    df = math.inf if df is None else _scalar(df)
    if isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 0:
        raise ValueError(f"df must be positive: one number, or inf for the normal law; got {df!r}.")
    return None if float(df) > 1e100 else float(df)


def read_count(name: str, count: Any, minimum: int = 1, *, optional: bool = False) -> Any:
    """An integer, which may be written as 1e6."""
    count = _scalar(count)
    if isinstance(count, float | np.floating) and float(count).is_integer():
        count = int(count)
    check_count(name, count, minimum, optional=optional)
    return count


def read_budget(rtol: Any, max_samples: Any, n_jobs: Any) -> dict[str, Any]:
    """The arguments that say how hard to work, as fields of `Problem`."""
    rtol, max_samples = _scalar(rtol), read_count("max_samples", max_samples, 2, optional=True)
    check_n_jobs(n_jobs)
    if rtol is not None:
        check_between("rtol", rtol, 0, math.inf)
    elif max_samples is None:
        raise ValueError("rtol=None spends exactly max_samples, which is None; give a count.")
    return {"rtol": rtol, "max_samples": max_samples, "n_jobs": n_jobs}
