"""Read a covariance and its limits from what users pass."""

import math
from contextlib import nullcontext
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import as_floats, check_between, check_count, check_n_jobs
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.kernels import KernelCovariance, kernel_source
from skmvn._linalg.sources import Covariance, MatrixCovariance

#: Up to this size the whole matrix is checked; above it, only the variables that are factored.
_LARGEST_CHECKED = 2048
#: LAPACK starts no threads for so small a matrix, and holding them back would cost more than it.
_LARGEST_UNTHREADED = 48


def _rounding_of(matrix: Any) -> float:
    """The relative departure from symmetry or definiteness that rounding can explain."""
    dtypes = np.ravel(getattr(matrix, "dtypes", getattr(matrix, "dtype", float)))
    return 1e-6 if any(dtype == np.float32 for dtype in dtypes) else 1e-9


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


def _is_unlabelled(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _check_symmetric(matrix: Array, deviation: Array, rounding: float) -> None:
    for part in chunks(len(matrix), 128):
        rows, columns = matrix[part, : part.stop], matrix[: part.stop, part].T
        excess = (
            np.abs(rows - columns) - (rounding * deviation[part, None]) * deviation[: part.stop]
        )
        if excess.max() > 0:
            i, j = np.add(np.unravel_index(np.argmax(excess), excess.shape), (part.start, 0))
            raise ValueError(
                f"cov is not symmetric: cov[{i}, {j}] is {matrix[i, j]:g} and cov[{j}, {i}] is "
                f"{matrix[j, i]:g}. If that is rounding, pass (cov + cov.T) / 2."
            )
        excess = np.abs(rows) - (1 + rounding) * deviation[part, None] * deviation[: part.stop]
        if excess.max() > 0:
            i, j = np.add(np.unravel_index(np.argmax(excess), excess.shape), (part.start, 0))
            raise ValueError(
                f"cov is not positive semi-definite: cov[{i}, {j}] is {matrix[i, j]:g}, a "
                "correlation beyond 1. Check how cov was built."
            )


def _check_definite(matrix: Array, deviation: Array) -> None:
    inverse = 1 / np.where(deviation > 0, deviation, 1.0)
    correlation = matrix * inverse[:, None] * inverse
    # The margin serves this test alone; the engines see the matrix as it was given.
    np.fill_diagonal(correlation, 1 + 1e-8)
    with single_threaded_blas() if len(matrix) > _LARGEST_UNTHREADED else nullcontext():
        failed_at = dpotrf(correlation.T, lower=True, overwrite_a=True, clean=False)[1]
    if failed_at:
        raise ValueError(
            f"cov is not positive semi-definite: its leading {failed_at} rows and columns have a "
            "negative eigenvalue. Check how cov was built, and build it in float64."
        )


def read_matrix(cov: Any) -> tuple[Array, Any]:
    """A square float matrix, and its labels or None."""
    labels = None
    if hasattr(cov, "columns") and hasattr(cov, "loc"):
        cov = _aligned_frame(cov)
        labels = cov.columns if _is_unlabelled(cov.index) else cov.index
    matrix = np.atleast_2d(as_floats("cov", cov))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"cov must be a square matrix or a KernelCovariance; got shape {np.shape(cov)}."
        )
    return matrix, labels


def read_covariance(cov: Any) -> tuple[Covariance, Any]:
    """A validated source, and its labels or None."""
    if isinstance(cov, KernelCovariance):
        labels = cov.X.index if hasattr(cov.X, "loc") else None
        return kernel_source(cov.kernel, as_floats("X", cov.X)), labels
    matrix, labels = read_matrix(cov)
    if matrix.diagonal().min() < 0:
        i = int(np.argmin(matrix.diagonal()))
        raise ValueError(
            f"cov is not positive semi-definite: the variance at index {i} is {matrix[i, i]:g}. "
            "Variances must be at least 0."
        )
    deviation = np.sqrt(matrix.diagonal())
    _check_symmetric(matrix, deviation, _rounding_of(cov))
    if len(matrix) <= _LARGEST_CHECKED:
        _check_definite(matrix, deviation)
    return MatrixCovariance(matrix), labels


def _aligned_series(name: str, series: Any, labels: Any) -> Any:
    if labels is None or series.index.equals(labels) or len(series) != len(labels):
        return series
    if labels.is_unique and set(series.index) == set(labels):
        return series.loc[labels]
    raise ValueError(
        f"{name} has labels {list(series.index[:5])} that do not match {list(labels[:5])}; "
        f"give the same labels, or pass {name}.to_numpy() to go by position."
    )


def read_vectors(size: int, labels: Any, **vectors: Any) -> list[Array]:
    """Broadcast scalars and align Series. Only limits may be infinite."""
    series = [value for value in vectors.values() if hasattr(value, "loc") and value.ndim == 1]
    if labels is None and any(not value.index.equals(series[0].index) for value in series):
        raise ValueError(
            f"{', '.join(vectors)} are Series with different labels, and cov has none to align "
            "them with; pass cov as a DataFrame, or put them in one order."
        )
    arrays = []
    for name, value in vectors.items():
        if any(value is other for other in series):
            value = _aligned_series(name, value, labels)
        array = as_floats(name, value, allow_infinite=name in ("lower", "upper"))
        if array.shape not in ((), (size,)):
            found = f"length {len(array)}" if array.ndim == 1 else f"shape {array.shape}"
            raise ValueError(
                f"{name} has {found} but cov has size {size}; give one number, or one for each "
                "variable."
            )
        arrays.append(np.broadcast_to(array, size))
    return arrays


def read_limits(
    size: int, labels: Any, lower: Any, upper: Any, mean: Any
) -> tuple[Array, Array, Array]:
    """The lower limits, the upper limits and the mean."""
    lower, upper, mean = read_vectors(size, labels, lower=lower, upper=upper, mean=mean)
    if (lower > upper).any():
        i = int(np.argmax(lower > upper))
        raise ValueError(
            f"lower exceeds upper at index {i} ({lower[i]:g} > {upper[i]:g}); swap or correct them."
        )
    return lower, upper, mean


def read_df(df: Any) -> float | None:
    """The degrees of freedom, or None where the law is normal to the last bit."""
    if isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 0:
        raise ValueError(f"df must be positive, or inf for the normal law; got {df!r}.")
    return None if float(df) > 1e100 else float(df)


def check_budget(rtol: Any, max_samples: Any, n_jobs: Any) -> None:
    """Validate the arguments that say how hard to work."""
    check_count("max_samples", max_samples, 2, optional=True)
    check_n_jobs(n_jobs)
    if rtol is not None:
        check_between("rtol", rtol, 0, math.inf)
    elif max_samples is None:
        raise ValueError("rtol=None spends exactly max_samples, which is None; give a count.")
