"""Read a posterior that the user has already, whose prior, and so whose rounding, is unknown."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.typing import Array
from skmvn._events.margins import Margins, rounding_of
from skmvn._field.posterior import normal_chance
from skmvn._linalg.kernels import KernelCovariance
from skmvn._linalg.sources import MatrixCovariance
from skmvn._probability.inputs import read_covariance, read_matrix, read_vectors

#: Of a larger matrix, only so many sites are checked: those nearest to entering the set.
_LARGEST_CHECKED = 1024


def _measured_rounding(block: Array, largest_margin: float) -> float:
    """About the least variance whose addition makes the block definite, if rounding explains it."""
    largest = float(np.abs(block).max())
    # A posterior that is small beside its mean has lost that many more digits.
    allowed = max(
        1e-6 * largest, min(0.05 * largest, 1e-7 * largest_margin**2), 1e-13 * largest_margin**2
    )
    if np.abs(block - block.T).max() > allowed:
        raise ValueError("cov is not symmetric. If that is rounding, pass (cov + cov.T) / 2.")
    rounding = 1e-12 * largest
    while (
        largest and dpotrf(block + rounding * np.eye(len(block)), overwrite_a=True, clean=False)[1]
    ):
        if rounding > allowed:
            raise ValueError(
                f"cov is not positive semi-definite: it has an eigenvalue below {-rounding:.3g}, "
                "which rounding cannot explain. Check how cov was built."
            )
        rounding *= 10
    return 2 * rounding


def read_given(mean: Any, cov: Any, threshold: float, sign: float) -> tuple[Array, Margins]:
    """The coverage and the margins."""
    if isinstance(cov, KernelCovariance):
        source, labels = read_covariance(cov)
    else:
        matrix, labels = read_matrix(cov)
        source = MatrixCovariance(matrix)
    base = sign * (read_vectors(source.size, labels, mean=mean)[0] - threshold)
    variance = source.diagonal()
    coverage, rounding = normal_chance(base, variance), rounding_of(np.abs(variance), source.size)
    if isinstance(source, MatrixCovariance):
        checked = np.argsort(np.where(coverage > 0.5, coverage, 2 - coverage), kind="stable")
        checked = np.union1d(checked[:_LARGEST_CHECKED], np.argmin(variance))
        measured = _measured_rounding(source.block(checked, checked), np.abs(base).max())
        # A row of zeros is a constant, on which rounding has left no trace.
        rounding = np.where(variance == 0, 0.0, np.maximum(rounding, measured))
    return coverage, Margins(base, source, rounding, np.empty((source.size, 0)))
