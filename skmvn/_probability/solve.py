"""Reduce a problem to its standard form and hand it to an engine."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.result import Probability
from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.stopping import LEAST_BUDGET
from skmvn._sampling.problem import Problem
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine, integrate
from skmvn.engines._sampling import ScreeningEngine


def standardise(
    cov: Covariance, lower: Array, upper: Array, mean: Array
) -> tuple[Covariance, Box] | None:
    """Reduce a problem to mean 0 and unit variances. Return None if its probability is 0.

    Constants and variables with no limit are dropped. Perfectly correlated variables are merged.
    """
    variance = cov.diagonal()
    is_constant = variance <= 0
    if np.any(np.where(is_constant, (mean < lower) | (mean > upper), lower == upper)):
        return None
    index = np.flatnonzero(~is_constant & (np.isfinite(lower) | np.isfinite(upper)))
    inverse_std = 1 / np.sqrt(variance[index])
    with np.errstate(over="ignore"):
        box = Box.between(lower[index], upper[index]).shifted(mean[index]).scaled(inverse_std)
    if np.any(box.lower == math.inf) or np.any(box.upper == -math.inf):
        return None
    copies = cov.copies()
    if copies is not None and len(index) > 1:
        originals, signs = copies
        # An original may have been dropped, so each group merges into its first remaining member.
        _, first, group = np.unique(originals[index], return_index=True, return_inverse=True)
        if len(first) < len(index):
            relative_signs = signs[index] * signs[index[first[group]]]
            kept, box = box.merged(first[group], relative_signs)
            index = index[kept]
            inverse_std = inverse_std[kept]
    if not np.all(box.width > 0):
        return None
    return cov.take(index).rescaled(inverse_std), box


def _convergence_message(
    result: Probability, rtol: float | None, max_samples: int | None, engine: Engine
) -> str:
    """Say what accuracy an unconverged result reached, and what would improve it."""
    if not engine.has_error_estimate:
        return f"engine={result.engine!r} did not converge. {engine._advice}"
    if result.rel_error == math.inf and result.n_samples:
        return (
            f"engine={result.engine!r} has no error estimate after {result.n_samples:,} samples. "
            "Few samples carry the weight, so the result is likely to be far too low. Raise "
            f"max_samples. {engine._advice}"
        ).strip()
    reached = f"rel_error={result.rel_error:.2g}"
    if result.value > 0.9 and result.complement > 0:
        reached += f" ({result.rel_error * result.value / result.complement:.2g} of the complement)"
    message = f"engine={result.engine!r} reached {reached} after {result.n_samples:,} samples"
    if rtol is not None:
        message += f", against rtol={rtol:g}"
    is_sweep = isinstance(engine, Auto | ScreeningEngine)
    stopped_early = is_sweep and result.n_samples < (max_samples or LEAST_BUDGET)
    if not result.n_samples or stopped_early:
        cause = "What remains is a bound on rounding or on the factor, which sampling cannot lower"
        advice = engine._advice if result.n_samples else ""
        return f"{message}. {cause}. Raise rtol. {advice}".strip()
    if rtol is None or result.rel_error > 0.1:
        message += ". Few samples carry the weight, so the error may be larger still"
    return f"{message}. Raise max_samples, or rtol. {engine._advice}".strip()


def warn_unless_converged(
    result: Probability, rtol: float | None, max_samples: int | None, engine: Engine
) -> Probability:
    """Return `result`, after a ConvergenceWarning if it did not converge."""
    if not result.converged:
        warn(_convergence_message(result, rtol, max_samples, engine), ConvergenceWarning)
    return result


def solve_quietly(
    cov: Covariance, lower: Array, upper: Array, mean: Array, engine: Engine, **settings: Any
) -> Probability:
    """Compute a box's probability from validated input, with no warning if it does not converge.

    `settings` are the other fields of `Problem`.
    """
    standard = standardise(cov, lower, upper, mean)
    if standard is None:
        return Probability.from_log(-math.inf, rel_error=0.0, engine="exact")
    return integrate(Problem(*standard, **settings), engine)


def complement_of(result: Probability) -> Probability:
    """Return the probability of the opposite event, which has the same absolute error."""
    if result.complement == 0:
        error = result.rel_error if result.rel_error == 0 else math.inf
        return replace(result, value=0.0, log_value=-math.inf, complement=1.0, rel_error=error)
    log_value = math.log1p(-result.value) if result.value < 0.5 else math.log(result.complement)
    return replace(
        result,
        value=result.complement,
        log_value=log_value,
        complement=result.value,
        rel_error=result.rel_error * result.value / result.complement if result.value else 0.0,
    )
