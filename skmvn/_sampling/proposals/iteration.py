"""The one loop of expectation propagation (EP), for the engines and for the fields.

EP (Minka 2001) replaces each variable's own factor, such as a limit or a row's likelihood, by a
Gaussian surrogate. All are updated at once, with damping (Cunningham, Hennig and Lacoste-Julien
2011). The caller supplies the moment matching, and the cavities that a set of surrogates gives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array

#: The share of an update that is taken grows by this factor while the changes shrink.
_DAMPING_GROWTH = 1.1
#: Otherwise that share is halved, down to this.
_LEAST_DAMPING = 0.05


class Surrogate(NamedTuple):
    """EP's site approximations: exp(-precision x^2 / 2 + shift x), for each variable."""

    precision: Array
    shift: Array


class Cavities(NamedTuple):
    """Each variable's normal marginal, with its own surrogate left out."""

    mean: Array
    variance: Array
    #: Anything else that the caller computed on the way, and wants back at the end.
    by_product: Any

    def times(self, surrogate: Surrogate) -> tuple[Array, Array]:
        """Return the mean and the variance of each cavity times its surrogate."""
        inflation = 1 + self.variance * surrogate.precision
        return (self.mean + self.variance * surrogate.shift) / inflation, self.variance / inflation


#: From the cavities' means and variances: the log mass of each times its factor, and the precision
#: and the shift of the surrogate that gives the same mean and variance as that factor.
Match = Callable[[Array, Array], tuple[Array, Array, Array]]


class Schedule(NamedTuple):
    """The damping of the updates, and the stopping rule."""

    #: The share of an update that is taken in the first round, and the largest share later.
    first_damping: float
    most_damping: float
    most_rounds: int
    tolerance: float
    #: How far a new surrogate, the last argument, would move the marginals from the old one.
    change: Callable[[Cavities, Surrogate, Surrogate], float]


def mean_change(cavities: Cavities, old: Surrogate, new: Surrogate) -> float:
    """The root mean square change of the means, in standard deviations, and of log variances."""
    mean, variance = cavities.times(old)
    new_mean, new_variance = cavities.times(new)
    moved = (new_mean - mean) ** 2 / new_variance + np.log(new_variance / variance) ** 2
    return math.sqrt(moved.mean())


class Iterate(NamedTuple):
    """The state after some rounds."""

    surrogate: Surrogate
    cavities: Cavities
    #: The log mass of each cavity times its factor.
    log_mass: Array
    change: float


def iterate(
    match: Match,
    start: Surrogate,
    cavities_under: Callable[[Surrogate], Cavities],
    schedule: Schedule,
    watch: Callable[[Iterate], None] | None = None,
) -> Iterate:
    """Update the surrogates until the marginals stop moving, or the rounds run out."""
    surrogate = start
    damping = schedule.first_damping
    last_change = math.inf
    rounds = 0
    while True:
        cavities = cavities_under(surrogate)
        log_mass, precision, shift = match(cavities.mean, cavities.variance)
        change = schedule.change(cavities, surrogate, Surrogate(precision, shift))
        state = Iterate(surrogate, cavities, log_mass, change)
        rounds += 1
        if watch is not None:
            watch(state)
        if change < schedule.tolerance or rounds == schedule.most_rounds:
            return state
        if change < last_change:
            damping = min(_DAMPING_GROWTH * damping, schedule.most_damping)
        else:
            damping = max(damping / 2, _LEAST_DAMPING)
        surrogate = Surrogate(
            surrogate.precision + damping * (precision - surrogate.precision),
            surrogate.shift + damping * (shift - surrogate.shift),
        )
        last_change = change
