"""A posterior at some sites, measured from a threshold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from skmvn._core.typing import Array
from skmvn._field.mixture import KnotDraws
from skmvn._linalg.sources import Covariance, NoisyCovariance, row_squares

SIDES = {"above": 1.0, "below": -1.0}


def rounding_of(prior_variance: Array, n_terms: int) -> Array:
    """What rounding can do to the eigenvalues of a prior less a sum of that many products."""
    return 1e-15 * (n_terms + 100) * prior_variance


@dataclass(frozen=True)
class Margins:
    """``base + loadings @ knots + N(0, cov)``. The event of interest is that all are at least 0."""

    base: Array
    cov: Covariance
    #: For each site, the variance that cannot be told from rounding.
    rounding: Array
    loadings: Array
    knots: KnotDraws | None = None
    #: The posterior mean of the knots.
    knot_means: Any = None

    def __len__(self) -> int:
        return len(self.base)

    def take(self, index: Array) -> "Margins":
        """The margins at some of the sites."""
        parts = self.base[index], self.cov.take(index), self.rounding[index], self.loadings[index]
        return Margins(*parts, self.knots, self.knot_means)

    def signed(self, signs: Any) -> "Margins":
        """Each margin times its sign."""
        column = np.broadcast_to(signs, len(self))[:, None]
        cov = self.cov.rescaled(column[:, 0]) if np.ptp(column) else self.cov
        return replace(self, base=self.base * signs, cov=cov, loadings=self.loadings * column)

    def variance(self) -> Array:
        """The variances of the Gaussian part, which rounding can leave just below 0."""
        return np.maximum(self.cov.diagonal(), 0.0)

    def definite(self) -> Covariance:
        """The covariance with each variance at the top of its rounding, where it has a factor."""
        return NoisyCovariance(self.cov, self.rounding + np.maximum(-self.cov.diagonal(), 1e-300))

    def failure_bounds(self) -> Array:
        """For each site, at least the chance that its margin is negative."""
        variance = self.variance() + self.rounding
        if self.knots is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(
                    variance > 0, np.exp(log_ndtr(-self.base / np.sqrt(variance))), self.base < 0
                )
        # The knots' law is more concentrated than a standard normal one, so Chernoff's bound holds.
        mean = np.maximum(self.base + self.loadings @ self.knot_means, 0.0)
        return np.exp(-0.5 * mean**2 / np.maximum(variance + row_squares(self.loadings), 1e-200))


def split_negligible(bounds: Array, allowance: float) -> tuple[Array, Array]:
    """The sites that matter, in order, and a mask of those whose bounds add up to `allowance`."""
    order = np.argsort(bounds, kind="stable")
    is_negligible = np.zeros(len(bounds), dtype=bool)
    is_negligible[order] = np.cumsum(bounds[order]) <= allowance
    return np.flatnonzero(~is_negligible), is_negligible
