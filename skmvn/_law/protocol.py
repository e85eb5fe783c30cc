"""What a model must say of itself to be scored, drawn, or asked about events."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._law.margins import Margins


class Law(ABC):
    """What is predicted at some sites. All but `joint` and `free_draws` take each site alone."""

    size: int
    #: Whether each site's law is normal, so that the moments say everything.
    is_normal = False

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The means and the standard deviations."""

    @abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """One row a site, one column a level."""

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """The log density of one value at each site."""

    def chance(self, threshold: Any, sign: float) -> Array:
        """Each site's chance that ``sign * (value - threshold)`` is at least 0."""
        raise NotImplementedError

    def joint(self, threshold: Any, index: Any = slice(None)) -> Margins:
        """Variables that are at least 0 just where some of the sites reach the threshold."""
        raise NotImplementedError

    def free_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        """The sites in the metric's units, and fields drawn there with no regard to the data."""
        raise ValueError("estimator must be one of skmvn's fields, or a Pipeline that ends in one.")


class Process(ABC):
    """A fitted model. The fields are such; other estimators are wrapped in an adapter."""

    @abstractmethod
    def _law(self, X: Any, noise: Any) -> Law:
        """The law of new observations with this known noise, or with None of the field itself."""

    def _known_noise(self) -> Array:
        """The noise variances that the training rows were said to have, in the units of y."""
        return np.zeros(1)
