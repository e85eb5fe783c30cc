"""The mass and the moments of Gaussian variables cut to a box.

Expectation propagation (Minka 2001) replaces each limit by a Gaussian surrogate
exp(-precision x^2 / 2 + shift x). All are updated at once, with damping (Cunningham, Hennig and
Lacoste-Julien 2011).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.latent.systems import DenseLaw, DenseSystem, LocalLaw, LocalSystem
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.problem import Problem
from skmvn._sampling.propagation import match_moments
from skmvn._sampling.sweep import Surrogates
from skmvn.engines._base import Engine, integrate

#: A warm start takes a few rounds and a cold one about 20; far more means a cycle.
_MOST_ROUNDS = 200


class Prior(NamedTuple):
    """Independent normals of unit variance about `centre`, cut to a box, each at its site."""

    centre: Array
    box: Box
    sites: Array


class Approximation(NamedTuple):
    """Where expectation propagation ended."""

    precision: Array
    shift: Array
    law: DenseLaw | LocalLaw
    log_value: float
    converged: bool


@dataclass(frozen=True)
class CutGaussian:
    """The prior's density times exp(pull'x - x'C'Cx / 2). Its log value is that of its integral."""

    prior: Prior
    system: DenseSystem | LocalSystem
    pull: Array

    def law(self, precision: Any = 0.0, shift: Any = 0.0, guess: Array | None = None) -> Any:
        """The normal law with these surrogates in place of the limits; by default with none."""
        diagonal = np.ones(len(self.pull)) + precision
        return self.system.law(diagonal, self.pull + self.prior.centre + shift, guess)

    def _log_integral(self, law: DenseLaw | LocalLaw, shift: Any = 0.0) -> float:
        centre, box, _ = self.prior
        energy = (self.pull + centre + shift) @ law.mean - centre @ centre - law.log_determinant
        return float(0.5 * energy - box.shifted(centre).moments()[0].sum())

    def propagate(self, start: Approximation | None, tolerance: float) -> Approximation:
        """Update the surrogates of `start`, or the prior's, until the moments settle."""
        if start is None:
            _, precision, shift = match_moments(self.prior.box, self.prior.centre, np.ones(1))
            mean = (self.prior.centre + shift) / (1 + precision)
        else:
            precision, shift, mean = start.precision, start.shift, start.law.mean
        damping, last_change = 0.9, math.inf
        for rounds in range(1, _MOST_ROUNDS + 1):
            law = self.law(precision, shift, mean)
            mean = law.mean
            # A cavity has at least the prior's precision, but for rounding and tiling.
            cavity = 1 / np.maximum(1 / law.variance - precision, 0.5)
            centre = cavity * (mean / law.variance - shift)
            log_mass, new_precision, new_shift = match_moments(self.prior.box, centre, cavity)
            variance = 1 / (1 / cavity + new_precision)
            moved = (variance * (centre / cavity + new_shift) - mean) ** 2 / variance
            change = math.sqrt(np.mean(moved + np.log(variance / law.variance) ** 2))
            if change < tolerance or rounds == _MOST_ROUNDS:
                break
            damping = min(1.1 * damping, 0.95) if change < last_change else max(damping / 2, 0.05)
            precision = precision + damping * (new_precision - precision)
            shift = shift + damping * (new_shift - shift)
            last_change = change
        # Each surrogate is scaled to give its cavity the mass that the limits do.
        own = np.log(law.variance / cavity) + mean**2 / law.variance - centre**2 / cavity
        log_value = self._log_integral(law, shift) + float(np.sum(log_mass - 0.5 * own))
        return Approximation(precision, shift, law, log_value, change < tolerance)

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
