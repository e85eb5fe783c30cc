"""Expectation propagation for a normal vector in a box, in terms of its precision.

The surrogates add to the diagonal of the precision, so a round is one sparse factorisation, with
the covariances on its pattern.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.sparse.cholesky import PanelMatrix, SparseCholesky, cholesky_of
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


class Posterior(NamedTuple):
    """The prior times the surrogates. It is the by-product of EP's `Cavities` here."""

    cholesky: SparseCholesky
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
    schedule = Schedule(0.7, 0.8, most_rounds, tolerance, relative_change)
    match = partial(match_moments, box)
    return iterate(match, start, partial(cavities_under, prior), schedule, watch)


def log_probability(prior: MarkovPrior, state: Iterate) -> float:
    """EP's estimate of log p (Rasmussen and Williams 2006, equation 3.65), in the forces."""
    mean, variance, posterior = state.cavities
    terms = state.log_mass + 0.5 * (np.log(variance / posterior.variance) - mean * posterior.force)
    log_determinants = prior.log_determinant - posterior.cholesky.log_determinant
    return math.fsum(terms) + 0.5 * log_determinants


def slope_in_scale(box: Box, cavities: Cavities) -> float:
    """The derivative of `log_probability` by the log of a scale that multiplies all the limits."""
    std = np.sqrt(cavities.variance)
    _, mean, variance = box.shifted(cavities.mean).scaled(1 / std).moments()
    return float(np.sum(1 - variance - mean * (mean + cavities.mean / std)))
