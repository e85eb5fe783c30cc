"""EP's log probability with its first correction, and the exact derivatives of their sum.

EP matches two moments of each *tilted* distribution, which is a cavity cut to its limits. With g
the tilted skewness and r the correlations of EP's Gaussian, the first term that it leaves out is

    C = sum over pairs of g_i g_j r_ij^3 / 6

(Opper, Paquet and Winther 2013). On chains, C removes about nine tenths of EP's error in log p and
in its gradient. Here the pairs are those of the precision's pattern.

EP's own value is stationary in the surrogates, but C is not, so its derivative goes through EP's
fixed point. That is linearised in T = (y, (y^2 - 1) / sqrt(2)), with y a standardised variable.
Changes s and c of the surrogates' and the cavities' coefficients of T satisfy

    c = (M - I) s + (the effect of the prior),    s = (H - I) c + (the effect of the limits),

where M holds the covariances of T between variables, r and r^2, and H those within one tilted
distribution. A name with `by_` is a derivative.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from skmvn._core.typing import Array
from skmvn._linalg.sparse.cholesky import PanelMatrix
from skmvn._linalg.sparse.markov import MarkovPrior
from skmvn._linalg.sparse.panels import outer
from skmvn._normal.box import Box
from skmvn._sampling.markov.propagation import Posterior, converge, log_probability
from skmvn._sampling.proposals.iteration import Cavities, Surrogate

_ROOT_2 = math.sqrt(2)
#: This rule integrates a tilted distribution, out to where its log density has fallen by `_DEPTH`.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_DEPTH = 36.0
#: The relative residual of the adjoint equations. They concern the correction alone.
_ADJOINT_TOLERANCE = 1e-6
_MOST_ADJOINT_STEPS = 100


class Corrected(NamedTuple):
    """The estimate of log p, and its derivatives."""

    log_value: float
    #: Shape (2, size): by the lower limits, and by the upper.
    by_limits: Array
    #: The derivative by the precision is (its inverse - moments) / 2.
    moments: PanelMatrix
    converged: bool
    #: A start for a similar box.
    surrogate: Surrogate


class _Tilted:
    """The tilted distributions, by quadrature. `y` has shape (n_nodes, size)."""

    def __init__(self, box: Box, cavities: Cavities) -> None:
        cavity_std = np.sqrt(cavities.variance)
        unit = box.shifted(cavities.mean).scaled(1 / cavity_std)
        # Distances from the mode keep their digits on a narrow interval, and far in a tail.
        mode = np.clip(0.0, unit.lower, unit.upper)
        low = np.where(mode < 0, -unit.width, unit.lower - mode)
        high = np.where(mode > 0, unit.width, unit.upper - mode)
        reach = 2 * _DEPTH / (np.sqrt(mode**2 + 2 * _DEPTH) + np.abs(mode))
        ends = np.clip([low, high], -reach, reach)
        half_width = 0.5 * (ends[1] - ends[0])
        x = ends[0] + half_width * (1 + _NODES[:, None])
        masses = half_width * _WEIGHTS[:, None] * np.exp(-x * (mode + 0.5 * x))
        total = masses.sum(axis=0)
        self._weights = masses / total
        mean = self.average(x)
        std = np.sqrt(self.average((x - mean) ** 2))
        self.y = (x - mean) / std
        self.mean = cavities.mean + cavity_std * (mode + mean)
        self.std = cavity_std * std
        self.skewness = self.average(self.y * self.y * self.y)
        #: At the lower and the upper limit: y, and the derivative of the log mass by that limit.
        self.y_at_limits = (ends - mean) / std
        limits = np.clip([low, high], -1e100, 1e100)
        densities = np.exp(-limits * (mode + 0.5 * limits)) / (total * cavity_std)
        self.by_limits = densities * [[-1.0], [1.0]]

    def average(self, values: Array) -> Array:
        return np.sum(self._weights * values, axis=-2)

    def influence(self, y: Array) -> Array:
        """The change in the skewness from a little more mass at y."""
        return y * y * y - 3 * y - self.skewness * (1.5 * y * y - 0.5)


def _statistics(y: Array) -> Array:
    return np.array([y, (y * y - 1) / _ROOT_2])


def _adjoints(
    posterior: Posterior, tilted: _Tilted, by_cavities: Array, by_surrogates: Array
) -> tuple[Array, Array, bool]:
    """Turn the direct derivatives of C by c and by s, of shape (2, size), into the total ones."""
    cholesky, covariances, _, variance, _ = posterior
    std = np.sqrt(variance)
    statistics = _statistics(tilted.y)
    within = tilted.average(statistics[:, None] * statistics) - np.eye(2)[:, :, None]

    def through_tilted(by: Array) -> Array:
        return np.einsum("abi,bi->ai", within, by)

    def through_others(by: Array) -> Array:
        means = cholesky.solve(by[0] / std) / std
        variances = cholesky.squares_times(covariances, by[1] / variance) / variance
        return np.array([means, variances]) - by

    def product(flat: Array) -> Array:
        return flat - through_tilted(through_others(flat.reshape(2, -1))).ravel()

    right_side = (by_cavities + through_tilted(by_surrogates)).ravel()
    operator = LinearOperator((len(right_side),) * 2, product, dtype=float)
    solution, failed = gmres(
        operator,
        right_side,
        rtol=_ADJOINT_TOLERANCE,
        atol=1e-12,
        restart=_MOST_ADJOINT_STEPS,
        maxiter=2,
    )
    by_cavities = solution.reshape(2, -1)
    return by_cavities, by_surrogates + through_others(by_cavities), not failed


def corrected_ep(prior: MarkovPrior, box: Box, start: Surrogate | None) -> Corrected:
    """Run EP to its fixed point, add C, and differentiate. All is in the pattern's order."""
    state, has_converged = converge(prior, box, start)
    posterior: Posterior = state.cavities.by_product
    cholesky, covariances, mean, variance, _ = posterior
    pattern = covariances.pattern
    std = np.sqrt(variance)
    tilted = _Tilted(box, state.cavities)

    # C, and its derivatives by the skewnesses and by the covariances.
    weights = tilted.skewness / std**3
    squares = covariances.values**2
    cubes = PanelMatrix(pattern, squares * covariances.values)
    by_skewness = ((cubes @ weights) / std**3 - tilted.skewness) / 6
    correction = 0.5 * tilted.skewness @ by_skewness
    on_diagonal = tilted.skewness * (6 * by_skewness + tilted.skewness) / variance
    by_covariances = PanelMatrix(pattern, 0.25 * outer(pattern, weights, weights) * squares)
    by_covariances = by_covariances.plus_diagonal(-0.25 * on_diagonal)

    direct_by_cavities = by_skewness * tilted.average(
        tilted.influence(tilted.y) * _statistics(tilted.y)
    )
    through_variances = cholesky.sandwich(covariances, by_covariances).diagonal() / variance
    direct_by_surrogates = np.array([0 * variance, _ROOT_2 * through_variances])
    by_cavities, by_surrogates, is_solved = _adjoints(
        posterior, tilted, direct_by_cavities, direct_by_surrogates
    )
    # What EP has left to do would change C by this much, to first order.
    residuals = [(tilted.mean - mean) / std, (tilted.std**2 / variance - 1) / _ROOT_2]
    log_value = log_probability(prior, state) + correction + np.vdot(by_surrogates, residuals)

    y = tilted.y_at_limits
    through_surrogates = np.sum(by_surrogates[:, None] * _statistics(y), axis=0)
    by_limits = tilted.by_limits * (1 + through_surrogates + by_skewness * tilted.influence(y))
    by_covariances = by_covariances.plus_diagonal(by_cavities[1] / (_ROOT_2 * variance))
    moments = covariances.values + 2 * cholesky.sandwich(covariances, by_covariances).values
    moments += outer(pattern, mean + 2 * cholesky.solve(by_cavities[0] / std), mean)
    converged = has_converged and is_solved
    return Corrected(
        log_value, by_limits, PanelMatrix(pattern, moments), converged, state.surrogate
    )
