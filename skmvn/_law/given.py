"""The `Law` of a mean and a covariance from the user, or from their estimator's ``predict``.

A posterior covariance is a prior less a product, so its rounding error is relative to the prior,
and can make it indefinite. The prior is unknown here. So the error is measured, as the variance
that must be added for a Cholesky factor to exist. A matrix that needs too much is refused.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess, rounding_of
from skmvn._law.student import StudentLaw
from skmvn._linalg.kernels import KernelCovariance
from skmvn._linalg.sources import MatrixCovariance
from skmvn._linalg.sparse.precision import SparsePrecision
from skmvn._probability.inputs import read_covariance, read_matrix, read_vectors
from skmvn._probability.rounding import (
    LARGEST_CHECKED,
    check_and_repair,
    is_single_precision,
    warn_of_repair,
)

#: In a larger matrix, rounding is measured on only this many sites.
_MAX_MEASURED_SITES = 1024


def _plausible_rounding(variance: Array, mean_excess: Array) -> tuple[Array, float]:
    """The largest errors that rounding explains: one for each site, and one common to all.

    The first is relative to the site's own variance. The second is relative to the unknown prior,
    which is judged by quantiles over the sites so that one outlier does not decide it.
    """
    typical_variance = float(np.quantile(variance, 0.5, method="lower"))
    typical_excess = float(np.quantile(np.abs(mean_excess), 0.25, method="lower"))
    # A variance that is small beside the squared mean has lost more digits to cancellation.
    cancellation = max(
        min(0.05 * variance.max(), 1e-7 * typical_excess**2), 1e-13 * typical_excess**2
    )
    return 1e-6 * variance, max(1e-6 * typical_variance, 1e-13 * variance.max(), cancellation)


def _needed_share(block: Array, allowed: Array) -> float | None:
    """The least s among 1e-6, 1e-5, ..., 1 for which ``block + s * diag(allowed)`` is definite.

    None if there is none, or if the block is less symmetric than `allowed` explains.
    """
    scale = 1 / np.sqrt(np.maximum(allowed, 1e-300))
    with np.errstate(over="ignore"):
        scaled = np.clip(block * scale[:, None] * scale, -1e100, 1e100)
    if np.abs(scaled - scaled.T).max() > 1:
        return None
    for share in 10.0 ** np.arange(-6, 1):
        status = dpotrf(scaled + share * np.eye(len(block)), clean=False)[1]
        if status == 0:
            return share
    return None


def _measured_rounding(block: Array, variance: Array, mean_excess: Array, sites: Array) -> Array:
    """For every site, a variance whose addition makes `block`, that of `sites`, definite."""
    per_site, common = _plausible_rounding(np.abs(variance), mean_excess)
    for allowed in (per_site, per_site + common):
        share = _needed_share(block, allowed[sites])
        if share is not None:
            return 2 * share * allowed
    root = np.sqrt((per_site + common)[sites])
    if np.any(np.abs(block - block.T) > np.outer(root, root)):
        raise ValueError("cov is not symmetric. If that is rounding, pass (cov + cov.T) / 2.")
    raise ValueError(
        f"cov is not positive semi-definite: an eigenvalue is {np.linalg.eigvalsh(block)[0]:.3g}"
        ", which rounding cannot explain. Check how cov was built."
    )


class GivenLaw(StudentLaw):
    """N(mean, cov). The threshold and the sign only choose the sites at which cov is checked."""

    def __init__(self, mean: Any, cov: Any, threshold: Any, sign: float) -> None:
        if isinstance(cov, KernelCovariance | SparsePrecision):
            source, labels = read_covariance(cov)
        else:
            matrix, labels = read_matrix(cov)
            source = MatrixCovariance(matrix)
        variance = source.diagonal()
        centre = read_vectors(source.size, labels, mean=mean)[0]
        super().__init__(centre, np.sqrt(np.maximum(variance, 0)))
        self._source = source
        self._rounding = rounding_of(np.abs(variance), source.size)
        if not isinstance(source, MatrixCovariance):
            return
        try:
            self._measure_rounding(threshold, sign)
        except ValueError:
            # The rounding of float32 is too large to treat as extra variance, so it is repaired.
            if len(matrix) > LARGEST_CHECKED or not is_single_precision(matrix):
                raise
            repaired, change = check_and_repair(matrix)
            warn_of_repair(change)
            self._source = MatrixCovariance(repaired)
            self._measure_rounding(threshold, sign)

    def _measure_rounding(self, threshold: float, sign: float) -> None:
        """Raise `_rounding` to what the matrix needs, or raise a ValueError if that is too much."""
        variance = self._source.diagonal()
        signs = np.where(self.centre < threshold, -1, 1) if sign == 0 else sign
        coverage = self.chance(threshold, signs)
        # First the sites with a coverage above 0.5, from the lowest up; then the others, from the
        # highest down. The site of least variance, which may be negative, is always included.
        by_priority = np.argsort(np.where(coverage > 0.5, coverage, 2 - coverage), kind="stable")
        sites = np.union1d(by_priority[:_MAX_MEASURED_SITES], np.argmin(variance))
        block = self._source.block(sites, sites)
        measured = _measured_rounding(block, variance, self.centre - threshold, sites)
        # A variance of exactly 0 is taken as a true constant, with no rounding.
        self._rounding = np.where(variance == 0, 0.0, np.maximum(self._rounding, measured))

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        index = np.arange(self.size)[index]
        no_loadings = np.empty((self.size, 0))
        excess = JointExcess(self.centre - threshold, self._source, self._rounding, no_loadings)
        return excess.take(index).signed(np.broadcast_to(sign, self.size)[index])
