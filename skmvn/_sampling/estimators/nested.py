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
_NORMAL, _TERM = 15.0, 0.05
_PILOT_OUTER, _PILOT_INNER = 64, 8


class NestedSampler:
    """Estimates the chance that the other variables fit, given that the active ones do."""

    def __init__(self, problem: Problem, active: Array, acceptance: float) -> None:
        self._seed = problem.seed
        self._acceptance = acceptance
        self._box = problem._box.take(active)
        tolerance = np.full(problem.size, math.inf)
        tolerance[active] = 1e-9
        pivoted = PivotedCholesky(problem.cov)
        pivoted.extend(tolerance, problem.size)
        rest = np.setdiff1d(np.arange(problem.size), active)
        loadings = np.ascontiguousarray(pivoted.rows.T)
        remainder = UpdatedCovariance(problem.cov.take(rest), loadings[rest]).toarray()
        # Rounding can leave every variance at or just below 0.
        np.fill_diagonal(
            remainder, np.where(abs(remainder.diagonal()) < 1e-9, 1e-9, remainder.diagonal())
        )
        self._factor = DenseFactor(reordered_cholesky(remainder, problem._box.take(rest), False))
        rest = rest[self._factor.order]
        self._active = loadings[active]
        self._rest = loadings[rest]
        self._rest_box = problem._box.take(rest)
        one_try = _NORMAL * len(active) + _TERM * self._active.size
        self.outer_cost = one_try / acceptance + _TERM * self._rest.size
        self.inner_cost = _NORMAL * len(rest) + 0.5 * _TERM * self._factor.flops

    def _accepted(self, count: int, rng: np.random.Generator) -> Array:
        kept: list[Array] = []
        while (missing := count - sum(map(len, kept))) > 0:
            tries = int(min(1.1 * missing / self._acceptance + 8, 2**14))
            normals = rng.standard_normal((tries, self._active.shape[1]))
            values = normals @ self._active.T
            kept.append(normals[((values >= self._box.lower) & (values <= self._box.upper)).all(1)])
        return np.concatenate(kept)[:count]

    def shares(self, task: tuple[int, int, int]) -> Array:
        """For (key, outer draws, inner draws), each outer draw's share of inner ones that fit."""
        key, outer, inner = task
        rng = np.random.default_rng(child_seed(self._seed, 3, key))
        means = self._rest @ self._accepted(outer, rng).T
        values = self._factor.apply(rng.standard_normal((self._factor.rank, outer * inner)))
        values = values.reshape(len(means), outer, inner) + means[:, :, None]
        lower, upper = self._rest_box.lower[:, None, None], self._rest_box.upper[:, None, None]
        return ((values >= lower) & (values <= upper)).all(axis=0).mean(axis=1)

    def best_inner_count(self) -> int:
        """Corollary 1, with the variances within and between outer draws from a pilot."""
        shares = self.shares((0, _PILOT_OUTER, _PILOT_INNER))
        within = np.mean(shares * (1 - shares)) * _PILOT_INNER / (_PILOT_INNER - 1)
        if within == 0:
            return 1
        # The pilot cannot resolve a smaller variance between draws than this floor.
        between = max(shares.var(ddof=1) - within / _PILOT_INNER, 0.02 * within)
        ideal = math.sqrt(self.outer_cost * within / (self.inner_cost * between))
        is_floor = ideal % 1 < (2 * ideal + 1 - math.sqrt(4 * ideal**2 + 1)) / 2
        return min(max(math.floor(ideal) if is_floor else math.ceil(ideal), 1), 256)


def ranked_dimensions(problem: Problem, method: str, count: int) -> Array:
    """Draw `count` active dimensions without replacement (section 2.2 and appendix A.1)."""
    rng = np.random.default_rng(child_seed(problem.seed, 2))
    log_weights = np.zeros(problem.size) if method == "uniform" else problem._box.log_outside()
    if method == "B":
        log_weights = log_weights + problem._box.moments()[0]
    log_weights = np.maximum(log_weights, -1e300)
    if method != "spatial":
        return np.argsort(-(log_weights + rng.gumbel(size=problem.size)), kind="stable")[:count]
    sites, chosen = np.asarray(problem.cov.sites), []
    for _ in range(count):
        chosen.append(int(np.argmax(log_weights + rng.gumbel(size=problem.size))))
        log_weights = log_weights + np.log(
            np.linalg.norm(sites - sites[chosen[-1]], axis=1) + 1e-300
        )
        log_weights[chosen[-1]] = -math.inf
    return np.array(chosen)
