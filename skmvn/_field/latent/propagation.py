"""The mass and the moments of Gaussian variables cut to a box, by expectation propagation (EP).

EP replaces each variable's limits by a Gaussian *surrogate*, exp(-precision x^2 / 2 + shift x),
which the literature calls a site. A variable's *cavity* is its marginal without its own surrogate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.latent.systems import DenseLaw, DenseSystem, LocalLaw, LocalSystem
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._sampling.integrands.sweep import Surrogates
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.iteration import (
    Cavities,
    Match,
    Schedule,
    Surrogate,
    iterate,
    mean_change,
)
from skmvn._sampling.proposals.propagation import match_moments
from skmvn.engines._base import Engine, integrate

#: A warm start takes a few rounds and a cold one about 20; far more means a cycle.
_MOST_ROUNDS = 200
#: The share of an update that is taken in the first round, and the most in any round.
_FIRST_DAMPING = 0.9
_MOST_DAMPING = 0.95
#: If the moments still move by this many standard deviations a round, the log value is unreliable.
UNCONVERGED_CHANGE = 0.1


class Prior(NamedTuple):
    """Independent variables cut to a box, each at its site: normal about `centre`, or flat."""

    #: 1, or 0 for a flat density of 1.
    precision: Array
    centre: Array
    box: Box
    sites: Array

    def log_mass(self) -> float:
        """The log integral of exp(centre'x - precision x'x / 2) / (2 pi)^(n / 2) over the box.

        A flat variable has no finite integral, and counts as if that were 1.
        """
        log_masses = 0.5 * self.centre**2 + self.box.shifted(self.centre).moments()[0]
        return float(np.where(self.precision > 0, log_masses, -LOG_ROOT_2PI).sum())

    def joined(self, other: "Prior") -> "Prior":
        """The prior of these variables followed by the `other` ones."""
        box = Box.between(
            np.r_[self.box.lower, other.box.lower], np.r_[self.box.upper, other.box.upper]
        )
        sites = np.r_[self.sites, other.sites]
        return Prior(
            np.r_[self.precision, other.precision], np.r_[self.centre, other.centre], box, sites
        )


class FixedPoint(NamedTuple):
    surrogate: Surrogate
    cavities: Cavities
    #: The sum of the logs of the surrogates' normalising constants, which give each cavity times
    #: its surrogate the same mass as that cavity times its true factor.
    log_scale: float
    #: `mean_change` in the last round.
    change: float


def run_ep(
    match: Match,
    start: Surrogate,
    cavities_under: Callable[[Surrogate], Cavities],
    tolerance: float,
) -> FixedPoint:
    """Update the surrogates until the variables' moments stop moving."""
    schedule = Schedule(_FIRST_DAMPING, _MOST_DAMPING, _MOST_ROUNDS, tolerance, mean_change)
    surrogate, cavities, log_mass, change = iterate(match, start, cavities_under, schedule)
    mean, variance = cavities.times(surrogate)
    # Twice the log mass of each cavity times its unnormalised surrogate.
    twice_log_mass = np.log(variance / cavities.variance) + mean**2 / variance
    twice_log_mass -= cavities.mean**2 / cavities.variance
    return FixedPoint(surrogate, cavities, float(np.sum(log_mass - 0.5 * twice_log_mass)), change)


class KnotApproximation(NamedTuple):
    """EP's result for the knots: its surrogates, their normal posterior, and the log integral."""

    precision: Array
    shift: Array
    law: DenseLaw | LocalLaw
    log_value: float
    change: float


@dataclass(frozen=True)
class CutGaussian:
    """The prior's density times exp(pull'x - x'C'Cx / 2), where `system` holds C'C.

    Its *log value* is the log of its integral.
    """

    prior: Prior
    system: DenseSystem | LocalSystem
    pull: Array

    def law(self, precision: Any = 0.0, shift: Any = 0.0, guess: Array | None = None) -> Any:
        """The normal law with these surrogates in place of the limits; by default with none."""
        diagonal = self.prior.precision + precision
        return self.system.law(diagonal, self.pull + self.prior.centre + shift, guess)

    def _log_integral(self, law: DenseLaw | LocalLaw, shift: Any = 0.0) -> float:
        """The log value with the limits replaced by the unnormalised surrogates behind `law`."""
        energy = (self.pull + self.prior.centre + shift) @ law.mean - law.log_determinant
        return float(0.5 * energy) - self.prior.log_mass()

    def propagate(self, start: KnotApproximation | None, tolerance: float) -> KnotApproximation:
        """Run EP from the surrogates of `start`, or the prior's. No variable may be flat."""
        if start is None:
            _, precision, shift = match_moments(self.prior.box, self.prior.centre, np.ones(1))
            guess = (self.prior.centre + shift) / (1 + precision)
        else:
            precision = start.precision
            shift = start.shift
            guess = start.law.mean

        def cavities_under(surrogate: Surrogate) -> Cavities:
            # An iterative solve for the mean starts from that of the last round.
            nonlocal guess
            law = self.law(*surrogate, guess)
            guess = law.mean
            # A cavity has at least the prior's precision, but for rounding and tiling.
            variance = 1 / np.maximum(1 / law.variance - surrogate.precision, 0.5)
            return Cavities(variance * (law.mean / law.variance - surrogate.shift), variance, law)

        match = partial(match_moments, self.prior.box)
        end = run_ep(match, Surrogate(precision, shift), cavities_under, tolerance)
        law = end.cavities.by_product
        log_value = self._log_integral(law, end.surrogate.shift) + end.log_scale
        return KnotApproximation(*end.surrogate, law, log_value, end.change)

    def standard(self, law: DenseLaw | LocalLaw) -> tuple[Covariance, Box]:
        """The correlation of a law, and the box in its standard units."""
        inverse = 1 / np.sqrt(law.variance)
        box = self.prior.box.shifted(law.mean).scaled(inverse)
        return law.covariance(self.prior.sites).rescaled(inverse), box

    def guide(self, uncut: DenseLaw | LocalLaw) -> tuple[Covariance, Surrogates]:
        """EP's covariance and surrogates, rescaled to guide a sweep of ``standard(uncut)``."""
        fit = self.propagate(None, 0.01)
        sd = np.sqrt(uncut.variance)
        force = (fit.shift - fit.precision * fit.law.mean) * sd
        centre = (fit.law.mean - uncut.mean) / sd
        log_determinant = fit.law.log_determinant - uncut.log_determinant
        surrogates = Surrogates(
            fit.precision * uncut.variance,
            np.c_[force, force],
            np.c_[centre, centre],
            log_determinant,
        )
        return fit.law.covariance(self.prior.sites).rescaled(1 / sd), surrogates

    def integrate(self, engine: Engine, **settings: Any) -> tuple[float, Probability]:
        """The log value with the box's probability from `engine`, and that probability."""
        law = self.law()
        # An engine's own EP has a cubic cost, so a tiled system supplies the result of this one.
        guide = self.guide(law) if isinstance(self.system, LocalSystem) else None
        result = integrate(Problem(*self.standard(law), _guide=guide, **settings), engine)
        return self._log_integral(law) + result.log_value, result
