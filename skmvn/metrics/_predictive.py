"""The predictive law of any probabilistic regressor, for new observations."""

import math
from inspect import signature
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.gaussian_process import GaussianProcessRegressor

from skmvn._core.checks import as_floats
from skmvn._core.typing import Array
from skmvn._events.processes import shared_noise, target_scale, unwrap
from skmvn._normal.interval import LOG_ROOT_2PI

# Levels that crowd towards both ends, with the weights of the midpoint rule in the angle.
_ANGLES = (np.arange(96) + 0.5) * math.pi / 96
_LEVELS, _WEIGHTS = np.sin(_ANGLES / 2) ** 2, np.sin(_ANGLES) / np.sin(_ANGLES).sum()


class Predictive:
    """A field's own law, or else the normal one that ``predict(return_std=True)`` describes."""

    def __init__(self, estimator: Any, X: Any) -> None:
        self._model, self._X = unwrap(estimator, X)
        self._is_own = (
            hasattr(self._model, "predict_quantiles") and getattr(self._model, "skewness_", 1) != 0
        )
        if "return_std" not in signature(getattr(self._model, "predict", lambda: None)).parameters:
            raise ValueError(
                f"estimator={self._model!r} has no predictive distribution. Use a field, or a "
                "regressor whose predict takes return_std."
            )
        self.mean, self.std = (
            np.ravel(part) for part in self._model.predict(self._X, return_std=True)
        )
        if isinstance(self._model, GaussianProcessRegressor):
            self.std = np.hypot(
                self.std, math.sqrt(shared_noise(self._model)) * target_scale(self._model)
            )

    def observed(self, y: Any) -> Array:
        """Validate the values at the sites."""
        values = as_floats("y", y)
        if values.shape not in (self.mean.shape, (*self.mean.shape, 1)):
            raise ValueError(
                f"y has shape {values.shape}; X has {len(self.mean)} rows, so give one for each."
            )
        return values.ravel()

    def _standard(self, y: Array) -> tuple[Array, Array]:
        # With no variance left the density is a spike, as narrow as rounding allows.
        std = np.maximum(self.std, 1e-16 * (np.abs(y) + np.abs(self.mean)) + 1e-150)
        return (y - self.mean) / std, std

    def log_density(self, y: Array) -> Array:
        """One value a site."""
        if self._is_own:
            return self._model.log_predictive_density(self._X, y)
        z, std = self._standard(y)
        return -0.5 * z * z - np.log(std) - LOG_ROOT_2PI

    def quantiles(self, levels: Array) -> Array:
        """One row a site, one column a level."""
        if self._is_own:
            return self._model.predict_quantiles(self._X, levels)
        return self.mean[:, None] + np.outer(self.std, ndtri(levels))

    def crps(self, y: Array) -> Array:
        """One value a site; lower is better (Gneiting and Raftery 2007)."""
        if self._is_own:
            excess = y[:, None] - self.quantiles(_LEVELS)
            return 2 * (excess * (_LEVELS - (excess < 0))) @ _WEIGHTS
        z, std = self._standard(y)
        return std * (
            z * (2 * ndtr(z) - 1) + 2 * np.exp(-0.5 * z * z - LOG_ROOT_2PI) - 1 / math.sqrt(math.pi)
        )
