"""The distributions of a count given its rate, each with the link from that rate to a real u.

A count's *size* is its number of trials, or its exposure. Its mean is size times rate.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from skmvn._core.typing import Array
from skmvn._normal.counts import tilted_moments
from skmvn._normal.interval import LOG_ROOT_2PI


class Family(ABC):
    #: The argument that gives the sizes.
    size_name: str
    #: The greatest rate.
    high: float

    @abstractmethod
    def link(self, rate: Any) -> Array: ...

    @abstractmethod
    def inverse(self, u: Any) -> Array: ...

    @abstractmethod
    def log_slope(self, rate: Array) -> Array:
        """The log of the link's derivative."""

    @abstractmethod
    def own_rate(self, counts: Any, sizes: Any) -> Array:
        """The rate that each count suggests, with a half added so that its link is finite."""

    @abstractmethod
    def cdf(self, counts: Array, sizes: Array, rate: Array) -> Array:
        """The chance of at most so many, for counts from 0 to below the greatest possible."""

    @abstractmethod
    def critical_rate(self, counts: Array, sizes: Array, levels: Array) -> Array:
        """Quantiles of the variable G for which `cdf` is P(G > rate)."""

    @abstractmethod
    def draw(self, sizes: Array, rate: Array, rng: np.random.Generator) -> Array: ...

    def information(self, rate: Array) -> Array:
        """Fisher's information on u, in one trial or one unit of exposure."""
        return np.exp(-2 * self.log_slope(rate)) / (rate * (1 - rate / self.high))

    def tilted(self, counts: Array, sizes: Array, mean: Array, variance: Array) -> Array:
        """Shape (3, n_rows): each count's log mass, and u's mean and variance given that count."""
        own = self.link(self.own_rate(counts, sizes))
        return tilted_moments(isinstance(self, Binomial), counts, sizes, mean, variance, own)


class Binomial(Family):
    """With the probit link."""

    size_name = "trials"
    high = 1.0

    def link(self, rate: Any) -> Array:
        return special.ndtri(rate)

    def inverse(self, u: Any) -> Array:
        return special.ndtr(u)

    def log_slope(self, rate: Array) -> Array:
        return 0.5 * self.link(rate) ** 2 + LOG_ROOT_2PI

    def own_rate(self, counts: Any, sizes: Any) -> Array:
        return (counts + 0.5) / (sizes + 1)

    def cdf(self, counts: Array, sizes: Array, rate: Array) -> Array:
        return special.betainc(sizes - counts, counts + 1, 1 - rate)

    def critical_rate(self, counts: Array, sizes: Array, levels: Array) -> Array:
        return special.betaincinv(counts + 1, sizes - counts, levels)

    def draw(self, sizes: Array, rate: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(sizes.astype(np.int64), rate)


class Poisson(Family):
    """With the log link."""

    size_name = "exposure"
    high = math.inf

    def link(self, rate: Any) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(rate)

    def inverse(self, u: Any) -> Array:
        return np.exp(u)

    def log_slope(self, rate: Array) -> Array:
        return -self.link(rate)

    def own_rate(self, counts: Any, sizes: Any) -> Array:
        # With no exposure the count says nothing, and any finite rate serves.
        return (counts + 0.5) / np.where(sizes > 0, sizes, np.max(sizes) or 1.0)

    def cdf(self, counts: Array, sizes: Array, rate: Array) -> Array:
        return special.gammaincc(counts + 1, sizes * rate)

    def critical_rate(self, counts: Array, sizes: Array, levels: Array) -> Array:
        return special.gammaincinv(counts + 1, levels) / sizes

    def draw(self, sizes: Array, rate: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(sizes * rate)


#: A stored model holds one of these names.
FAMILIES: dict[str, Family] = {"binomial": Binomial(), "poisson": Poisson()}
