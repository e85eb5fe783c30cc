"""What a model must say of itself to be scored, drawn, or asked about events."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtri

from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess

_SCORES = np.linspace(-8, 8, 129)
_WEIGHTS = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()


class Law(ABC):
    """What is predicted at some sites. All but `joint` and `free_draws` take each site alone."""

    size: int
    #: Whether each site's law is normal, so that the moments say everything.
    is_normal = False

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The means and the standard deviations."""

    @abstractmethod
    def at_scores(self, scores: Array) -> Array:
        """The quantiles at the levels Phi(scores): one row a site, one column a score."""

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """The log density of one value at each site; at or beyond an atom, the log of its mass."""

    def chance(self, threshold: Any, sign: float) -> Array:
        """Each site's chance that ``sign * (value - threshold)`` is at least 0."""
        raise NotImplementedError

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        """Variables that are at least 0 just where that holds, at some of the sites.

        Each site may have its own threshold and sign. Where the law's range settles the matter, the
        base is infinite.
        """
        raise NotImplementedError

    def free_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        """The sites in the metric's units, and fields drawn there with no regard to the data."""
        raise ValueError("estimator must be one of skmvn's fields, or a Pipeline that ends in one.")

    def quantiles(self, levels: Array) -> Array:
        """One row a site, one column a level."""
        return self.at_scores(ndtri(levels))

    def at_many_scores(self, scores: Array) -> Array:
        """The same as `at_scores`, by interpolation where that is much the cheaper."""
        return self.at_scores(scores)

    def nodes(self, low: float, high: float) -> tuple[Array, Array]:
        """Values and weights of a quadrature, for a function that is constant outside a range."""
        return self.at_scores(_SCORES), _WEIGHTS

    def log_score(self, y: Array, censored: Array) -> Array:
        """The log density, or for a row censored to the left (-1) or right (+1) the log chance."""
        out = self.log_density(y)
        for side in set(censored) - {0}:
            with np.errstate(divide="ignore"):
                out = np.where(censored == side, np.log(self.chance(y, side)), out)
        return out

    def scores(self, threshold: Any, sign: float) -> Array:
        """The normal score of `chance`, with the digits of whichever tail is the smaller."""
        chance = self.chance(threshold, sign)
        past = np.where(np.isfinite(threshold), np.nextafter(threshold, -sign * np.inf), threshold)
        opposite = self.chance(past, -sign)
        return np.where(chance < 0.5, ndtri(chance), -ndtri(opposite))


class Process(ABC):
    """A fitted model. The fields are such; other estimators are wrapped in an adapter."""

    @abstractmethod
    def _law(self, X: Any, noise: Any) -> Law:
        """The law of new observations with this known noise, or with None of the field itself."""

    def _known_noise(self) -> Array:
        """The noise variances that the training rows were said to have, in the units of y."""
        return np.zeros(1)

    def _shared_noise(self) -> float:
        """The known noise variance that the model's own ``predict`` counts."""
        return 0.0

    def _measured_targets(self) -> Array:
        """The training values that were not censored, if they are known."""
        return np.empty(0)

    def _covariate_columns(self) -> tuple[int, ...]:
        """The columns of X that are not coordinates."""
        return ()
