"""Asymmetric nested Monte Carlo (Azzimonti and Ginsbourger 2018, section 3).

An outer draw is the active variables given that they meet their limits, found by rejection. An
inner draw is all the others given those. Costs are counted, never timed, so that a seed repeats.
"""

import math

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky
from skmvn._linalg.dense import DenseFactor
from skmvn._linalg.pivoted import PivotedCholesky
from skmvn._linalg.sources import UpdatedCovariance
from skmvn._sampling.problem import Problem

# Rough nanoseconds for one normal number with its comparison, and for one term of a GEMM.
_NORMAL_COST = 15.0
_TERM_COST = 0.05
# The outer draws of the pilot, and the inner draws for each.
_PILOT_OUTER = 64
_PILOT_INNER = 8


class NestedSampler:
    """Estimates P(the other variables are within their limits | the active ones are).

    `acceptance` is the probability that the active variables are within their limits.
    """

    def __init__(self, problem: Problem, active: Array, acceptance: float) -> None:
        self._seed = problem.seed
        self._acceptance = acceptance
        self._box = problem._box.take(active)
        # Factor the active variables only. What that leaves of the others is their covariance
        # given the active ones.
        tolerance = np.full(problem.size, math.inf)
        tolerance[active] = 1e-9
        pivoted = PivotedCholesky(problem.cov)
        pivoted.extend(tolerance, problem.size)
        rest = np.setdiff1d(np.arange(problem.size), active)
        loadings = np.ascontiguousarray(pivoted.rows.T)
        remainder = UpdatedCovariance(problem.cov.take(rest), loadings[rest]).toarray()
        # Rounding can leave every variance at or just below 0.
        variances = remainder.diagonal()
        np.fill_diagonal(remainder, np.where(abs(variances) < 1e-9, 1e-9, variances))
        self._factor = DenseFactor(reordered_cholesky(remainder, problem._box.take(rest), False))
        rest = rest[self._factor.order]
        self._active_loadings = loadings[active]
        self._rest_loadings = loadings[rest]
        self._rest_box = problem._box.take(rest)
        try_cost = _NORMAL_COST * len(active) + _TERM_COST * self._active_loadings.size
        self.outer_cost = try_cost / acceptance + _TERM_COST * self._rest_loadings.size
        self.inner_cost = _NORMAL_COST * len(rest) + 0.5 * _TERM_COST * self._factor.flops

    def _outer_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` rows of independent normals that put the active variables in their box."""
        accepted: list[Array] = []
        missing = count
        while missing > 0:
            tries = int(min(1.1 * missing / self._acceptance + 8, 2**14))
            normals = rng.standard_normal((tries, self._active_loadings.shape[1]))
            values = normals @ self._active_loadings.T
            is_inside = ((values >= self._box.lower) & (values <= self._box.upper)).all(axis=1)
            accepted.append(normals[is_inside])
            missing -= len(accepted[-1])
        return np.concatenate(accepted)[:count]

    def shares(self, task: tuple[int, int, int]) -> Array:
        """Return, for each outer draw, the share of its inner draws that are within the limits.

        `task` is a key for the seed, the number of outer draws, and the inner draws for each.
        """
        key, n_outer, n_inner = task
        rng = np.random.default_rng(child_seed(self._seed, 3, key))
        means = self._rest_loadings @ self._outer_draws(n_outer, rng).T
        values = self._factor.apply(rng.standard_normal((self._factor.rank, n_outer * n_inner)))
        values = values.reshape(len(means), n_outer, n_inner) + means[:, :, None]
        lower = self._rest_box.lower[:, None, None]
        upper = self._rest_box.upper[:, None, None]
        return ((values >= lower) & (values <= upper)).all(axis=0).mean(axis=1)

    def best_inner_count(self) -> int:
        """Return the optimal number of inner draws for each outer one (Corollary 1).

        A pilot gives the variances within and between outer draws.
        """
        shares = self.shares((0, _PILOT_OUTER, _PILOT_INNER))
        within = np.mean(shares * (1 - shares)) * _PILOT_INNER / (_PILOT_INNER - 1)
        if within == 0:
            return 1
        # The pilot cannot resolve a smaller variance between draws than this floor.
        between = max(shares.var(ddof=1) - within / _PILOT_INNER, 0.02 * within)
        ideal = math.sqrt(self.outer_cost * within / (self.inner_cost * between))
        rounds_down = ideal % 1 < (2 * ideal + 1 - math.sqrt(4 * ideal**2 + 1)) / 2
        count = math.floor(ideal) if rounds_down else math.ceil(ideal)
        return min(max(count, 1), 256)


def ranked_dimensions(problem: Problem, method: str, count: int) -> Array:
    """Draw `count` active dimensions without replacement (section 2.2 and appendix A.1)."""
    rng = np.random.default_rng(child_seed(problem.seed, 2))
    log_weights = np.zeros(problem.size) if method == "uniform" else problem._box.log_outside()
    if method == "B":
        log_weights = log_weights + problem._box.moments()[0]
    log_weights = np.maximum(log_weights, -1e300)
    # The largest of the log weights plus Gumbel noise is a draw in proportion to the weights.
    if method != "spatial":
        return np.argsort(-(log_weights + rng.gumbel(size=problem.size)), kind="stable")[:count]
    sites = np.asarray(problem.cov.sites)
    chosen = []
    for _ in range(count):
        latest = int(np.argmax(log_weights + rng.gumbel(size=problem.size)))
        chosen.append(latest)
        distances = np.linalg.norm(sites - sites[latest], axis=1)
        log_weights = log_weights + np.log(distances + 1e-300)
        log_weights[latest] = -math.inf
    return np.array(chosen)
