"""The covariance of variables that a Gaussian copula joins."""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array

#: The normal scores at which each variable's quantiles are needed.
SCORES = np.linspace(-7.5, 7.5, 301)
#: Even at a floor, later terms hold under a thousandth of the variance.
_TERMS = 24


def copula_covariance(normal_cov: Array, quantiles: Array, std: Array) -> Array:
    """Mehler's series: sum_k a_ik a_jk rho_ij^k, with a the Hermite coefficients of the quantiles.

    `normal_cov` is overwritten. The variance that the series misses goes into one more term.
    """
    weights = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()
    basis = hermevander(SCORES, _TERMS)[:, 1:] / np.sqrt(factorial(np.arange(1, _TERMS + 1)))
    terms = (quantiles - (quantiles @ weights)[:, None]) @ (basis * weights[:, None])
    found = np.linalg.norm(terms, axis=1)
    terms *= np.minimum(std / np.maximum(found, 1e-300), 1.0)[:, None]
    terms = np.column_stack([terms, np.sqrt(np.maximum(std**2 - found**2, 0.0))])
    inverse = 1 / np.sqrt(np.maximum(normal_cov.diagonal(), 1e-300))
    for part in chunks(len(std), max(2**16 // len(std), 1)):
        rho = np.clip(normal_cov[part] * inverse[part, None] * inverse, -1, 1)
        total = np.zeros(rho.shape)
        for term in terms.T[::-1]:
            total = (total + np.outer(term[part], term)) * rho
        normal_cov[part] = total
    np.fill_diagonal(normal_cov, std**2)
    return normal_cov
