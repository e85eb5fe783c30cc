"""Expectation propagation for a normal vector in a box, in terms of its precision.

The surrogates add to the diagonal of the precision, so a round is one sparse factorisation, with
the covariances on its pattern.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.sparse.cholesky import DenseCholesky, PanelMatrix, SparseCholesky, cholesky_of
from skmvn._linalg.sparse.markov import MarkovPrior
from skmvn._normal.box import Box
from skmvn._sampling.proposals.iteration import (
    Cavities,
    Iterate,
    Schedule,
    Surrogate,
    iterate,
    mean_change,
)
from skmvn._sampling.proposals.propagation import match_moments

#: A surrogate is sharp if its cavity has less than this share of the marginal precision.
_SHARP_SHARE = 1e-3
_DAMPING = 0.7
# The values of `relative_change` at which `converge` accelerates, and stops. If rounding keeps it
# from stopping, the last is good enough.
_NEAR_FIXED_POINT = 0.02
_AT_FIXED_POINT = 1e-7
_ROUNDING_CHANGE = 1e-4
_MOST_ROUNDS = 100
#: The rounds that the acceleration combines.
_MEMORY = 10


class Posterior(NamedTuple):
    """The prior times the surrogates. It is the by-product of EP's `Cavities` here."""

    cholesky: SparseCholesky | DenseCholesky
    covariances: PanelMatrix
    mean: Array
    variance: Array
    #: The prior's precision times `mean`.
    force: Array


def cavities_under(prior: MarkovPrior, surrogate: Surrogate) -> Cavities:
    """Factor the prior times the surrogates, and divide each out of its own variable's marginal."""
    precision = prior.precision
    cholesky = cholesky_of(precision.plus_diagonal(surrogate.precision))
    covariances = cholesky.covariances()
    mean = cholesky.solve(surrogate.shift)
    variance = covariances.diagonal()
    share = 1 - surrogate.precision * variance
    force = surrogate.shift - surrogate.precision * mean
    is_sharp = share < _SHARP_SHARE
    if is_sharp.any():
        # Those differences cancel for a sharp surrogate, but equal these products with the prior.
        products = PanelMatrix(precision.pattern, precision.values * covariances.values)
        share = np.where(is_sharp, products @ np.ones(len(mean)), share)
        force = np.where(is_sharp, precision @ mean, force)
    cavity_variance = variance / share
    posterior = Posterior(cholesky, covariances, mean, variance, force)
    return Cavities(mean - cavity_variance * force, cavity_variance, posterior)


def relative_change(cavities: Cavities, old: Surrogate, new: Surrogate) -> float:
    """How far an update moves the marginals, beside how far the surrogates move the cavities.

    Under strong correlation, thousands of slight surrogates hold the field together. Each one's own
    effect is then small, however wrong they all are.
    """
    none = Surrogate(0 * old.precision, 0 * old.shift)
    effect = max(mean_change(cavities, none, old), mean_change(cavities, none, new))
    # A sharp surrogate has a huge effect, which must not hide the changes of the others.
    return mean_change(cavities, old, new) / float(np.clip(effect, 1e-12, 1.0))


def propagate(
    prior: MarkovPrior,
    box: Box,
    start: Surrogate | None,
    tolerance: float,
    most_rounds: int,
    watch: Callable[[Iterate], None] | None = None,
) -> Iterate:
    """Run EP until an update would change the surrogates' effect by the share `tolerance`."""
    if start is None:
        start = Surrogate(np.zeros(len(box)), np.zeros(len(box)))
    schedule = Schedule(_DAMPING, 0.8, most_rounds, tolerance, relative_change)
    match = partial(match_moments, box)
    return iterate(match, start, partial(cavities_under, prior), schedule, watch)


def converge(prior: MarkovPrior, box: Box, start: Surrogate | None) -> tuple[Iterate, bool]:
    """Run EP to its fixed point, and say whether it got there.

    Near that point, Anderson's acceleration (Walker and Ni 2011) needs about half the rounds.
    """
    state = propagate(prior, box, start, _NEAR_FIXED_POINT, _MOST_ROUNDS)
    _, _, mean, variance, _ = state.cavities.by_product
    std = np.sqrt(variance)

    def as_point(precision: Array, shift: Array) -> Array:
        # In these coordinates, every variable's surrogate counts alike.
        return np.r_[precision * variance, (shift - precision * mean) * std]

    points: deque[Array] = deque(maxlen=_MEMORY)
    residuals: deque[Array] = deque(maxlen=_MEMORY)
    surrogate, cavities = state.surrogate, state.cavities
    for _ in range(_MOST_ROUNDS):
        log_mass, *matched = match_moments(box, cavities.mean, cavities.variance)
        change = relative_change(cavities, surrogate, Surrogate(*matched))
        if change <= state.change:
            state = Iterate(surrogate, cavities, log_mass, change)
        if state.change < _AT_FIXED_POINT:
            break
        points.append(as_point(*surrogate))
        residuals.append(as_point(*matched) - points[-1])
        sharpness, force = np.split(_anderson_step(np.array(points), np.array(residuals)), 2)
        precision = np.maximum(sharpness, 0.0) / variance
        surrogate = Surrogate(precision, force / std + precision * mean)
        cavities = cavities_under(prior, surrogate)
    return state, state.change < _ROUNDING_CHANGE


def _anderson_step(points: Array, residuals: Array) -> Array:
    """Take a damped step from the mixture of the last points that has the least residual."""
    changes = residuals[-1] - residuals[:-1]
    shares = np.linalg.lstsq(changes @ changes.T, changes @ residuals[-1], rcond=1e-14)[0]
    stepped = points + _DAMPING * residuals
    return stepped[-1] - shares @ (stepped[-1] - stepped[:-1])


def log_probability(prior: MarkovPrior, state: Iterate) -> float:
    """EP's estimate of log p (Rasmussen and Williams 2006, equation 3.65), in the forces."""
    mean, variance, posterior = state.cavities
    terms = state.log_mass + 0.5 * (np.log(variance / posterior.variance) - mean * posterior.force)
    log_determinants = prior.log_determinant - posterior.cholesky.log_determinant
    return math.fsum(terms) + 0.5 * log_determinants


def log_probability_with(prior: MarkovPrior, box: Box, surrogate: Surrogate) -> float:
    """The same for given surrogates. Near the fixed point, their error is of the second order."""
    cavities = cavities_under(prior, surrogate)
    log_mass = match_moments(box, cavities.mean, cavities.variance)[0]
    return log_probability(prior, Iterate(surrogate, cavities, log_mass, math.nan))


def slope_in_scale(box: Box, cavities: Cavities) -> float:
    """The derivative of `log_probability` by the log of a scale that multiplies all the limits."""
    std = np.sqrt(cavities.variance)
    _, mean, variance = box.shifted(cavities.mean).scaled(1 / std).moments()
    return float(np.sum(1 - variance - mean * (mean + cavities.mean / std)))
