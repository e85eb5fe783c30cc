"""The knots' part of the likelihood, by expectation propagation or by any engine.

With x = |Y| less its mean, the whitened residuals are w = C x + standard noise. What this module
computes is log E[exp(w'Cx - x'C'Cx / 2)], a Gaussian integral times an orthant probability.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.knot_systems import DenseLaw, DenseSystem, LocalLaw, LocalSystem
from skmvn._field.model import HALF_MEAN, HALF_VARIANCE
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.problem import Problem
from skmvn._sampling.propagation import match_moments
from skmvn._sampling.sweep import Surrogates
from skmvn.engines._base import Engine, integrate

_MOST_ROUNDS = 200


@dataclass(frozen=True)
class KnotFit:
    """Where expectation propagation ended."""

    precision: Array
    shift: Array
    law: DenseLaw | LocalLaw
    log_value: float
    converged: bool


def _support(size: int) -> Box:
    return Box.between(np.full(size, -HALF_MEAN), np.full(size, math.inf))


def _log_gaussian(law: DenseLaw | LocalLaw, shift: Array) -> float:
    """The integral with no limits, times 2 for each half-normal density."""
    constant = len(shift) * (math.log(2) - 0.5 * HALF_MEAN**2)
    return constant + 0.5 * (float(shift @ law.mean) - law.log_determinant)


def propagate_knots(
    system: DenseSystem | LocalSystem, pull: Array, start: KnotFit | None, tolerance: float
) -> KnotFit:
    """Parallel updates from the sites of `start`, or of the prior. `pull` is C'w."""
    size = len(pull)
    precision, shift = np.full(size, 1 / HALF_VARIANCE - 1), np.full(size, HALF_MEAN)
    mean = np.zeros(size)
    if start is not None:
        precision, shift, mean = start.precision, start.shift, start.law.mean
    box, damping, last_change = _support(size), 0.9, math.inf
    for rounds in range(1, _MOST_ROUNDS + 1):
        law = system.law(precision, pull - HALF_MEAN + shift, mean)
        mean = law.mean
        cavity = 1 / np.maximum(1 / law.variance - precision, 0.5)
        centre = cavity * (mean / law.variance - shift)
        log_mass, new_precision, new_shift = match_moments(box, centre, cavity)
        variance = 1 / (1 / cavity + new_precision)
        moved = (variance * (centre / cavity + new_shift) - mean) ** 2 / variance
        change = math.sqrt(np.mean(moved + np.log(variance / law.variance) ** 2))
        if change < tolerance or rounds == _MOST_ROUNDS:
            break
        damping = min(1.1 * damping, 0.95) if change < last_change else max(0.5 * damping, 0.05)
        precision = precision + damping * (new_precision - precision)
        shift, last_change = shift + damping * (new_shift - shift), change
    log_sites = np.log(law.variance / cavity) + mean**2 / law.variance - centre**2 / cavity
    log_value = _log_gaussian(law, pull - HALF_MEAN + shift) + np.sum(log_mass - 0.5 * log_sites)
    return KnotFit(precision, shift, law, float(log_value), change < tolerance)


def standard_orthant(law: DenseLaw | LocalLaw, knots: Array) -> tuple[Covariance, Box]:
    """The correlation of a law of the knots, and their support in its standard units."""
    inverse = 1 / np.sqrt(law.variance)
    return law.covariance(knots).rescaled(inverse), _support(len(knots)).shifted(law.mean).scaled(
        inverse
    )


def integrate_knots(
    system: DenseSystem | LocalSystem, pull: Array, knots: Array, engine: Engine, **settings: Any
) -> tuple[float, Probability]:
    """The log value with the orthant probability from `engine`, and that probability."""
    law, guide = system.law(np.zeros(len(pull)), pull - HALF_MEAN), None
    if isinstance(system, LocalSystem):
        # The engines' own expectation propagation is cubic, so they are handed this one.
        fit, deviation = propagate_knots(system, pull, None, 0.01), np.sqrt(law.variance)
        force = (fit.shift - fit.precision * fit.law.mean) * deviation
        centre = (fit.law.mean - law.mean) / deviation
        gain = fit.law.log_determinant - law.log_determinant
        sites = Surrogates(
            fit.precision * law.variance, np.c_[force, force], np.c_[centre, centre], gain
        )
        guide = fit.law.covariance(knots).rescaled(1 / deviation), sites
    result = integrate(Problem(*standard_orthant(law, knots), _guide=guide, **settings), engine)
    return _log_gaussian(law, pull - HALF_MEAN) + result.log_value, result
