"""The mass and the moments of Gaussian variables cut to a box.

Expectation propagation (Minka 2001) replaces each limit by a Gaussian surrogate
exp(-precision x^2 / 2 + shift x). All are updated at once, with damping (Cunningham, Hennig and
Lacoste-Julien 2011).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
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
from skmvn._sampling.proposals.propagation import match_moments
from skmvn.engines._base import Engine, integrate

#: A warm start takes a few rounds and a cold one about 20; far more means a cycle.
_MOST_ROUNDS = 200
#: While the moments still move by this many deviations a round, the log value may be anything.
ADRIFT = 0.1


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


class Surrogate(NamedTuple):
    """exp(-precision x^2 / 2 + shift x), for each variable."""

    precision: Array
    shift: Array


class Cavities(NamedTuple):
    """Each variable's normal law without its own surrogate, and whatever else came of that."""

    mean: Array
    variance: Array
    by_product: Any


class Settled(NamedTuple):
    surrogate: Surrogate
    cavities: Cavities
    #: The log of the factors that give each cavity, under its surrogate, the mass of its limits.
    log_scale: float
    #: How far the moments still moved in the last round, in deviations.
    change: float


def settle(
    box: Box, start: Surrogate, cavities_under: Callable[[Surrogate], Cavities], tolerance: float
) -> Settled:
    """Update the surrogates until the variables' moments stop moving."""
    surrogate, damping, last_change = start, 0.9, math.inf
    for rounds in range(1, _MOST_ROUNDS + 1):
        centre, cavity, _ = cavities = cavities_under(surrogate)
        log_mass, *matched = match_moments(box, centre, cavity)
        (mean, variance), (new_mean, new_variance) = (
            (
                (centre + cavity * shift) / (1 + cavity * precision),
                cavity / (1 + cavity * precision),
            )
            for precision, shift in (surrogate, matched)
        )
        moved = (new_mean - mean) ** 2 / new_variance + np.log(new_variance / variance) ** 2
        change = math.sqrt(moved.mean())
        if change < tolerance or rounds == _MOST_ROUNDS:
            break
        damping = min(1.1 * damping, 0.95) if change < last_change else max(damping / 2, 0.05)
        steps = zip(surrogate, matched, strict=True)
        surrogate = Surrogate(*(old + damping * (new - old) for old, new in steps))
        last_change = change
    own = np.log(variance / cavity) + mean**2 / variance - centre**2 / cavity
    return Settled(surrogate, cavities, float(np.sum(log_mass - 0.5 * own)), change)


class Approximation(NamedTuple):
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

    def propagate(self, start: Approximation | None, tolerance: float) -> Approximation:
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

        end = settle(self.prior.box, Surrogate(precision, shift), cavities_under, tolerance)
        law = end.cavities.by_product
        log_value = self._log_integral(law, end.surrogate.shift) + end.log_scale
        return Approximation(*end.surrogate, law, log_value, end.change)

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
