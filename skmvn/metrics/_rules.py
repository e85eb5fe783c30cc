"""Scoring rules, site by site."""

import math

import numpy as np
from scipy.special import ndtr

from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._normal.interval import LOG_ROOT_2PI

# Levels that crowd towards both ends, with the weights of the midpoint rule in the angle.
_ANGLES = (np.arange(96) + 0.5) * math.pi / 96
_LEVELS, _WEIGHTS = np.sin(_ANGLES / 2) ** 2, np.sin(_ANGLES) / np.sin(_ANGLES).sum()


def ranked_probability_scores(law: Law, y: Array, censored: Array) -> Array:
    """The continuous ranked probability score; lower is better (Gneiting and Raftery 2007)."""
    if censored.any() or not law.is_normal:
        excess = y[:, None] - law.quantiles(_LEVELS)
        # A quantile beyond a censored row's limit is not wrong.
        excess[excess * censored[:, None] < 0] = 0
        return 2 * (excess * (_LEVELS - (excess < 0))) @ _WEIGHTS
    mean, std = law.moments()
    z = (y - mean) / np.maximum(std, 1e-16 * np.abs(y - mean) + 1e-150)
    spread = 2 * np.exp(-0.5 * z * z - LOG_ROOT_2PI) - 1 / math.sqrt(math.pi)
    return (y - mean) * (2 * ndtr(z) - 1) + std * spread
