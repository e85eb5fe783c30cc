"""The expected number of leaders, for `integrands.clusters`."""

import math

import numpy as np
from scipy.special import logsumexp

from skmvn._core.parallel import chunks
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._linalg.neighbours import earlier_neighbours
from skmvn._linalg.sparse.ordering import front_order
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.integrands.clusters import Leaders
from skmvn._sampling.problem import Problem
from skmvn._sampling.small.batch import small_boxes
from skmvn._sampling.small.box import most_samples
from skmvn._sampling.small.student import scale_spline

#: The neighbours that are tried in turn. Under a very smooth kernel, many are nearly singular.
_NEIGHBOURS = (12, 4, 2, 0)
#: The share of the tolerance that the sum's error may take, and the loosest one for a term.
_SHARE_OF_RTOL = 0.15
_LOOSEST_RTOL = 0.03
#: The work of one box at that tolerance.
_BOX_WORK = 6e4


def _term_rtol(problem: Problem) -> float:
    """The terms' errors are independent, so they may be larger than the sum's."""
    log_risks = problem._box.log_outside(problem.df)
    n_terms = math.exp(2 * logsumexp(log_risks) - logsumexp(2 * log_risks))
    return min(_SHARE_OF_RTOL * (problem.rtol or NOMINAL_RTOL) * math.sqrt(n_terms), _LOOSEST_RTOL)


def leaders_setup(problem: Problem) -> float:
    """The work of `find_leaders`."""
    n_limits = np.isfinite(problem.lower).sum() + np.isfinite(problem.upper).sum()
    scan = 0.0 if problem.cov.is_local else 20.0 * problem.size**2
    return 3e6 + scan + n_limits * _BOX_WORK * _LOOSEST_RTOL / _term_rtol(problem)


def _leading_chances(problem: Problem, groups: Array, rtol: float, seed: int) -> Array:
    """For each row of `groups`, the chance that its last variable fails and no other does.

    Returns the log and the relative error for a failure below and above: shape (2, n_groups, 2).
    They are NaN where the compiled routine gave up. A place that holds -1 is left out.
    """
    count = groups.shape[1]
    rows, columns = np.tril_indices(count)
    covs = np.empty((len(groups), count, count))
    packed = problem.cov.packed_blocks(np.where(groups < 0, groups[:, -1:], groups))
    covs[:, rows, columns] = covs[:, columns, rows] = packed
    free = np.array([-np.inf, np.inf, np.inf])[:, None, None]
    inside = np.where(groups < 0, free, problem._box.stacked()[:, groups]).transpose(1, 0, 2)
    caps = np.array([most_samples(k or 1, problem.df, rtol, None) for k in range(count + 1)])
    seeds = np.random.default_rng(seed).integers(2**62, size=(2, len(groups)))
    chances = np.zeros((2, len(groups), 2))
    for side, beyond in enumerate((-np.inf, np.inf)):
        limits = inside.copy()
        limits[:, 1 - side, -1] = inside[:, side, -1]
        limits[:, side, -1] = beyond
        limits[:, 2, -1] = np.inf
        can_fail = np.isfinite(inside[:, side, -1])
        spline = scale_spline(problem.df)
        found = small_boxes(covs[can_fail], limits[can_fail], spline, rtol, caps, seeds[side])
        chances[side, ~can_fail, 0] = -np.inf
        chances[side, can_fail] = found[:, :2]
    return chances


def find_leaders(problem: Problem) -> Leaders | None:
    """Choose each variable's neighbours, and sum the chances of leading. None if that fails."""
    order = front_order(problem.cov)
    most = min(_NEIGHBOURS[0], problem.size - 1)
    neighbours = np.empty((problem.size, most), dtype=np.intp)
    is_valid = np.arange(most) < np.arange(problem.size)[:, None]
    nearest = order[earlier_neighbours(problem.cov.take(order), most)]
    neighbours[order] = np.where(is_valid, nearest, -1)
    rtol = _term_rtol(problem)
    chances = np.empty((2, problem.size, 2))
    pending = np.arange(problem.size)
    for count in _NEIGHBOURS:
        neighbours[pending, count:] = -1
        for part in chunks(len(pending), 1024):
            groups = np.column_stack([neighbours[pending[part], :count], pending[part]])
            seed = child_seed(problem.seed, 8, count, part.start)
            chances[:, pending[part]] = _leading_chances(problem, groups, rtol, seed)
        pending = np.flatnonzero(np.isnan(chances).any(axis=(0, 2)))
    if len(pending):
        return None
    log_chances, errors = chances.reshape(-1, 2).T
    log_expected = float(logsumexp(log_chances))
    error = float(np.linalg.norm(errors * np.exp(log_chances - log_expected)))
    return Leaders(neighbours, log_expected, error) if log_expected > -math.inf else None
