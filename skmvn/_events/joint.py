"""The probability that every excess is at least 0.

For Gaussian excesses this is an orthant probability. With a latent part, which is normal but
truncated to a box, it is the ratio P(event and box) / P(box) of two Gaussian probabilities.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.result import Probability
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._events.failure import FailureIntegrand
from skmvn._law.excess import JointExcess, Latent
from skmvn._linalg.sources import Covariance, UpdatedCovariance
from skmvn._probability.solve import complement_of, solve_quietly
from skmvn._sampling.estimators.stopping import Sampler, sample_to_tolerance
from skmvn._sampling.problem import Problem
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense

#: Below this probability of a failure, it is cheaper to sample the failure than the event.
_LIKELY_FAILURE = 0.4
#: Each term of a ratio gets this share of the tolerance, since their errors add in quadrature.
_RTOL_SHARE = 0.7


def joint_probability(excess: JointExcess, engine: Engine, **settings: Any) -> Probability:
    """P(all excesses >= 0), with no warning if it is unconverged.

    `settings` are fields of `Problem`, and include ``rtol`` and ``seed``.
    """
    excess = excess.settled()
    variance = excess.variance()
    # A site is constant if its variance is only rounding, which is too small to change its sign.
    is_constant = (variance <= excess.rounding) & (excess.base**2 >= 200 * excess.rounding)
    is_constant &= ~excess.loadings.any(axis=1)
    if np.any(is_constant & (excess.base < 0)):
        return Probability.from_log(-math.inf, rel_error=0.0, engine="exact")
    excess = excess.take(np.flatnonzero(~is_constant))
    if excess.latent is not None and len(excess):
        return _with_latent(excess, excess.latent, engine, settings)

    lower = np.zeros(len(excess))
    upper = np.full(len(excess), math.inf)
    result = solve_quietly(excess.definite(), lower, upper, excess.base, engine, **settings)
    rounding_error = _rounding_error(excess, variance[~is_constant])
    rel_error = result.rel_error + rounding_error
    rtol = settings["rtol"]
    is_accurate = rounding_error < 0.1 * (rtol or math.inf) or rel_error <= rtol
    return replace(result, rel_error=rel_error, converged=result.converged and is_accurate)


def _rounding_error(excess: JointExcess, variance: Array) -> float:
    """The total change in the sites' log coverages when rounding is added to their variances."""
    floored = np.maximum(variance, 0.25 * excess.rounding)
    before = log_ndtr(excess.base / np.sqrt(floored))
    after = log_ndtr(excess.base / np.sqrt(floored + excess.rounding))
    return float(np.abs(before - after).sum())


class _ZeroPadded(Covariance):
    """The covariance of `n_zeros` constants followed by the variables of `base`."""

    def __init__(self, n_zeros: int, base: Covariance) -> None:
        self._n_zeros = n_zeros
        self._base = base
        self.size = n_zeros + base.size

    def block(self, rows: Array, columns: Array) -> Array:
        block = np.zeros((len(rows), len(columns)))
        is_base_row = rows >= self._n_zeros
        is_base_column = columns >= self._n_zeros
        if is_base_row.any() and is_base_column.any():
            block[np.ix_(is_base_row, is_base_column)] = self._base.block(
                rows[is_base_row] - self._n_zeros, columns[is_base_column] - self._n_zeros
            )
        return block

    def diagonal(self) -> Array:
        return np.r_[np.zeros(self._n_zeros), self._base.diagonal()]


def _untruncated_moments(excess: JointExcess, latent: Latent) -> tuple[Array, Covariance]:
    """The mean and covariance of the latent variables and then the excesses, before truncation."""
    latent_mean, latent_root = latent.uncut()
    mean = np.r_[latent_mean, excess.base + excess.loadings @ latent_mean]
    cov = UpdatedCovariance(
        _ZeroPadded(len(latent_mean), excess.definite()),
        np.empty((len(mean), 0)),
        np.r_[latent_root, excess.loadings @ latent_root],
    )
    return mean, cov


def _with_latent(
    excess: JointExcess, latent: Latent, engine: Engine, settings: dict[str, Any]
) -> Probability:
    """P(event and box) / P(box), or 1 - P(failure and box) / P(box) if failure is unlikely."""
    mean, cov = _untruncated_moments(excess, latent)
    lower = np.r_[latent.box.lower, np.zeros(len(excess))]
    upper = np.r_[latent.box.upper, np.full(len(excess), math.inf)]
    term_settings = _scale_rtol(settings, _RTOL_SHARE)

    index = np.arange(len(latent.box))
    box_settings = {**term_settings, "seed": child_seed(settings["seed"], 2)}
    in_box = solve_quietly(
        cov.take(index), lower[index], upper[index], mean[index], engine, **box_settings
    )

    failure_in_box = _sample_failure(excess, latent, engine, settings)
    if failure_in_box is None:
        event_in_box = solve_quietly(cov, lower, upper, mean, engine, **term_settings)
        result = _ratio(event_in_box, in_box)
    else:
        result = complement_of(_ratio(failure_in_box, in_box))
    return _flag_unconverged(result, settings["rtol"])


def _sample_failure(
    excess: JointExcess, latent: Latent, engine: Engine, settings: dict[str, Any]
) -> Probability | None:
    """P(failure and box). None if failure is likely, or the engine is not "auto" or "dense"."""
    if type(engine) not in (Auto, Dense):
        return None
    max_memory = getattr(engine, "max_memory", DEFAULT_MAX_MEMORY)
    integrand = FailureIntegrand(excess, latent, child_seed(settings["seed"], 1), max_memory)
    rate = integrand.pilot_failure_rate()
    if rate >= _LIKELY_FAILURE:
        return None
    # Well below p = 0.9 the tolerance is relative to p, and so is looser relative to 1 - p.
    loosening = max(0.8 * (1 - rate) / rate, 1) if rate > 0.2 else 1
    problem = Problem(excess.cov, integrand.box, **_scale_rtol(settings, _RTOL_SHARE * loosening))
    sampler = Sampler(integrand.prepare(), "random", problem.seed, problem.n_jobs)
    # The factor is exact, so the log of the bias is -inf.
    return sample_to_tolerance(sampler, problem, lambda log_value: -math.inf, "dense")


def _scale_rtol(settings: dict[str, Any], multiplier: float) -> dict[str, Any]:
    if settings["rtol"] is None:
        return settings
    return {**settings, "rtol": multiplier * settings["rtol"]}


def _ratio(numerator: Probability, denominator: Probability) -> Probability:
    """The ratio of two independent estimates."""
    return Probability.from_log(
        numerator.log_value - denominator.log_value,
        rel_error=math.hypot(numerator.rel_error, denominator.rel_error),
        engine=numerator.engine,
        n_samples=numerator.n_samples + denominator.n_samples,
        converged=numerator.converged and denominator.converged,
    )


def _flag_unconverged(result: Probability, rtol: float | None) -> Probability:
    """Mark a result that misses `rtol`. Above p = 0.9, the tolerance is relative to 1 - p."""
    allowed = rtol or math.inf
    if result.value > 0.9:
        allowed *= result.complement / result.value
    return replace(result, converged=result.converged and not result.rel_error > allowed)
