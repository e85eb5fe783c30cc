"""The interface through which a model is scored, plotted, or asked about events.

The *normal score* of a probability p is Phi^-1(p). Quantiles are asked for by score, because that
keeps its precision in both tails.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_memory
from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._linalg.draws import draw_gaussian

#: The default quadrature: evenly spaced normal scores, weighted by the normal density.
_SCORES = np.linspace(-8, 8, 129)
_WEIGHTS = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()


class EventLaw:
    """What an event, or a check by simulation, needs of the distribution at `size` sites."""

    size: int

    def chance(self, threshold: Any, sign: float) -> Array:
        """Each site's probability that ``sign * (value - threshold)`` is at least 0."""
        raise NotImplementedError

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        """The joint distribution of the excesses at the sites `index`.

        An excess is at least 0 exactly when ``sign * (value - threshold)`` is. `threshold` and
        `sign` are scalars, or have an entry for each of the `size` sites.
        """
        raise NotImplementedError

    def unconditional_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        """The sites in the metric's units, and draws there that are not conditioned on the data."""
        raise ValueError("estimator must be one of skmvn's fields, or a Pipeline that ends in one.")


class Law(EventLaw, ABC):
    """The predictive distribution at `size` sites.

    All methods but `joint`, `draw_chunks` and `unconditional_draws` concern each site's
    marginal distribution.
    """

    #: Whether every marginal distribution is normal, and so is determined by `moments`.
    is_normal = False

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The means and the standard deviations."""

    @abstractmethod
    def at_scores(self, scores: Array) -> Array:
        """The quantiles at the levels Phi(scores), of shape (n_sites, n_scores)."""

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """The log density of one value at each site; at an atom, the log of its mass."""

    def mean(self) -> Array:
        return self.moments()[0]

    def draw_chunks(self, count: int, seed: int) -> Iterator["DrawnChunk"]:
        """Joint draws, in chunks that hold each site once.

        Here one chunk has all the sites, and a Gaussian copula joins them. A law that is not of
        that form, or that can bound its memory, overrides this.
        """
        cov = self.joint(0.0, 1.0).definite()
        work = f"{count:,} draws at {self.size:,} sites"
        check_memory(32.0 * self.size * count, DEFAULT_MAX_MEMORY, work, "Use fewer of either")
        scores = draw_gaussian(cov, count, np.random.default_rng(seed))
        scores /= np.sqrt(cov.diagonal())[:, None]
        yield DrawnChunk(np.arange(self.size), self.at_many_scores(scores), self)

    def quantiles(self, levels: Array) -> Array:
        """The quantiles at the probabilities `levels`, of shape (n_sites, n_levels)."""
        return self.at_scores(ndtri(levels))

    def at_many_scores(self, scores: Array) -> Array:
        """Like `at_scores`, but a subclass may interpolate where that is much faster."""
        return self.at_scores(scores)

    def nodes(self, low: float, high: float) -> tuple[Array, Array]:
        """Quadrature nodes and weights for the mean of a function of each site's value.

        The function is constant below `low` and above `high`. The nodes have shape
        (n_sites, n_nodes), and the weights broadcast to that.
        """
        return self.at_scores(_SCORES), _WEIGHTS

    def log_score(self, y: Array, censored: Array) -> Array:
        """The log density; for a row censored left (-1) or right (+1), the log probability."""
        result = self.log_density(y)
        for side in set(censored) - {0}:
            with np.errstate(divide="ignore"):
                result = np.where(censored == side, np.log(self.chance(y, side)), result)
        return result

    def scores(self, threshold: Any, sign: float) -> Array:
        """The normal score of `chance`, computed from the smaller tail for precision."""
        chance = self.chance(threshold, sign)
        # The complement excludes an atom on the threshold, so it starts one float further on.
        next_float = np.nextafter(threshold, -sign * np.inf)
        complement = self.chance(np.where(np.isfinite(threshold), next_float, threshold), -sign)
        return np.where(chance < 0.5, ndtri(chance), -ndtri(complement))


class DrawnChunk(NamedTuple):
    #: The positions of some sites, their draws of shape (len(rows), count), and their own law.
    rows: Array
    values: Array
    marginals: Law


class Process(ABC):
    """A fitted model that has a `Law`. The fields subclass it; other estimators get an adapter."""

    @abstractmethod
    def _law(self, X: Any, noise: Any) -> Law:
        """The distribution at X of new observations, whose known noise variance is `noise`.

        With ``noise=None``, it is that of the noise-free field.
        """

    def _sampling_noise(self, X: Any) -> Any:
        """On the scale of `Law.joint`, the variance that a measurement has beyond its `Law`."""
        return 0.0

    def _known_noise(self) -> Array:
        """The known noise variances of the training rows, in the units of y."""
        return np.zeros(1)

    def _shared_noise(self) -> float:
        """The known noise variance that the model's own ``predict`` includes."""
        return 0.0

    def _measured_targets(self) -> Array:
        """The training values that were not censored, if they are known."""
        return np.empty(0)

    def _covariate_columns(self) -> tuple[int, ...]:
        """The columns of X that are not coordinates."""
        return ()
