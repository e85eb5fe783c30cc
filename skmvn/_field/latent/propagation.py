"""The mass and the moments of Gaussian variables cut to a box, by expectation propagation."""

import math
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
from skmvn._sampling.proposals.iteration import Cavities, Match, Schedule, Surrogate, iterate
from skmvn._sampling.proposals.propagation import match_moments
from skmvn.engines._base import Engine, integrate

#: A warm start takes a few rounds and a cold one about 20; far more means a cycle.
_MOST_ROUNDS = 200
#: While the moments still move by this many deviations a round, the log value may be anything.
UNCONVERGED_CHANGE = 0.1


class Prior(NamedTuple):
    """Independent variables cut to a box, each at its site: normal about `centre`, or flat."""

    #: 1, or 0 for a flat density of 1.
    precision: Array
    centre: Array
    box: Box
    sites: Array

    def log_mass(self) -> float:
        """Of exp(centre'x - precision x'x / 2), less log(2 pi) / 2 for each variable."""
        own = 0.5 * self.centre**2 + self.box.shifted(self.centre).moments()[0]
        return float(np.where(self.precision > 0, own, -LOG_ROOT_2PI).sum())

    def joined(self, other: "Prior") -> "Prior":
        box = Box.between(
            np.r_[self.box.lower, other.box.lower], np.r_[self.box.upper, other.box.upper]
        )
        sites = np.r_[self.sites, other.sites]
        return Prior(
            np.r_[self.precision, other.precision], np.r_[self.centre, other.centre], box, sites
        )


class EPResult(NamedTuple):
    surrogate: Surrogate
    cavities: Cavities
    #: The log of the factors that give each cavity, under its surrogate, the mass of its factor.
    log_scale: float
    #: How far the moments still moved in the last round, in deviations.
    change: float


def _mean_change(cavities: Cavities, old: Surrogate, new: Surrogate) -> float:
    """The root mean square of how far the means move, in deviations, and the log variances."""
    mean, variance = cavities.times(old)
    new_mean, new_variance = cavities.times(new)
    moved = (new_mean - mean) ** 2 / new_variance + np.log(new_variance / variance) ** 2
    return math.sqrt(moved.mean())


def run_ep(
    match: Match,
    start: Surrogate,
    cavities_under: Callable[[Surrogate], Cavities],
    tolerance: float,
) -> EPResult:
    """Update the surrogates until the variables' moments stop moving."""
    schedule = Schedule(0.9, 0.95, _MOST_ROUNDS, tolerance, _mean_change)
    surrogate, cavities, log_mass, change = iterate(match, start, cavities_under, schedule)
    mean, variance = cavities.times(surrogate)
    # Twice the log of the mass that each cavity has under its surrogate.
    own = np.log(variance / cavities.variance) + mean**2 / variance
    own -= cavities.mean**2 / cavities.variance
    return EPResult(surrogate, cavities, float(np.sum(log_mass - 0.5 * own)), change)


class KnotApproximation(NamedTuple):
    """Where expectation propagation ended."""

    precision: Array
    shift: Array
    law: DenseLaw | LocalLaw
    log_value: float
    change: float


@dataclass(frozen=True)
class CutGaussian:
    """The prior's density times exp(pull'x - x'C'Cx / 2). Its log value is that of its integral."""

    prior: Prior
    system: DenseSystem | LocalSystem
    pull: Array

    def law(self, precision: Any = 0.0, shift: Any = 0.0, guess: Array | None = None) -> Any:
        """The normal law with these surrogates in place of the limits; by default with none."""
        diagonal = self.prior.precision + precision
        return self.system.law(diagonal, self.pull + self.prior.centre + shift, guess)

    def _log_integral(self, law: DenseLaw | LocalLaw, shift: Any = 0.0) -> float:
        energy = (self.pull + self.prior.centre + shift) @ law.mean - law.log_determinant
        return float(0.5 * energy) - self.prior.log_mass()

    def propagate(self, start: KnotApproximation | None, tolerance: float) -> KnotApproximation:
        """From the surrogates of `start`, or the prior's. No variable may be flat."""
        if start is None:
            _, precision, shift = match_moments(self.prior.box, self.prior.centre, np.ones(1))
            means = [(self.prior.centre + shift) / (1 + precision)]
        else:
            precision, shift, means = start.precision, start.shift, [start.law.mean]

        def cavities_under(surrogate: Surrogate) -> Cavities:
            law = self.law(*surrogate, means.pop())
            means.append(law.mean)
            # A cavity has at least the prior's precision, but for rounding and tiling.
            cavity = 1 / np.maximum(1 / law.variance - surrogate.precision, 0.5)
            return Cavities(cavity * (law.mean / law.variance - surrogate.shift), cavity, law)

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
        """What steers a sweep of ``standard(uncut)``."""
        fit, deviation = self.propagate(None, 0.01), np.sqrt(uncut.variance)
        force = (fit.shift - fit.precision * fit.law.mean) * deviation
        centre = (fit.law.mean - uncut.mean) / deviation
        gain = fit.law.log_determinant - uncut.log_determinant
        surrogates = Surrogates(
            fit.precision * uncut.variance, np.c_[force, force], np.c_[centre, centre], gain
        )
        return fit.law.covariance(self.prior.sites).rescaled(1 / deviation), surrogates

    def integrate(self, engine: Engine, **settings: Any) -> tuple[float, Probability]:
        """The log value with the box's probability from `engine`, and that probability."""
        law = self.law()
        # The engines' own expectation propagation is cubic, so with tiles they are handed ours.
        guide = self.guide(law) if isinstance(self.system, LocalSystem) else None
        result = integrate(Problem(*self.standard(law), _guide=guide, **settings), engine)
        return self._log_integral(law) + result.log_value, result
