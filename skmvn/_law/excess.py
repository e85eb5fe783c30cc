"""The joint distribution of the excesses at some sites.

A site's *excess* is the signed distance of its value past its threshold, in the model's working
units. The site *fails* if its excess is negative.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.special import log_ndtr

from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance, NoisyCovariance, UpdatedCovariance, row_squares
from skmvn._normal.box import Box

#: Up to this many sites, a trial Cholesky factorisation costs less than a pilot run.
_MAX_TRIAL_SIZE = 256
_N_LATENT_DRAWS = 2048


def rounding_of(prior_variance: Array, n_terms: int) -> Array:
    """The rounding error, as a variance, of a prior covariance less `n_terms` products."""
    return 1e-15 * (n_terms + 100) * prior_variance


class Latent(Protocol):
    """Normal variables truncated to a box, whose precision matrix is at least the identity."""

    box: Box
    #: Their mean after truncation.
    mean: Array

    def uncut(self) -> tuple[Array, Array]:
        """The mean before truncation, and a matrix R for which the covariance is ``R @ R.T``."""

    def draw(self, count: int, seed: int) -> Array:
        """Exact draws, of shape (n_latent, count)."""


@dataclass(frozen=True)
class JointExcess:
    """The random vector ``base + loadings @ latent + N(0, cov)``, with one entry for each site.

    The event of interest is that no entry is negative. Only a skewed field has a latent part.
    """

    #: Of shape (n_sites,). It is infinite where the range of y decides the event.
    base: Array
    cov: Covariance
    #: For each site, the variance that cannot be told from rounding.
    rounding: Array
    #: Of shape (n_sites, n_latent).
    loadings: Array
    latent: Latent | None = None

    def __len__(self) -> int:
        return len(self.base)

    def take(self, index: Array) -> "JointExcess":
        """The excesses at the sites `index`."""
        return JointExcess(
            self.base[index],
            self.cov.take(index),
            self.rounding[index],
            self.loadings[index],
            self.latent,
        )

    def signed(self, signs: Any) -> "JointExcess":
        """Multiply each excess by its sign, or all by one sign."""
        column = np.broadcast_to(signs, len(self))[:, None]
        # A sign common to all sites leaves the covariance unchanged.
        cov = self.cov.rescaled(column[:, 0]) if np.ptp(column) else self.cov
        return replace(self, base=self.base * signs, cov=cov, loadings=self.loadings * column)

    def settled(self) -> "JointExcess":
        """Replace each excess whose base is infinite with the constant 1 or -1."""
        is_finite = np.isfinite(self.base)
        if is_finite.all():
            return self
        return JointExcess(
            np.where(is_finite, self.base, np.sign(self.base)),
            self.cov.rescaled(is_finite.astype(float)),
            self.rounding * is_finite,
            self.loadings * is_finite[:, None],
            self.latent,
        )

    def variance(self) -> Array:
        """The variances of the Gaussian part, with any that rounding made negative set to 0."""
        return np.maximum(self.cov.diagonal(), 0.0)

    def total_covariance(self, seed: int) -> Covariance:
        """With that of any latent part, which is estimated from draws."""
        if self.latent is None:
            return self.cov
        draws = self.latent.draw(_N_LATENT_DRAWS, seed) - self.latent.mean[:, None]
        root = np.linalg.qr(draws.T / np.sqrt(_N_LATENT_DRAWS)).R.T
        return UpdatedCovariance(self.cov, self.loadings[:, :0], self.loadings @ root)

    def definite(self) -> Covariance:
        """The covariance, made positive definite by adding up to `rounding` to each variance."""
        deficit = np.maximum(-self.cov.diagonal(), 1e-300)
        return NoisyCovariance(self.cov, deficit + self._jitter_share(deficit) * self.rounding)

    def _jitter_share(self, deficit: Array) -> float:
        """The share of `rounding` to add: a small one if a trial shows that it is enough."""
        if len(self) <= _MAX_TRIAL_SIZE:
            matrix = self.cov.toarray()
            for share in (1e-3, 3e-2):
                # Half of the share must be enough, so that an engine's factor exists in any order.
                status = dpotrf(matrix + np.diag(deficit + share / 2 * self.rounding))[1]
                if status == 0:
                    return share
        return 1.0

    def failure_bounds(self) -> Array:
        """For each site, an upper bound on the probability that its excess is negative."""
        variance = self.variance() + self.rounding
        if self.latent is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                tail = np.exp(log_ndtr(-self.base / np.sqrt(variance)))
            return np.where(variance > 0, tail, self.base < 0)
        # The latent variables are more concentrated than standard normal ones, so Chernoff's bound
        # exp(-mean^2 / (2 variance)) holds with their covariance taken as the identity.
        mean = np.maximum(self.base + self.loadings @ self.latent.mean, 0.0)
        return np.exp(-0.5 * mean**2 / np.maximum(variance + row_squares(self.loadings), 1e-200))
