"""Check a matrix, and repair what the rounding of its entries explains."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.blas import single_threaded_blas
from skmvn._core.parallel import chunks
from skmvn._core.runtime import warn
from skmvn._core.typing import Array

#: Up to this size the whole matrix is checked; above it, only the variables that are factored.
LARGEST_CHECKED = 2048
#: LAPACK starts no threads for so small a matrix, and holding them back would cost more than it.
_LARGEST_UNTHREADED = 48
#: All of these are in correlations. The engines take this much as 0, and need no repair.
SYMMETRIC, DEFINITE = 1e-9, 1e-8
#: A few operations in float32 lose this much, which counts as machine precision.
_SINGLE = 1e-6
#: A float32 matrix may be a difference of larger ones, as a posterior is of its prior. It then
#: loses about this much, or where the size of the last digit shows, so many of those.
_CANCELLED, _LAST_DIGITS = 1e-4, 8
#: An entry such as 0.6 is more likely exact than rounded, so two decimals are the fewest.
_COARSEST = 0.005
#: An inverse is lopsided by machine precision times its condition number: commonly by up to the
#: first of these, and by more than the second only through a mistake.
_LOPSIDED, _MOST_LOPSIDED = 1e-5, 1e-3
#: Higham's projections are cubic, and get about this much work.
_PROJECTIONS_WORK = 1e9


class Repair(NamedTuple):
    """A matrix, and the most that a correlation moved, which is 0 at machine precision."""

    matrix: Array
    change: float


def warn_of_repair(change: float, subject: str = "cov is") -> None:
    """Say how large a repair was, if there was one."""
    if change:
        warn(
            f"{subject} not symmetric and positive semi-definite, by no more than rounding "
            f"explains. The repair moved a correlation by at most {change:.2g}, which the reported "
            "error does not include. Give more digits to avoid it."
        )


def is_single_precision(values: Array) -> bool:
    """Whether every value is a float32, whatever type it has now."""
    with np.errstate(over="ignore"):
        return np.array_equal(values, values.astype(np.float32))


def _cancellation(variances: Array) -> float:
    """How far a correlation may be off, if the matrix is a difference of two in float32.

    Every variance is then a multiple of the last binary digit of the larger ones.
    """
    variances = variances[variances > 0]
    if not (len(variances) and is_single_precision(variances)):
        return 0.0
    mantissas, exponents = np.frexp(variances)
    bits = np.ldexp(mantissas, 24).astype(np.int64)
    last_digit = np.ldexp(bits & -bits, exponents - 24).min() / variances.min()
    # Variances of few digits, such as 1 or 2.5, are exact.
    return max(_LAST_DIGITS * last_digit if last_digit < 2 * _COARSEST else 0.0, _CANCELLED)


def _asymmetry(matrix: Array, inverse: Array, name: str) -> tuple[float, float]:
    """The largest difference of two correlations that should be equal, and the largest of them."""
    worst = largest = 0.0
    for part in chunks(len(matrix), 128):
        scale = inverse[part, None] * inverse[: part.stop]
        rows, columns = matrix[part, : part.stop] * scale, matrix[: part.stop, part].T * scale
        gaps = np.abs(rows - columns)
        worst, largest = max(worst, gaps.max()), max(largest, np.abs(rows).max())
        if worst > _MOST_LOPSIDED and worst > 2 * _cancellation(matrix.diagonal()):
            i, j = np.add(np.unravel_index(np.argmax(gaps), gaps.shape), (part.start, 0))
            raise ValueError(
                f"{name} is not symmetric: its entry ({i}, {j}) is {matrix[i, j]:g} and ({j}, {i}) "
                f"is {matrix[j, i]:g}. If that is rounding, pass (cov + cov.T) / 2."
            )
    return worst, largest


def _is_definite(correlation: Array) -> bool:
    """It is overwritten. The margin serves this test alone."""
    np.fill_diagonal(correlation, 1 + DEFINITE)
    with single_threaded_blas() if len(correlation) > _LARGEST_UNTHREADED else nullcontext():
        return not dpotrf(correlation.T, lower=True, overwrite_a=True, clean=False)[1]


def _half_step(values: Array, unit: Array | float) -> Array | float:
    """Half of the largest ``unit / 10^k`` of which every value is a multiple; else 0."""
    for digits in range(11):
        scaled = values * (10.0**digits / unit)
        if np.all(np.abs(scaled - np.rint(scaled)) <= 1e-14 * np.abs(scaled)):
            return 0.5 * unit / 10.0**digits
    return 0.0


def _printing(matrix: Array, scale: Array) -> Array:
    """How far each correlation moved if it, or the entry, was cut to some decimals or digits."""
    decades = 10.0 ** np.floor(np.log10(np.abs(matrix) + 1e-290))
    steps = np.maximum(_half_step(matrix, decades), _half_step(matrix, 10 * decades.max()))
    steps = np.maximum(steps * scale, _half_step(matrix * scale, 1.0))
    if np.all(matrix.diagonal() == 1):
        np.fill_diagonal(steps, 0.0)
    return np.minimum(steps, _COARSEST)


def _nearest_correlation(correlation: Array) -> Array:
    """By alternating projections (Higham 2002), and a rescaling for what they leave."""
    shifted = correlation.copy()
    for _ in range(int(np.clip(_PROJECTIONS_WORK / len(shifted) ** 3, 1, 100))):
        values, vectors = np.linalg.eigh(shifted)
        root = vectors * np.sqrt(np.maximum(values, 0))
        variances = np.einsum("ij,ij->i", root, root)
        shifted[np.diag_indices_from(shifted)] += 1 - variances
        if np.abs(1 - variances).max() < 1e-12:
            break
    root /= np.sqrt(variances)[:, None]
    return root @ root.T


def _repaired(given: Array, scale: Array, noise: float, name: str) -> tuple[Array, bool]:
    """The nearest correlations, and whether machine precision explains the need."""
    correlation = 0.5 * (given + given.T) * scale
    values, vectors = np.linalg.eigh(correlation + np.diag(given.diagonal() == 0))
    depths, weights = -values[values < 0], np.abs(vectors[:, values < 0])
    single = cancelled = 0.0
    if is_single_precision(given):
        single, cancelled = _SINGLE, min(_cancellation(given.diagonal()), _COARSEST)

    def explains(steps: Array) -> bool:
        # Moving the entries raises v' C v by at most |v|' steps |v|.
        return bool(np.all(depths <= np.einsum("ik,ik->k", weights, steps @ weights) + DEFINITE))

    is_precise = explains(np.full(given.shape, single + min(noise, 2 * _LOPSIDED)))
    if not (is_precise or explains(_printing(given, scale) + cancelled + noise)):
        raise ValueError(
            f"{name} is not positive semi-definite: the least eigenvalue of its correlations is "
            f"{values[0]:.3g}, which rounding cannot explain. Check how it was built."
        )
    np.fill_diagonal(correlation, 1.0)
    return _nearest_correlation(correlation), is_precise


def _check_variances(matrix: Array, name: str) -> None:
    for i in np.flatnonzero(matrix.diagonal() <= 0):
        if matrix[i].any() or matrix[:, i].any():
            raise ValueError(
                f"{name} is not positive semi-definite: the variance at index {i} is "
                f"{matrix[i, i]:g}. It must be positive, or 0 with no covariances."
            )


def checked(matrix: Array, name: str = "cov") -> Repair:
    """The matrix itself if it is a covariance; else its repair, or a ValueError."""
    variances = matrix.diagonal()
    _check_variances(matrix, name)
    deviation = np.sqrt(variances)
    inverse = 1 / np.where(deviation > 0, deviation, 1.0)
    asymmetry, largest = _asymmetry(matrix, inverse, name)
    mended = matrix if asymmetry <= SYMMETRIC else 0.5 * (matrix + matrix.T)
    change = asymmetry / 2 if asymmetry > _LOPSIDED else 0.0
    if len(matrix) > LARGEST_CHECKED:
        if largest > 1 + _SINGLE:
            raise ValueError(
                f"{name} is not positive semi-definite: it has a correlation of {largest:g}. Check "
                "how it was built."
            )
        return Repair(mended, change)
    scale = np.outer(inverse, inverse)
    if _is_definite(mended * scale):
        return Repair(mended, change)
    with single_threaded_blas():
        correlation, is_precise = _repaired(matrix, scale, 2 * asymmetry, name)
    mended = correlation * np.outer(deviation, deviation)
    return Repair(mended, change if is_precise else float(np.abs((mended - matrix) * scale).max()))
