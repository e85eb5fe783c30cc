"""The curve P(k) for a sparse precision, from draws in which some site fails.

A draw of the whole field is costly, and in a plain one a failure is rare. So each draw picks a site
i with some chance q_i, and is conditioned on that site's passing a limit, whose own chance is p_i.
With the weight 1 / sum(q_j / p_j) over all the sites that pass theirs, the draws estimate the
distribution of the first failure (Owen, Maximov and Chertkov 2019).

The limits are a little short of failure. On a fine mesh, a draw that barely fails at one site then
passes the limits of many, which keeps its weight small (Adler, Blanchet and Liu 2012).
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from skmvn._core.parallel import Workers
from skmvn._core.result import Probability
from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._events.curves import SIZE_TOLERANCE, Curve
from skmvn._events.request import N_STANDARD_ERRORS, Request
from skmvn._linalg.sparse.precision import PrecisionCovariance

#: A site passes its limit this many times as often as it fails. At 1 the error on a fine mesh is
#: six times as large, and on a coarse one half as large.
_WIDENING = 2.5
#: A group pairs each of so many sites with each of as many unconditional draws, which shares the
#: solves. Groups are independent.
_SIDE = 4
_GROUPS = 16
_BATCH_DRAWS = _GROUPS * _SIDE**2
_PILOT_BATCHES = 2
#: The batches after each round of draws.
_ROUNDS = (16, 28)
#: No further round starts after this many batches times entries of the factor: ten seconds or so.
_MOST_WORK = 3e8


class _FailureSampler:
    """Draws the excesses ``base + N(0, cov)``, given that one of them is below its limit.

    A site is picked in proportion to p_i / (the sum of p up to it)^`flatness`. At 0 the draws serve
    the whole set best, and at 1 they serve all its level sets alike.
    """

    def __init__(self, cov: PrecisionCovariance, base: Array, flatness: float, seed: int) -> None:
        self.size = cov.size
        self._seed = seed
        self._cholesky, self._rows = cov.field.cholesky.marginal(cov.field.position[cov.index])
        self._scale = cov.scale
        self._base = base
        self._std = np.sqrt(cov.diagonal())
        self._log_risks = np.minimum(log_ndtr(-base / self._std) + math.log(_WIDENING), 0.0)
        self._limits = self._std * ndtri_exp(self._log_risks)
        risks = np.exp(self._log_risks)
        rates = np.cumsum(risks) ** -flatness
        #: q_i / p_i.
        self._rates = rates / (rates @ risks)
        self._chances = self._rates * risks
        self.work = self._cholesky.pattern.n_entries

    def weights(self, key: int) -> Array:
        """Draw one batch. Entry (g, k) is group g's mean weight of failing among k sites."""
        rng = np.random.default_rng(child_seed(self._seed, key))
        lanes = np.arange(_GROUPS * _SIDE)
        sites = rng.choice(self.size, len(lanes), p=self._chances)
        units = np.zeros((self._cholesky.pattern.size, len(lanes)))
        units[self._rows[sites], lanes] = 1.0
        slopes = self._at_sites(self._cholesky.solve(units))
        slopes /= slopes[lanes, sites, None]
        unconditional = self._at_sites(self._cholesky.apply(rng.standard_normal(units.shape)))
        sums = np.zeros((_GROUPS, self.size + 1))
        group, member = np.divmod(lanes, _SIDE)
        for shift in range(_SIDE):
            values = unconditional[group * _SIDE + (member + shift) % _SIDE]
            scores = ndtri_exp(self._log_risks[sites] - rng.exponential(size=len(lanes)))
            # Kriging moves each draw to the new value at its site.
            values += slopes * (self._std[sites] * scores - values[lanes, sites])[:, None]
            passes = values < self._limits
            passes[lanes, sites] = True
            fails = values < -self._base
            weights = fails.any(axis=1) / (passes @ self._rates)
            np.add.at(sums, (group, fails.argmax(axis=1) + 1), weights)
        return np.cumsum(sums, axis=1) / _SIDE**2

    def _at_sites(self, vectors: Array) -> Array:
        """From the factor's variables, a column a lane, to the sites' excesses, a row a lane."""
        return np.multiply(vectors[self._rows].T, self._scale, order="C")


class _Failures:
    """Estimates 1 - P(k) for every k, from a sampler's batches."""

    def __init__(self, sampler: _FailureSampler, n_jobs: int | None, progress: Progress) -> None:
        self._workers = Workers(sampler, n_jobs)
        self._progress = progress
        # For each k, the sums over the groups of their estimates, and of the squares.
        self._sums = np.zeros((2, sampler.size + 1))
        self._largest = 0.0
        self.n_groups = 0

    def extend(self, n_batches: int) -> None:
        keys = range(self.n_groups // _GROUPS, n_batches)
        self._progress.expect(len(keys) * _BATCH_DRAWS)
        for estimates in self._workers.map(_FailureSampler.weights, keys):
            self._sums += [estimates.sum(axis=0), np.sum(estimates**2, axis=0)]
            self._largest = max(self._largest, estimates.max())
            self.n_groups += _GROUPS
            self._progress.advance(_BATCH_DRAWS)

    def chances(self) -> Array:
        return self._sums[0] / self.n_groups

    def errors(self) -> Array:
        """Standard errors, widened by the share of the heaviest group for what none has seen."""
        variances = np.abs(self._sums[1] / self.n_groups - self.chances() ** 2)
        return np.sqrt(variances / self.n_groups + (self._largest / self.n_groups) ** 2)


def first_failure_curve(
    cov: PrecisionCovariance, base: Array, request: Request, n_negligible: int
) -> Curve:
    """As `curves.one_pass`, for the excesses ``base + N(0, cov)``."""
    allowed = 1 - request.confidence
    with Progress(request.verbose, "excursion set", "draws") as progress:
        sampler = _FailureSampler(cov, base, 1.0, child_seed(request.seed, 0))
        pilot = _Failures(sampler, request.n_jobs, progress)
        pilot.extend(_PILOT_BATCHES)
        # The set ends well before the chance of a failure is twice what is allowed.
        reach = np.arange(min(int(np.sum(pilot.chances() < 1.6 * allowed)), len(base)))
        sampler = _FailureSampler(cov.take(reach), base[reach], 0.25, child_seed(request.seed, 1))
        failures = _Failures(sampler, request.n_jobs, progress)
        for n_batches in _ROUNDS:
            failures.extend(n_batches)
            chances = failures.chances()
            errors = failures.errors()
            bounds = np.minimum.accumulate(1 - chances - N_STANDARD_ERRORS * errors)
            n_by_bound = int(np.sum(bounds >= request.confidence))
            n_lost = int(np.sum(chances <= allowed)) - n_by_bound
            is_tight = n_lost <= SIZE_TOLERANCE * (n_by_bound + n_negligible)
            if is_tight or n_batches * sampler.work > _MOST_WORK:
                break

    def probability(k: int) -> Probability:
        return Probability.from_log(
            math.log1p(-chances[k]),
            rel_error=errors[k] / (1 - chances[k]),
            engine="sparse",
            n_samples=failures.n_groups * _SIDE**2,
        )

    return Curve(np.r_[bounds, np.zeros(len(base) - len(reach))], probability)
