"""The mean and the covariance of a truncated distribution, from the sweep's weighted draws."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.typing import Array
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import LEAST_BUDGET, default_budget
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.resampled import Resampled
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.markov.choice import correct_radial, run_pilot
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import CandidateBuilder
from skmvn._sampling.proposals.choice import choose_for_draws
from skmvn._sampling.truncated.choice import exact_guide
from skmvn._sampling.truncated.sampler import NO_POINT_FOUND

_FIRST_ROUND = 2048
# benchmarks/calibration.py checks the coverage that results from these two.
#: Widens the standard errors, which come from only 16 values.
_INFLATION = 1.1
#: The allowance for regions that no sample has hit, as a share of the largest weight.
_UNSEEN = 0.75


class Moments(NamedTuple):
    """The estimated mean and covariance, with what is needed for the mean's error."""

    mean: Array
    #: For a sparse precision it is a sparse matrix, of the variances alone.
    cov: Any
    #: A column for each randomisation. They give ``a @ mean`` the standard error ``|a @ noise|``.
    noise: Array
    #: Regions that no sample has hit may move a mean by this share of its standard deviation.
    unseen: float
    converged: bool

    def mean_error(self, gain: Array) -> Array:
        """Return one standard error of each entry of ``gain @ mean``."""
        variances = np.abs(((gain @ self.cov) * gain).sum(axis=1))
        return np.hypot(np.linalg.norm(gain @ self.noise, axis=1), self.unseen * np.sqrt(variances))


class _WeightedSums:
    """Weighted sums of the draws and their products, relative to the largest weight.

    They are taken about the heaviest of the first draws, so that a small variance does not cancel.
    """

    def __init__(self, size: int, population: int) -> None:
        self.tally = Tally(population)
        self._log_largest = -math.inf
        self._origin = np.zeros((size, 1))
        #: The sums of the powers 0, 1 and 2 of each variable, in each randomisation.
        self._powers = np.zeros((3, size, REPLICATES))
        # A filter serves a sparse precision, whose dense covariance is not wanted.
        self._products = np.zeros((size, size)) if population == 1 else None

    def add(self, log_weights: Array, values: Array, scales: Array) -> None:
        """Add the draws ``values / scales``, of shape (size, lanes)."""
        in_replicate = np.eye(REPLICATES)[self.tally.replicates(len(log_weights))]
        self.tally.add(log_weights)
        log_largest = max(self._log_largest, log_weights.max())
        if log_largest == -math.inf:
            return
        if self._log_largest == -math.inf:
            heaviest = np.argmax(log_weights)
            self._origin = values[:, [heaviest]] / scales[heaviest]
        shrink = math.exp(self._log_largest - log_largest)
        self._log_largest = log_largest
        root_weights = np.exp(0.5 * (log_weights - log_largest))
        # The weight goes in first, since a scale may be so small that its draw would overflow.
        weighted = values * (root_weights / scales) - self._origin * root_weights
        if self._products is not None:
            self._products = shrink * self._products + weighted @ weighted.T
        self._powers *= shrink
        terms = root_weights[None] ** 2, weighted * root_weights, weighted**2
        for sums, term in zip(self._powers, terms, strict=True):
            sums += term @ in_replicate

    def moments(self, rtol: float) -> Moments:
        """Return the estimates so far, and whether they meet `rtol`."""
        total = self._powers[0, 0].sum()
        weights, first, second = self._powers / total
        offset = first.sum(axis=1, keepdims=True)  # Of the mean from the origin.
        variance = second.sum(axis=1, keepdims=True) - offset**2
        noise = _INFLATION * (first - offset * weights)
        errors = np.linalg.norm(noise / np.sqrt(variance), axis=1)
        if self._products is None:
            cov = sparse.diags_array(variance[:, 0])
        else:
            cov = self._products / total - offset * offset.T
            variance_noise = second - 2 * offset * first + (offset**2 - variance) * weights
            # A standard deviation has half the relative error of its variance.
            errors = np.maximum(errors, np.linalg.norm(variance_noise / variance / 2, axis=1))
        # Where limits seldom bind, the randomisations agree on a mean that lacks their effect. As
        # in a tally, the heaviest sample stands for that: its weight is 1.
        unseen = _UNSEEN / float(total)
        is_met = math.hypot(errors.max(), unseen) <= rtol and not self.tally.is_collapsed
        return Moments(self._origin[:, 0] + offset[:, 0], cov, noise, unseen, bool(is_met))


def _dense_sweep(problem: Problem) -> Sweep:
    """Return a tilted or guided sweep on a dense factor."""

    def ladder(cov: Covariance, box: Box) -> Iterator[Factor]:
        yield dense_factor(cov, box, True, DEFAULT_MAX_MEMORY)

    builder = CandidateBuilder(problem, ladder, "lattice", DEFAULT_MAX_MEMORY)
    sweep = choose_for_draws(builder).integrand
    assert isinstance(sweep, Sweep)
    return _for_moments(sweep, problem)


def _proposal(problem: Problem) -> tuple[Sweep | Resampled, Array]:
    """Return the source of weighted draws, and each variable's row in them."""
    if not isinstance(problem.cov, PrecisionCovariance):
        sweep = _dense_sweep(problem)
        return sweep, np.argsort(sweep.factor.order)
    guide = exact_guide(problem, DEFAULT_MAX_MEMORY)
    correct_radial(guide, problem)
    sweep = _for_moments(guide.sweep(0.0), problem)
    population = run_pilot(guide, problem).population(None)
    return Resampled(sweep, population, shares_scale=True), guide.rung.position


def _for_moments(sweep: Sweep, problem: Problem) -> Sweep:
    if problem.df is None or np.isfinite(problem._box.width).all():
        return sweep
    # In an unbounded box squares grow as 1 / r^2, so small scales are drawn that much more often.
    return sweep.favouring_small_scales()


def cut_moments(problem: Problem) -> Moments:
    """Estimate the moments within the box, doubling the samples until they meet the tolerance.

    The error of each mean and standard deviation must be within ``problem.rtol`` times that
    standard deviation.
    """
    if problem.size == 1 and problem.df is None:
        _, mean, variance = problem._box.moments()
        return Moments(mean, variance[None], np.zeros((1, 1)), 0.0, True)
    sweep, inverse_order = _proposal(problem)
    points = Points("lattice", sweep.n_dimensions, problem.seed)
    sums = _WeightedSums(problem.size, sweep.population)
    n_samples = max(_FIRST_ROUND, REPLICATES * sweep.population)
    while True:
        for start in range(sums.tally.n_samples, n_samples, sweep.lanes):
            batch = points.batch(slice(start, start + sweep.lanes))
            log_weights, values, scales = sweep.draws(batch)
            sums.add(log_weights, values[inverse_order], scales)
        is_last = n_samples >= default_budget(3 * sweep.cost)
        if sums.tally.effective_size > 2:
            moments = sums.moments(problem.rtol or NOMINAL_RTOL)
            if moments.converged or is_last:
                return moments
        elif is_last or n_samples >= LEAST_BUDGET:
            raise ValueError(NO_POINT_FOUND)
        n_samples *= 2
