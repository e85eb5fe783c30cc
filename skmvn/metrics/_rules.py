"""The continuous ranked probability score (CRPS) at each site."""

import math

import numpy as np
from scipy.special import ndtr

from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._normal.interval import LOG_ROOT_2PI

# A quadrature over quantile levels in (0, 1): the midpoint rule in an angle, with
# level = sin(angle / 2)^2. The levels crowd towards both ends, where quantiles change fastest.
_N_LEVELS = 96
_ANGLES = (np.arange(_N_LEVELS) + 0.5) * math.pi / _N_LEVELS
_LEVELS = np.sin(_ANGLES / 2) ** 2
_WEIGHTS = np.sin(_ANGLES) / np.sin(_ANGLES).sum()


def ranked_probability_scores(law: Law, y: Array, censored: Array) -> Array:
    """Return the CRPS, of shape (n_sites,); lower is better (Gneiting and Raftery 2007).

    `censored` is -1 where the value is at most y, 1 where it is at least y, and 0 where it is y.
    """
    if censored.any() or not law.is_normal:
        return _crps_by_quadrature(law, y, censored)
    return _normal_crps(*law.moments(), y)


def _crps_by_quadrature(law: Law, y: Array, censored: Array) -> Array:
    """Integrate the pinball loss of the quantiles q: 2 * int (y - q(p)) (p - [y < q(p)]) dp."""
    excess = y[:, None] - law.quantiles(_LEVELS)
    # A quantile beyond a censored row's limit may be the true value, and so has no loss.
    excess[excess * censored[:, None] < 0] = 0
    pinball_loss = excess * (_LEVELS - (excess < 0))
    return 2 * pinball_loss @ _WEIGHTS


def _normal_crps(mean: Array, std: Array, y: Array) -> Array:
    """Return std * (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), with z = (y - mean) / std."""
    error = y - mean
    # The floor keeps z finite where std is 0, and the score is then the absolute error.
    z = error / np.maximum(std, 1e-16 * np.abs(error) + 1e-150)
    density = np.exp(-0.5 * z * z - LOG_ROOT_2PI)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / math.sqrt(math.pi))
