"""The mean and the covariance of a law cut to a box, from the sweep's weighted draws."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.typing import Array
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import LEAST_BUDGET, default_budget
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import Candidates
from skmvn._sampling.proposals.choice import choose_for_draws
from skmvn._sampling.truncated.sampler import NO_POINT_FOUND

_FIRST_ROUND = 2048
#: For the noise in a deviation from 16 values, and for what no sample has seen.
#: benchmarks/calibration.py checks the coverage that results.
_INFLATION, _UNSEEN = 1.1, 0.75


class Moments(NamedTuple):
    mean: Array
    cov: Array
    #: A column for each randomisation. They spread ``a @ mean`` by ``|a @ noise|``.
    noise: Array
    #: What no sample has seen may move a mean by this share of its deviation.
    unseen: float
    converged: bool

    def mean_error(self, gain: Array) -> Array:
        """One standard error of each entry of ``gain @ mean``."""
        variances = np.abs((gain @ (gain @ self.cov).T).diagonal())
        return np.hypot(np.linalg.norm(gain @ self.noise, axis=1), self.unseen * np.sqrt(variances))


class _Sums:
    """Weighted sums about the heaviest of the first draws, which keeps a narrow law's digits."""

    def __init__(self, size: int) -> None:
        self.tally, self._top, self._origin = Tally(), -math.inf, np.zeros((size, 1))
        #: Of the powers 0, 1 and 2 of each variable, in each randomisation.
        self._powers, self._products = np.zeros((3, size, REPLICATES)), np.zeros((size, size))

    def add(self, log_weights: Array, values: Array, scales: Array) -> None:
        self.tally.add(log_weights)
        if (top := max(self._top, log_weights.max())) == -math.inf:
            return
        if self._top == -math.inf:
            heaviest = np.argmax(log_weights)
            self._origin = values[:, [heaviest]] / scales[heaviest]
        shrink, roots = math.exp(self._top - top), np.exp(0.5 * (log_weights - top))
        # The weight goes in first, since a scale may be so small that its draw would overflow.
        weighed = values * (roots / scales) - self._origin * roots
        self._top, self._products = top, shrink * self._products + weighed @ weighed.T
        self._powers *= shrink
        terms = roots[None] ** 2, weighed * roots, weighed**2
        for sums, term in zip(self._powers, terms, strict=True):
            sums += term.reshape(len(term), -1, REPLICATES).sum(axis=1)

    def moments(self, rtol: float) -> Moments:
        total = self._powers[0, 0].sum()
        weights, first, second = self._powers / total
        step = first.sum(axis=1, keepdims=True)
        cov = self._products / total - step * step.T
        noise = _INFLATION * (first - step * weights)
        variance = cov.diagonal()[:, None]
        variance_noise = second - 2 * step * first + (step**2 - variance) * weights
        # A deviation has half the relative error of its variance.
        errors = np.linalg.norm([noise / np.sqrt(variance), variance_noise / variance / 2], axis=2)
        # Where limits seldom bind, the randomisations agree on a mean that lacks their effect. As
        # in a tally, the heaviest sample stands for that: its weight is 1.
        unseen = _UNSEEN / float(total)
        is_met = math.hypot(errors.max(), unseen) <= rtol and not self.tally.is_collapsed
        return Moments(self._origin[:, 0] + step[:, 0], cov, noise, unseen, bool(is_met))


def _sweep(problem: Problem, is_bounded: bool) -> Sweep:
    def ladder(cov: Covariance, box: Box) -> Iterator[Factor]:
        yield dense_factor(cov, box, True, DEFAULT_MAX_MEMORY)

    sweep = choose_for_draws(Candidates(problem, ladder, "lattice", DEFAULT_MAX_MEMORY)).integrand
    assert isinstance(sweep, Sweep)
    # Squares grow as 1 / r^2, so small scales are drawn that much more often.
    return sweep if is_bounded or problem.df is None else sweep.favouring_small_scales()


def cut_moments(problem: Problem) -> Moments:
    """Until the errors of each mean and deviation are ``problem.rtol`` of that deviation."""
    if problem.size == 1 and problem.df is None:
        _, mean, variance = problem._box.moments()
        return Moments(mean, variance[None], np.zeros((1, 1)), 0.0, True)
    sweep = _sweep(problem, bool(np.isfinite(problem._box.width).all()))
    points, sums = Points("lattice", sweep.n_dimensions, problem.seed), _Sums(problem.size)
    back, size = np.argsort(sweep.factor.order), _FIRST_ROUND
    while True:
        for start in range(sums.tally.n_samples, size, sweep.lanes):
            log_weights, values, scales = sweep.draws(
                points.batch(slice(start, start + sweep.lanes))
            )
            sums.add(log_weights, values[back], scales)
        is_last = size >= default_budget(3 * sweep.cost)
        if sums.tally.effective_size > 2:
            found = sums.moments(problem.rtol or NOMINAL_RTOL)
            if found.converged or is_last:
                return found
        elif is_last or size >= LEAST_BUDGET:
            raise ValueError(NO_POINT_FOUND)
        size *= 2
