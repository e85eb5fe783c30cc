"""What measuring at each candidate would gain, given the measurements chosen before it.

Everything is on the model's Gaussian scale, in units of each site's present standard deviation.
Measuring at c moves the mean at x by a normal amount of the variance
tau^2 = k(x, c)^2 / (k(c, c) + noise), and lowers the variance at x by as much.
"""

import math

import numpy as np

from skmvn._core.jit import reducing
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance
from skmvn._normal.fast import normal_cdf

#: A measurement that has less than this of its variance left is known already.
_REDUNDANT = 1e-9


class Design:
    """The covariance of the candidates with the domain, as measurements are added.

    `cov` is that of the domain's `n_domain` sites and then the candidates, free of noise. Each
    variance is known only to within its `rounding`.
    """

    def __init__(self, cov: Covariance, rounding: Array, n_domain: int, noise: Array) -> None:
        variances = np.maximum(cov.diagonal(), 0.0) + rounding + 1e-300
        self._cov = cov.rescaled(1 / np.sqrt(variances))
        self._candidates = np.arange(n_domain, cov.size)
        #: Shape (n_candidates, n_domain).
        self.cross = np.vstack(
            [
                self._cov.block(self._candidates[part], np.arange(n_domain))
                for part in chunks(len(noise), 2048)
            ]
        )
        #: The variance of each candidate's measurement, given those so far.
        self._measured = 1 + noise / variances[n_domain:]
        self._redundant = _REDUNDANT * self._measured
        #: The sum of tau^2 at each of the domain's sites, over the measurements so far.
        self.explained = np.zeros(n_domain)
        self._factor = np.empty((0, len(noise)))

    @property
    def precisions(self) -> Array:
        """What turns each candidate's squared covariances into tau^2."""
        return np.where(
            self._measured > self._redundant, 1 / np.maximum(self._measured, self._redundant), 0.0
        )

    def measure(self, k: int) -> None:
        """Condition on a measurement at candidate k: a step of a pivoted Cholesky factorisation."""
        scale = math.sqrt(self.precisions[k])
        column = self._cov.block(self._candidates[[k]], self._candidates)[0]
        column = (column - self._factor[:, k] @ self._factor) * scale
        shifts = self.cross[k] * scale
        for part in chunks(len(column), 256):
            self.cross[part] -= np.outer(column[part], shifts)
        self._measured = self._measured - column**2
        self.explained = self.explained + shifts**2
        self._factor = np.vstack([self._factor, column])


def variance_gains(design: Design, variances: Array) -> Array:
    """The fall in the domain's mean variance, whose sites' present `variances` are in y's units.

    Under a warp, each is taken to fall by the same share as on the Gaussian scale.
    """
    squares = np.einsum("ij,ij,j->i", design.cross, design.cross, variances)
    return squares * design.precisions / len(variances)


def size_gains(design: Design, scores: Array, needed: float) -> Array:
    """The rise in the expected number of sites whose normal score passes the one `needed`.

    `scores` holds the present ones, of shape (n_sides, n_domain).
    """
    no_more = np.zeros((1, len(design.explained)))
    before = _expected_sizes(no_more, np.zeros(1), design.explained, scores, needed)
    return (
        _expected_sizes(design.cross, design.precisions, design.explained, scores, needed) - before
    )


@reducing
def _expected_sizes(
    cross: Array, precisions: Array, explained: Array, scores: Array, needed: float
) -> Array:
    """For each candidate, the sum over x of Phi((score - needed sqrt(1 - tau^2)) / tau)."""
    sizes = np.zeros(len(cross))
    for c in range(len(cross)):
        row = cross[c]
        for side in scores:
            total = 0.0
            for x in range(len(row)):
                shift_variance = min(explained[x] + row[x] * row[x] * precisions[c], 1.0)
                margin = side[x] - needed * math.sqrt(1 - shift_variance)
                total += normal_cdf(margin / math.sqrt(shift_variance + 1e-24))
            sizes[c] += total
    return sizes
