"""The probability that all margins are at least 0."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.result import Probability
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._events.failure import Failure
from skmvn._law.excess import JointExcess, Latent
from skmvn._linalg.sources import Covariance, UpdatedCovariance
from skmvn._probability.solve import complement_of, solve_quietly
from skmvn._sampling.estimators.stopping import Sampler, sample_to_tolerance
from skmvn._sampling.problem import Problem
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense

#: Below this chance of a failure, it is cheaper to sample that than the event.
_LIKELY_FAILURE = 0.4


def joint_probability(margins: JointExcess, engine: Engine, **settings: Any) -> Probability:
    """Compute it without warning. `settings` are fields of `Problem`."""
    margins = margins.settled()
    variance = margins.variance()
    is_constant = (variance <= margins.rounding) & (margins.base**2 >= 200 * margins.rounding)
    is_constant &= ~margins.loadings.any(axis=1)
    if np.any(is_constant & (margins.base < 0)):
        return Probability.from_log(-math.inf, rel_error=0.0, engine="exact")
    margins, variance = margins.take(np.flatnonzero(~is_constant)), variance[~is_constant]
    if margins.latent is not None and len(margins):
        return _with_latent(margins, margins.latent, engine, settings)
    result = _orthant(margins.definite(), margins.base, engine, settings)
    # What the rounding of the variances does to the sites' own chances is counted as error.
    own = [
        log_ndtr(margins.base / np.sqrt(np.maximum(variance, 0.25 * margins.rounding) + extra))
        for extra in (0, margins.rounding)
    ]
    doubt = float(np.abs(own[0] - own[1]).sum())
    is_met = (
        doubt < 0.1 * (settings["rtol"] or math.inf) or result.rel_error + doubt <= settings["rtol"]
    )
    return replace(
        result, rel_error=result.rel_error + doubt, converged=result.converged and is_met
    )


def _orthant(cov: Covariance, mean: Array, engine: Engine, settings: dict[str, Any]) -> Probability:
    return solve_quietly(
        cov, np.zeros(cov.size), np.full(cov.size, math.inf), mean, engine, **settings
    )


class _AfterZeros(Covariance):
    """Some constants, followed by the variables of another source."""

    def __init__(self, count: int, base: Covariance) -> None:
        self._count, self._base, self.size = count, base, count + base.size

    def block(self, rows: Array, columns: Array) -> Array:
        out = np.zeros((len(rows), len(columns)))
        inner = (rows >= self._count, columns >= self._count)
        if inner[0].any() and inner[1].any():
            out[np.ix_(*inner)] = self._base.block(
                rows[inner[0]] - self._count, columns[inner[1]] - self._count
            )
        return out

    def diagonal(self) -> Array:
        return np.r_[np.zeros(self._count), self._base.diagonal()]


def _with_latent(
    margins: JointExcess, latent: Latent, engine: Engine, settings: dict[str, Any]
) -> Probability:
    """Before the cut: the chance of the event, or of its failure, and the box, over the box's."""
    centre, root = latent.uncut()
    rtol, count = settings["rtol"], len(centre)
    each = {**settings, "rtol": rtol and 0.7 * rtol}
    mean = np.r_[centre, margins.base + margins.loadings @ centre]
    lower = np.r_[latent.box.lower, np.zeros(len(margins))]
    upper = np.r_[latent.box.upper, np.full(len(margins), math.inf)]
    both = UpdatedCovariance(
        _AfterZeros(count, margins.definite()),
        np.empty((len(mean), 0)),
        np.r_[root, margins.loadings @ root],
    )
    again = {**each, "seed": child_seed(settings["seed"], 2)}
    own = np.arange(count)
    bottom = solve_quietly(both.take(own), lower[own], upper[own], centre, engine, **again)
    if type(engine) in (Auto, Dense):
        limit = getattr(engine, "max_memory", DEFAULT_MAX_MEMORY)
        failure = Failure(margins, latent, child_seed(settings["seed"], 1), limit)
        if (chance := failure.rough_chance()) < _LIKELY_FAILURE:
            # Well below p = 0.9 the tolerance concerns p alone, which is the larger of the two.
            slack = max(0.8 * (1 - chance) / chance, 1) if chance > 0.2 else 1
            problem = Problem(
                margins.cov, failure.box, **{**each, "rtol": rtol and 0.7 * slack * rtol}
            )
            sampler = Sampler(failure.prepare(), "random", problem.seed, problem.n_jobs)
            top = sample_to_tolerance(sampler, problem, lambda log_value: -math.inf, "dense")
            return _judged(complement_of(_quotient(top, bottom)), rtol)
    return _judged(_quotient(solve_quietly(both, lower, upper, mean, engine, **each), bottom), rtol)


def _quotient(top: Probability, bottom: Probability) -> Probability:
    return Probability.from_log(
        top.log_value - bottom.log_value,
        rel_error=math.hypot(top.rel_error, bottom.rel_error),
        engine=top.engine,
        n_samples=top.n_samples + bottom.n_samples,
        converged=top.converged and bottom.converged,
    )


def _judged(result: Probability, rtol: float | None) -> Probability:
    """Not converged if the tolerance is missed: above 0.9, by the complement."""
    allowed = (rtol or math.inf) * (result.complement / result.value if result.value > 0.9 else 1)
    return replace(result, converged=result.converged and not result.rel_error > allowed)
