"""The probability that all margins are at least 0."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.result import Probability
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._events.margins import Margins
from skmvn._field.mixture import KnotDraws
from skmvn._field.model import HALF_MEAN
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.sources import Covariance, UpdatedCovariance
from skmvn._normal.box import Box
from skmvn._probability.solve import solve_quietly
from skmvn._sampling.points import Batch
from skmvn._sampling.problem import Problem
from skmvn._sampling.stopping import Sampler, sample_to_tolerance
from skmvn._sampling.union import batch_rng, union_log_weights
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense


def joint_probability(margins: Margins, engine: Engine, **settings: Any) -> Probability:
    """Compute it without warning. `settings` are fields of `Problem`."""
    if margins.knots is not None:
        return _skewed(margins, margins.knots, engine, settings)
    variance = margins.variance()
    is_constant = (variance <= margins.rounding) & (margins.base**2 >= 200 * margins.rounding)
    if np.any(is_constant & (margins.base < 0)):
        return Probability.from_log(-math.inf, rel_error=0.0, engine="exact")
    margins, variance = margins.take(np.flatnonzero(~is_constant)), variance[~is_constant]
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
        out, inner = (
            np.zeros((len(rows), len(columns))),
            (rows >= self._count, columns >= self._count),
        )
        if inner[0].any() and inner[1].any():
            out[np.ix_(*inner)] = self._base.block(
                rows[inner[0]] - self._count, columns[inner[1]] - self._count
            )
        return out

    def diagonal(self) -> Array:
        return np.r_[np.zeros(self._count), self._base.diagonal()]


def _skewed(
    margins: Margins, knots: KnotDraws, engine: Engine, settings: dict[str, Any]
) -> Probability:
    """A ratio of two orthant probabilities; but a ratio cannot resolve a small complement."""
    if type(engine) in (Auto, Dense):
        failure = _Failure(margins, knots, getattr(engine, "max_memory", DEFAULT_MAX_MEMORY))
        if Sampler(failure, "random", child_seed(settings["seed"], 1)).extend(
            256
        ).log_mean < math.log(0.6):
            problem = Problem(margins.cov, failure.box, **settings)
            sampler = Sampler(failure, "random", problem.seed, problem.n_jobs)
            return sample_to_tolerance(sampler, problem, lambda log_value: -math.inf, "dense")
    law, count, rtol = knots.uncut, len(knots.uncut.mean), settings["rtol"]
    root, mean = law.root.T, np.r_[law.mean + HALF_MEAN, margins.base + margins.loadings @ law.mean]
    both = UpdatedCovariance(
        _AfterZeros(count, margins.definite()),
        np.empty((len(mean), 0)),
        np.r_[root, margins.loadings @ root],
    )
    top = _orthant(both, mean, engine, {**settings, "rtol": rtol and 0.7 * rtol})
    again = {**settings, "rtol": rtol and 0.7 * rtol, "seed": child_seed(settings["seed"], 2)}
    bottom = _orthant(both.take(np.arange(count)), mean[:count], engine, again)
    error = math.hypot(top.rel_error, bottom.rel_error)
    result = Probability.from_log(
        top.log_value - bottom.log_value,
        rel_error=error,
        engine=top.engine,
        n_samples=top.n_samples + bottom.n_samples,
    )
    is_short = (
        rtol is not None and result.value > 0.9 and error * result.value > rtol * result.complement
    )
    return replace(result, converged=top.converged and bottom.converged and not is_short)


class _Failure:
    """Weights whose mean is the chance that a margin is negative, each with its own knots."""

    estimates_complement = True
    n_dimensions = 3
    lanes = 256

    def __init__(self, margins: Margins, knots: KnotDraws, max_memory: float) -> None:
        cov = margins.definite()
        inverse = 1 / np.sqrt(cov.diagonal())
        self.box = Box.between(np.zeros(len(margins)), np.full(len(margins), math.inf))
        self._factor = dense_factor(cov.rescaled(inverse), self.box, False, max_memory)
        order, self._knots = self._factor.order, knots
        self._cov = cov.rescaled(inverse).take(order)
        self._base, self._loadings = (
            (margins.base * inverse)[order],
            (margins.loadings * inverse[:, None])[order],
        )
        self.cost = 150 * len(margins) + 200 * margins.loadings.shape[1] + self._factor.flops / 25

    def _one_batch(self, batch: Batch) -> Array:
        rng = batch_rng(batch)
        lower = -self._base[:, None] - self._loadings @ self._knots.draw(
            batch.lanes, int(rng.integers(2**62))
        )
        values = self._factor.apply(rng.standard_normal((self._factor.rank, batch.lanes)))
        plain = np.where((values < lower).any(axis=0), 0.0, -math.inf)
        union = union_log_weights(self._cov, values, lower, np.full_like(lower, math.inf), batch)
        return np.where(logsumexp(log_ndtr(lower), axis=0) < 0, union, plain)

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        """One log weight for each lane of each batch."""
        return [self._one_batch(batch) for batch in batches]
