"""The joint part of a law: a posterior at some sites, measured from a threshold."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.special import log_ndtr

from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance, NoisyCovariance, row_squares
from skmvn._normal.box import Box

#: Up to this many sites, a trial factor costs less than a pilot.
_LARGEST_TRIED = 256


def rounding_of(prior_variance: Array, n_terms: int) -> Array:
    """What rounding can do to the eigenvalues of a prior less a sum of that many products."""
    return 1e-15 * (n_terms + 100) * prior_variance


class Latent(Protocol):
    """Normal variables cut to a box, whose precision is at least the identity."""

    box: Box
    #: Their mean after the cut.
    mean: Array

    def uncut(self) -> tuple[Array, Array]:
        """The mean before the cut, and a matrix whose outer product is the covariance."""

    def draw(self, count: int, seed: int) -> Array:
        """Exact draws, one a column."""


@dataclass(frozen=True)
class JointExcess:
    """``base + loadings @ latent + N(0, cov)``. The event of interest is that none is negative."""

    base: Array
    cov: Covariance
    #: For each site, the variance that cannot be told from rounding.
    rounding: Array
    loadings: Array
    latent: Latent | None = None

    def __len__(self) -> int:
        return len(self.base)

    def take(self, index: Array) -> "JointExcess":
        """The margins at some of the sites."""
        parts = self.base[index], self.cov.take(index), self.rounding[index], self.loadings[index]
        return JointExcess(*parts, self.latent)

    def signed(self, signs: Any) -> "JointExcess":
        """Each margin times its sign."""
        column = np.broadcast_to(signs, len(self))[:, None]
        cov = self.cov.rescaled(column[:, 0]) if np.ptp(column) else self.cov
        return replace(self, base=self.base * signs, cov=cov, loadings=self.loadings * column)

    def settled(self) -> "JointExcess":
        """The same, with a constant in the place of each infinite base."""
        is_open = np.isfinite(self.base)
        if is_open.all():
            return self
        base = np.where(is_open, self.base, np.sign(self.base))
        cov = self.cov.rescaled(1.0 * is_open)
        return JointExcess(
            base, cov, self.rounding * is_open, self.loadings * is_open[:, None], self.latent
        )

    def variance(self) -> Array:
        """The variances of the Gaussian part, which rounding can leave just below 0."""
        return np.maximum(self.cov.diagonal(), 0.0)

    def definite(self) -> Covariance:
        """The covariance with each variance raised within its rounding, until it has a factor."""
        lift, share = np.maximum(-self.cov.diagonal(), 1e-300), 1.0
        if len(self) <= _LARGEST_TRIED:
            matrix = self.cov.toarray()
            # Half of a share must do, so that an engine's factor exists in any order.
            trials = ((s, matrix + np.diag(lift + s / 2 * self.rounding)) for s in (1e-3, 3e-2))
            share = next((s for s, trial in trials if not dpotrf(trial)[1]), 1.0)
        return NoisyCovariance(self.cov, lift + share * self.rounding)

    def failure_bounds(self) -> Array:
        """For each site, at least the chance that its margin is negative."""
        variance = self.variance() + self.rounding
        if self.latent is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(
                    variance > 0, np.exp(log_ndtr(-self.base / np.sqrt(variance))), self.base < 0
                )
        # The latent law is more concentrated than a standard normal one, so Chernoff's bound holds.
        mean = np.maximum(self.base + self.loadings @ self.latent.mean, 0.0)
        return np.exp(-0.5 * mean**2 / np.maximum(variance + row_squares(self.loadings), 1e-200))
