"""Check a covariance matrix, and repair what the rounding of its entries explains.

A matrix that is indefinite is accepted only if errors of the size that its entries suggest could
have caused each negative eigenvalue. Those errors come from float32 arithmetic, from printing to a
few digits, or from whatever made the matrix asymmetric. It is then replaced by the nearest
positive semi-definite matrix. All tolerances are on the scale of correlations.
"""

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
#: LAPACK starts no threads for so small a matrix, and limiting them costs more than factoring it.
_LARGEST_UNTHREADED = 48
#: The engines tolerate this much asymmetry, so it needs no repair.
SYMMETRY_TOLERANCE = 1e-9
#: They also take a negative eigenvalue of this size as 0.
_EIGENVALUE_TOLERANCE = 1e-8
#: A few operations in float32 lose this much, which counts as machine precision.
_FLOAT32_ERROR = 1e-6
#: A float32 matrix may be a difference of larger ones, as a posterior is of its prior. It then
#: loses about this much to cancellation.
_CANCELLATION_ERROR = 1e-4
#: If the variances reveal the last binary digit of the larger matrices, it may lose so many units
#: in that place.
_CANCELLATION_ULPS = 8
#: The error of rounding to two decimals. An entry such as 0.6 is more likely exact than rounded.
_MAX_ROUNDING_ERROR = 0.005
#: A computed inverse is asymmetric by machine precision times its condition number, commonly by up
#: to this much. It is repaired without a warning.
_COMMON_ASYMMETRY = 1e-5
#: More asymmetry than this is a mistake, unless cancellation in float32 explains it.
_MAX_ASYMMETRY = 1e-3
#: The budget of Higham's projections: their number times n^3.
_PROJECTIONS_WORK = 1e9


class Repair(NamedTuple):
    """A valid matrix, and the largest change to a correlation (0 if only machine precision)."""

    matrix: Array
    change: float


def warn_of_repair(change: float, subject: str = "cov is") -> None:
    """Warn of the size of a repair, unless `change` is 0."""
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


def _cancellation_error(variances: Array) -> float:
    """Estimate the error in a correlation, if the matrix is a difference of two in float32.

    Every variance is then a multiple of the last binary digit of the larger ones. The result is 0
    if the variances are not float32.
    """
    variances = variances[variances > 0]
    if not (len(variances) and is_single_precision(variances)):
        return 0.0
    mantissas, exponents = np.frexp(variances)
    bits = np.ldexp(mantissas, 24).astype(np.int64)
    # bits & -bits is the lowest bit that is set.
    last_digit = np.ldexp(bits & -bits, exponents - 24).min() / variances.min()
    if last_digit < 2 * _MAX_ROUNDING_ERROR:
        return max(_CANCELLATION_ULPS * last_digit, _CANCELLATION_ERROR)
    # Variances of few digits, such as 1 or 2.5, are exact, and reveal nothing.
    return _CANCELLATION_ERROR


def _check_symmetry(matrix: Array, inverse_std: Array, name: str) -> tuple[float, float]:
    """Return the largest |r_ij - r_ji| and the largest |r_ij| among the correlations r.

    Raises a ValueError if rounding cannot explain the asymmetry.
    """
    asymmetry = 0.0
    largest = 0.0
    for part in chunks(len(matrix), 128):
        scale = inverse_std[part, None] * inverse_std[: part.stop]
        rows = matrix[part, : part.stop] * scale
        columns = matrix[: part.stop, part].T * scale
        gaps = np.abs(rows - columns)
        asymmetry = max(asymmetry, gaps.max())
        largest = max(largest, np.abs(rows).max())
        if asymmetry > _MAX_ASYMMETRY and asymmetry > 2 * _cancellation_error(matrix.diagonal()):
            i, j = np.add(np.unravel_index(np.argmax(gaps), gaps.shape), (part.start, 0))
            raise ValueError(
                f"{name} is not symmetric: its entry ({i}, {j}) is {matrix[i, j]:g} and ({j}, {i}) "
                f"is {matrix[j, i]:g}. If that is rounding, pass (cov + cov.T) / 2."
            )
    return asymmetry, largest


def _is_definite(correlation: Array) -> bool:
    """Whether a Cholesky factor exists, given a small jitter. `correlation` is overwritten."""
    np.fill_diagonal(correlation, 1 + _EIGENVALUE_TOLERANCE)
    with single_threaded_blas() if len(correlation) > _LARGEST_UNTHREADED else nullcontext():
        _, info = dpotrf(correlation.T, lower=True, overwrite_a=True, clean=False)
    return info == 0


def _half_step(values: Array, unit: Array | float) -> Array | float:
    """Return half of the largest ``unit / 10^k``, k <= 10, that divides every value, or else 0."""
    for digits in range(11):
        scaled = values * (10.0**digits / unit)
        if np.all(np.abs(scaled - np.rint(scaled)) <= 1e-14 * np.abs(scaled)):
            return 0.5 * unit / 10.0**digits
    return 0.0


def _printing_errors(matrix: Array, scale: Array) -> Array:
    """Bound the error of each correlation, shape (n, n), if the matrix was rounded for printing.

    ``matrix * scale`` is the correlations. The entries may have been rounded to some significant
    digits or to some decimals, or the correlations to some decimals.
    """
    decades = 10.0 ** np.floor(np.log10(np.abs(matrix) + 1e-290))
    from_digits = _half_step(matrix, decades)
    from_decimals = _half_step(matrix, 10 * decades.max())
    from_correlations = _half_step(matrix * scale, 1.0)
    errors = np.maximum(np.maximum(from_digits, from_decimals) * scale, from_correlations)
    if np.all(matrix.diagonal() == 1):
        np.fill_diagonal(errors, 0.0)
    return np.minimum(errors, _MAX_ROUNDING_ERROR)


def _nearest_correlation(correlation: Array) -> Array:
    """Find the nearest correlation matrix by alternating projections (Higham 2002).

    A final rescaling gives a unit diagonal even if the projections have not converged.
    """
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


def _repair_correlations(
    matrix: Array, scale: Array, noise: float, name: str
) -> tuple[Array, bool]:
    """Return the nearest correlation matrix, and whether machine precision explains the repair.

    `noise` is the error in a correlation that the asymmetry suggests. Raises a ValueError if no
    rounding explains the negative eigenvalues.
    """
    correlation = 0.5 * (matrix + matrix.T) * scale
    values, vectors = np.linalg.eigh(correlation + np.diag(matrix.diagonal() == 0))
    deficits = -values[values < 0]
    weights = np.abs(vectors[:, values < 0])
    float32_error = 0.0
    cancellation = 0.0
    if is_single_precision(matrix):
        float32_error = _FLOAT32_ERROR
        cancellation = min(_cancellation_error(matrix.diagonal()), _MAX_ROUNDING_ERROR)

    def explains(errors: Array) -> bool:
        # Errors of this size in the entries of C change v' C v by at most |v|' errors |v|.
        bounds = np.einsum("ik,ik->k", weights, errors @ weights)
        return bool(np.all(deficits <= bounds + _EIGENVALUE_TOLERANCE))

    is_precise = explains(np.full(matrix.shape, float32_error + min(noise, 2 * _COMMON_ASYMMETRY)))
    if not (is_precise or explains(_printing_errors(matrix, scale) + cancellation + noise)):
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


def check_and_repair(matrix: Array, name: str = "cov") -> Repair:
    """Return the matrix if it is a covariance, or else its repair, or else raise a ValueError."""
    variances = matrix.diagonal()
    _check_variances(matrix, name)
    std = np.sqrt(variances)
    inverse_std = 1 / np.where(std > 0, std, 1.0)
    asymmetry, largest = _check_symmetry(matrix, inverse_std, name)
    repaired = matrix if asymmetry <= SYMMETRY_TOLERANCE else 0.5 * (matrix + matrix.T)
    change = asymmetry / 2 if asymmetry > _COMMON_ASYMMETRY else 0.0
    if len(matrix) > LARGEST_CHECKED:
        if largest > 1 + _FLOAT32_ERROR:
            raise ValueError(
                f"{name} is not positive semi-definite: it has a correlation of {largest:g}. Check "
                "how it was built."
            )
        return Repair(repaired, change)
    scale = np.outer(inverse_std, inverse_std)
    if _is_definite(repaired * scale):
        return Repair(repaired, change)
    with single_threaded_blas():
        correlation, is_precise = _repair_correlations(matrix, scale, 2 * asymmetry, name)
    repaired = correlation * np.outer(std, std)
    if not is_precise:
        change = float(np.abs((repaired - matrix) * scale).max())
    return Repair(repaired, change)
