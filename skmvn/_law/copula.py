"""The covariance of variables that a Gaussian copula joins."""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array

#: The normal scores at which each variable's quantiles are needed.
SCORES = np.linspace(-7.5, 7.5, 301)
#: Later terms hold under a thousandth of the variance, even for a variable with a floor.
_N_TERMS = 24


def copula_covariance(normal_cov: Array, quantiles: Array, std: Array) -> Array:
    """The covariance matrix of variables with the given marginals and a Gaussian copula.

    By Mehler's formula, cov_ij = sum_k a_ik a_jk rho_ij^k, where rho is the correlation of
    `normal_cov` and a_i holds the Hermite coefficients of variable i's quantile function.

    `quantiles` has shape (n, len(SCORES)), and `std` holds the n standard deviations.
    `normal_cov`, of shape (n, n), is overwritten with the result.
    """
    coefficients = _hermite_coefficients(quantiles, std)
    inverse_std = 1 / np.sqrt(np.maximum(normal_cov.diagonal(), 1e-300))
    for rows in chunks(len(std), max(2**16 // len(std), 1)):
        rho = np.clip(normal_cov[rows] * inverse_std[rows, None] * inverse_std, -1, 1)
        # Horner's rule, from the highest power of rho down.
        total = np.zeros(rho.shape)
        for column in coefficients.T[::-1]:
            total = (total + np.outer(column[rows], column)) * rho
        normal_cov[rows] = total
    np.fill_diagonal(normal_cov, std**2)
    return normal_cov


def _hermite_coefficients(quantiles: Array, std: Array) -> Array:
    """The coefficients a_ik, from k = 1, of shape (n, _N_TERMS + 1).

    Each row has the norm `std`: the last column takes the variance that the series misses.
    """
    weights = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()
    basis = hermevander(SCORES, _N_TERMS)[:, 1:] / np.sqrt(factorial(np.arange(1, _N_TERMS + 1)))
    coefficients = (quantiles - (quantiles @ weights)[:, None]) @ (basis * weights[:, None])
    series_std = np.linalg.norm(coefficients, axis=1)
    coefficients *= np.minimum(std / np.maximum(series_std, 1e-300), 1.0)[:, None]
    remainder = np.sqrt(np.maximum(std**2 - series_std**2, 0.0))
    return np.column_stack([coefficients, remainder])
