"""The predictive distribution of new counts, and the models that have one."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._law.families import Family
from skmvn._law.protocol import EventLaw, Law, Process
from skmvn._linalg.sources import NoisyCovariance

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS /= _WEIGHTS.sum()
#: A rate that is known exactly has this variance on the link's scale, so that it has a density.
_LEAST_VARIANCE = 1e-16
_MOST_COUNTED = 2.0**53


class NormalMixture(NamedTuple):
    """Each site's u. The moments have shape (n_components, n_sites)."""

    means: Array
    variances: Array
    weights: Array


@dataclass(frozen=True)
class CountLaw(EventLaw):
    """Counts of given `sizes`. An event about them concerns each count over its size."""

    family: Family
    sizes: Array
    #: The rates, and their links site by site.
    rates: Law
    links: NormalMixture

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.sizes)

    def mean(self) -> Array:
        return self.sizes * self.rates.mean()

    def log_mass(self, counts: Array) -> Array:
        means, variances, weights = self.links
        logs = [
            self.family.tilted(counts, self.sizes, mean, np.maximum(variance, _LEAST_VARIANCE))[0]
            for mean, variance in zip(means, variances, strict=True)
        ]
        return logsumexp(logs + np.log(weights)[:, None], axis=0)

    def _is_open(self, counts: Array) -> Array:
        """Whether a count may be at most this one, and may be more."""
        has_size = self.sizes > 0
        return (
            (counts >= 0)
            & has_size
            & (counts < np.where(has_size, self.sizes, 1) * self.family.high)
        )

    def _critical_links(self, counts: Array, rows: Array) -> Array:
        """Shape (n_rows, n_scores): quantiles of V, where a count is at most these if u < V."""
        rates = self.family.critical_rate(counts[rows, None], self.sizes[rows, None], ndtr(_SCORES))
        # The last quantiles of a binomial's rate can round to 1.
        return self.family.link(np.minimum(rates, np.nextafter(self.family.high, 0)))

    def cdf(self, counts: Array) -> Array:
        """The chance of at most so many.

        It is P(u < V), by quadrature over the narrower of the two, on which the other's
        distribution function is then smooth.
        """
        result = (counts >= 0).astype(float)
        rows = np.flatnonzero(self._is_open(counts))
        critical = self._critical_links(counts, rows)
        result[rows] = 0.0
        for mean, variance, weight in zip(*self.links, strict=True):
            centre = mean[rows, None]
            spread = np.sqrt(np.maximum(variance[rows, None], _LEAST_VARIANCE))
            chances = ndtr((critical - centre) / spread)
            is_narrow = spread[:, 0] ** 2 < _variance(critical)
            own = rows[is_narrow, None]
            rates = self.family.inverse(centre[is_narrow] + spread[is_narrow] * _SCORES)
            chances[is_narrow] = self.family.cdf(counts[own], self.sizes[own], rates)
            result[rows] += weight * (chances @ _WEIGHTS)
        return np.minimum(result, 1.0)

    def spanning_counts(self, scores: Array) -> Array:
        """Shape (n_scores, n_sites): whole numbers near or beyond the quantiles at those scores."""
        means, variances, weights = self.links
        centre = weights @ means
        spread = np.sqrt(weights @ (variances + (means - centre) ** 2))
        expected = self.sizes * self.family.inverse(centre + spread * scores[:, None])
        counts = np.round(np.maximum(expected + scores[:, None] * (np.sqrt(expected) + 1), 0))
        return np.minimum(counts, self.sizes if self.family.high == 1 else _MOST_COUNTED)

    def _last_below(self, threshold: Any, sign: Any) -> Array:
        """The greatest count on the lower side. A value on the threshold is on the side `sign`."""
        # Rounding must not take 0.2 of 15 trials for more than 3.
        limit = threshold * self.sizes
        limit = np.where(np.isclose(limit, np.round(limit), 1e-12, 0), np.round(limit), limit)
        return np.where(np.greater(sign, 0), np.ceil(limit) - 1, np.floor(limit))

    def chance(self, threshold: Any, sign: Any) -> Array:
        below = self.cdf(self._last_below(threshold, sign))
        # A row of size 0 has no value, and so is on neither side.
        return np.where(np.greater(sign, 0), 1 - below, below) * (self.sizes > 0)

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        """Each site keeps its own chance. A Gaussian copula with that of u - V joins them."""
        counts = self._last_below(threshold, sign)
        rows = np.flatnonzero(self._is_open(counts))
        noise = np.ones(self.size)
        noise[rows] = _variance(self._critical_links(counts, rows))
        # Only the covariance is used, which is the same at any threshold.
        links = self.rates.joint(0.5, 1.0, index)
        cov = NoisyCovariance(links.cov, noise[index])
        signs = np.broadcast_to(sign, self.size)[index]
        base = signs * ndtri(self.chance(threshold, sign)[index]) * np.sqrt(cov.diagonal())
        return JointExcess(base, cov, links.rounding, links.loadings).signed(signs)

    def unconditional_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites, rates = self.rates.unconditional_draws(count, seed)
        rng = np.random.default_rng(child_seed(seed, 2))
        return sites, self.per_size(self.family.draw(self.sizes[:, None], rates, rng).T).T

    def per_size(self, counts: Array) -> Array:
        """Counts, with the sites along their last axis, as the values that events concern."""
        if not self.sizes.all():
            raise ValueError(
                f"{self.family.size_name} is 0 in row {np.argmin(self.sizes)} of those given, "
                "so it has no measured rate to compare. Drop such rows."
            )
        return counts / self.sizes


def _variance(nodes: Array) -> Array:
    return (nodes - (nodes @ _WEIGHTS)[:, None]) ** 2 @ _WEIGHTS


class CountProcess(Process):
    """A model whose `Law` is that of a probability or a rate, and whose y is a label or a count."""

    @abstractmethod
    def _count_law(self, X: Any, y: Any, trials: Any, exposure: Any) -> tuple[CountLaw, Array]:
        """The distribution of new counts at X, and y as such counts."""
