"""Decide whether, and where, to give the start of a sweep more samples than its end.

A pilot splits the variance of the weights into an early part, from a prefix of the blocks, and a
late part. Repeating the prefix k times (see `integrands.levelled`) divides the early part by k.
"""

from itertools import pairwise

import numpy as np

from skmvn._core.typing import Array
from skmvn._sampling.estimators.stopping import FIRST_ROUND, error_amplification
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.base import Integrand
from skmvn._sampling.integrands.levelled import Levelled
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Points
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import PILOT_SIZE, Candidate, pilot_seed

#: The numbers of repeats that are tried, as a column.
_REPEATS = np.array([[2], [4], [8], [16]])
#: A sweep needs this many blocks to have a short prefix.
_FEWEST_BLOCKS = 8
#: A run must need this many samples to repay the extra pilot.
_FEWEST_SAMPLES = 4 * PILOT_SIZE
#: The prediction is rough, so levels must promise to take less than this share of the work.
_MOST_WORK_SHARE = 0.7
#: Below this effective share, a pilot cannot tell where the variance comes from.
_LEAST_EFFECTIVE_SHARE = 0.3


def levelled_if_better(integrand: Integrand, candidate: Candidate, problem: Problem) -> Integrand:
    """Return a `Levelled` version of `integrand` if that promises less work, and else `integrand`.

    `integrand` is the candidate's, on its final factor.
    """
    if not isinstance(integrand, Sweep) or problem.rtol is None:
        return integrand
    if not _may_gain(integrand, candidate, problem):
        return integrand
    n_blocks = len(integrand.factor.edges) - 1
    cuts = np.unique(np.geomspace(1, n_blocks // 2, 8).astype(int))
    *prefixes, final = _log_weights_at(integrand, [*cuts, n_blocks], pilot_seed(problem))
    if not np.isfinite(final.max()):
        return integrand
    early = np.array([PILOT_SIZE * Tally().add(prefix).spread ** 2 for prefix in prefixes])
    late = np.array([_late_variance(prefix, final) for prefix in prefixes])
    rtol = problem.rtol / error_amplification(problem, integrand, candidate.pilot)
    # These have a row for each number of repeats, and a column for each cut. The unit of work is
    # one sample of the ordinary sweep.
    samples = np.maximum((early / _REPEATS + late) / rtol**2 + 1 / rtol, FIRST_ROUND)
    works = samples * (1 + (_REPEATS - 1) * integrand.cost_shares()[cuts])
    row, column = np.unravel_index(np.argmin(works), works.shape)
    if not works[row, column] < _MOST_WORK_SHARE * candidate.samples_needed(problem):
        return integrand
    return Levelled(integrand, int(cuts[column]), int(_REPEATS[row, 0]))


def _may_gain(sweep: Sweep, candidate: Candidate, problem: Problem) -> bool:
    """Whether levels are possible on this factor, and worth a pilot."""
    factor = sweep.factor
    # `Levelled` copies one row of state for each variable of the prefix, and nothing else.
    if factor.rank != factor.size or factor.scratch_rows:
        return False
    return not (
        candidate.effective_share < _LEAST_EFFECTIVE_SHARE
        or len(factor.edges) - 1 < _FEWEST_BLOCKS
        or candidate.samples_needed(problem) < _FEWEST_SAMPLES
    )


def _log_weights_at(sweep: Sweep, stops: list[int], seed: int) -> list[Array]:
    """Sweep one pilot batch, and return its log weights after each number of blocks in `stops`."""
    batch = Points("lattice", sweep.n_dimensions, seed).batch(slice(0, PILOT_SIZE))
    state = sweep.allocate(batch.lanes)
    work = sweep.start(batch)
    spans = [slice(start, stop) for start, stop in pairwise([0, *stops])]
    return [sweep.advance(batch, state, work, span) for span in spans]


def _late_variance(log_prefix: Array, log_final: Array) -> float:
    """Return the relative variance of final / prefix, for prefixes drawn by their weights."""
    has_weight = log_prefix > -np.inf
    prefix = np.exp(log_prefix[has_weight] - log_prefix.max())
    final = np.exp(log_final[has_weight] - log_final.max())
    second_moment = np.sum(final**2 / np.maximum(prefix, 1e-300))
    return float(second_moment * prefix.sum() / final.sum() ** 2 - 1)
