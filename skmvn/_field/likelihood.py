"""The log likelihood of a field: a Gaussian density times the knots' orthant term."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.knot_systems import DenseSystem, LocalSystem
from skmvn._field.model import Data, Parameters
from skmvn._field.orthant import KnotFit, integrate_knots, propagate_knots
from skmvn.engines._base import Engine


@dataclass(frozen=True)
class Whitened:
    """The data once the Gaussian part is whitened: residuals w, and the knots' matrix C."""

    #: The log density of the data, were every knot at its mean.
    log_density: float
    system: DenseSystem | LocalSystem | None
    #: C'w.
    pull: Array
    #: Whatever the gradient needs again.
    kept: Any


def log_normal_density(residuals: Array, log_determinant: float) -> float:
    """The density of whitened residuals."""
    return -0.5 * (
        float(residuals @ residuals) + log_determinant + len(residuals) * math.log(2 * math.pi)
    )


class Likelihood(ABC):
    """Evaluates parameters on one data set. Each evaluation warms up the next."""

    def __init__(self, data: Data, nu: float) -> None:
        self.data, self.nu = data, nu
        self.fit: KnotFit | None = None

    @abstractmethod
    def whiten(self, params: Parameters) -> Whitened:
        """Raises LinAlgError where the Gaussian part's covariance is singular."""

    @abstractmethod
    def _gradient(self, params: Parameters, whitened: Whitened, fit: KnotFit | None) -> Array:
        """At EP's fixed point, the gradient is the expected one of the complete data."""

    def has_knots(self, params: Parameters) -> bool:
        """Whether there is a skew part."""
        return params.skew != 0 and len(self.data.knots) > 0

    def evaluate(
        self, params: Parameters, tolerance: float = 1e-3, gradient: bool = False
    ) -> tuple[float, Array]:
        """The log likelihood by expectation propagation, and on request its gradient."""
        whitened, fit = self.whiten(params), None
        if whitened.system is not None:
            start, self.fit = self.fit, None
            fit = propagate_knots(whitened.system, whitened.pull, start, tolerance)
            if not math.isfinite(fit.log_value):
                raise np.linalg.LinAlgError("expectation propagation broke down")
            self.fit = fit
        value = whitened.log_density + (fit.log_value if fit else 0.0)
        return value, self._gradient(params, whitened, fit) if gradient else np.empty(0)

    def by_engine(
        self, params: Parameters, engine: Engine, **settings: Any
    ) -> tuple[float, Probability | None]:
        """The log likelihood with the orthant term from `engine`, and that term if there is one."""
        whitened = self.whiten(params)
        if whitened.system is None:
            return whitened.log_density, None
        value, result = integrate_knots(
            whitened.system, whitened.pull, self.data.knots, engine, **settings
        )
        return whitened.log_density + value, result
