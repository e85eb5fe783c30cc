"""Read a posterior that the user has already, whose prior, and so whose rounding, is unknown."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess, rounding_of
from skmvn._law.student import StudentLaw
from skmvn._linalg.kernels import KernelCovariance
from skmvn._linalg.sources import MatrixCovariance
from skmvn._probability.inputs import read_covariance, read_matrix, read_vectors
from skmvn._probability.rounding import (
    LARGEST_CHECKED,
    checked,
    is_single_precision,
    warn_of_repair,
)

#: Of a larger matrix, only so many sites are checked: those nearest to entering the set.
_LARGEST_CHECKED = 1024


def _allowances(variance: Array, base: Array) -> tuple[Array, float]:
    """The most that rounding explains: of each site's own variance, and of a prior common to all.

    The prior is judged by a typical site, so that one outlier does not speak for the others.
    """
    typical = float(np.quantile(variance, 0.5, method="lower"))
    margin = float(np.quantile(np.abs(base), 0.25, method="lower"))
    # A posterior that is small beside its mean has lost that many more digits.
    lost = max(min(0.05 * variance.max(), 1e-7 * margin**2), 1e-13 * margin**2)
    return 1e-6 * variance, max(1e-6 * typical, 1e-13 * variance.max(), lost)


def _needed_share(block: Array, allowed: Array) -> float | None:
    """About the least share of `allowed` whose addition makes the block definite, if any does."""
    scale = 1 / np.sqrt(np.maximum(allowed, 1e-300))
    with np.errstate(over="ignore"):
        scaled = np.clip(block * scale[:, None] * scale, -1e100, 1e100)
    if np.abs(scaled - scaled.T).max() > 1:
        return None
    shares = 10.0 ** np.arange(-6, 1)
    works = (s for s in shares if not dpotrf(scaled + s * np.eye(len(block)), clean=False)[1])
    return next(works, None)


def _measured_rounding(block: Array, variance: Array, base: Array, sites: Array) -> Array:
    """For every site, a variance whose addition makes the block of `sites` definite."""
    own, common = _allowances(np.abs(variance), base)
    for allowed in (own, own + common):
        if share := _needed_share(block, allowed[sites]):
            return 2 * share * allowed
    root = np.sqrt((own + common)[sites])
    if np.any(np.abs(block - block.T) > np.outer(root, root)):
        raise ValueError("cov is not symmetric. If that is rounding, pass (cov + cov.T) / 2.")
    raise ValueError(
        f"cov is not positive semi-definite: an eigenvalue is {np.linalg.eigvalsh(block)[0]:.3g}"
        ", which rounding cannot explain. Check how cov was built."
    )


class GivenLaw(StudentLaw):
    """It is checked at once, among the sites nearest to the event."""

    def __init__(self, mean: Any, cov: Any, threshold: float, sign: float) -> None:
        if isinstance(cov, KernelCovariance):
            source, labels = read_covariance(cov)
        else:
            matrix, labels = read_matrix(cov)
            source = MatrixCovariance(matrix)
        variance = source.diagonal()
        centre = read_vectors(source.size, labels, mean=mean)[0]
        super().__init__(centre, np.sqrt(np.maximum(variance, 0)))
        self._source, self._rounding = source, rounding_of(np.abs(variance), source.size)
        if not isinstance(source, MatrixCovariance):
            return
        try:
            self._measure_rounding(threshold, sign)
        except ValueError:
            # float32 loses too much to be counted as a little more variance.
            if len(matrix) > LARGEST_CHECKED or not is_single_precision(matrix):
                raise
            repaired, change = checked(matrix)
            warn_of_repair(change)
            self._source = MatrixCovariance(repaired)
            self._measure_rounding(threshold, sign)

    def _measure_rounding(self, threshold: float, sign: float) -> None:
        variance = self._source.diagonal()
        coverage = self.chance(threshold, sign or np.where(self.centre < threshold, -1, 1))
        nearest = np.argsort(np.where(coverage > 0.5, coverage, 2 - coverage), kind="stable")
        nearest = np.union1d(nearest[:_LARGEST_CHECKED], np.argmin(variance))
        block = self._source.block(nearest, nearest)
        measured = _measured_rounding(block, variance, self.centre - threshold, nearest)
        # A row of zeros is a constant, on which rounding has left no trace.
        self._rounding = np.where(variance == 0, 0.0, np.maximum(self._rounding, measured))

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        whole = JointExcess(
            self.centre - threshold, self._source, self._rounding, np.empty((self.size, 0))
        )
        return whole.take(index).signed(np.broadcast_to(sign, self.size)[index])
