"""Whether, and where, to give the start of a sweep more samples than its end."""

import numpy as np

from skmvn._core.typing import Array
from skmvn._sampling.estimators.stopping import FIRST_ROUND, Integrand, leverage
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.levelled import Levelled
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Points
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import PILOT, Candidate, pilot_seed

_REPEATS = np.array([[2], [4], [8], [16]])
#: A sweep needs so many blocks to have a short prefix, and so many samples to repay a profile.
_FEWEST_BLOCKS, _FEWEST_SAMPLES = 8, 4 * PILOT
#: The profile is rough, so levels must promise to take less than this share of the work.
_MOST_WORK = 0.7
#: With weights less even than this, a profile says nothing.
_LEAST_EVENNESS = 0.3


def levelled_if_better(integrand: Integrand, candidate: Candidate, problem: Problem) -> Integrand:
    """`integrand` is the candidate's on its final factor."""
    if (
        not isinstance(integrand, Sweep)
        or problem.rtol is None
        or candidate.evenness < _LEAST_EVENNESS
    ):
        return integrand
    factor, n_blocks = integrand.factor, len(integrand.factor.edges) - 1
    # The other factors keep more in their state than a row for each variable.
    is_plain = factor.rank == factor.size and not factor.scratch_rows
    if (
        not is_plain
        or n_blocks < _FEWEST_BLOCKS
        or candidate.samples_needed(problem) < _FEWEST_SAMPLES
    ):
        return integrand
    cuts = np.unique(np.geomspace(1, n_blocks // 2, 8).astype(int))
    batch = Points("lattice", integrand.n_dimensions, pilot_seed(problem)).batch(slice(0, PILOT))
    state, work = integrand.allocate(batch.lanes), integrand.start(batch)
    spans = map(slice, [0, *cuts], [*cuts, n_blocks])
    *prefixes, final = (integrand.advance(batch, state, work, span) for span in spans)
    if not np.isfinite(final.max()):
        return integrand
    early = np.array([PILOT * Tally().add(prefix).spread ** 2 for prefix in prefixes])
    late = np.array([_late_variance(prefix, final) for prefix in prefixes])
    rtol = problem.rtol / leverage(integrand, candidate.pilot)
    samples = np.maximum((early / _REPEATS + late) / rtol**2 + 1 / rtol, FIRST_ROUND)
    works = samples * (1 + (_REPEATS - 1) * integrand.cost_shares()[cuts])
    repeats, cut = np.unravel_index(np.argmin(works), works.shape)
    if not works[repeats, cut] < _MOST_WORK * candidate.samples_needed(problem):
        return integrand
    return Levelled(integrand, int(cuts[cut]), int(_REPEATS[repeats, 0]))


def _late_variance(prefix: Array, final: Array) -> float:
    """The relative variance of the rest of the weight, among prefixes drawn by their own."""
    is_alive = prefix > -np.inf
    first, whole = (np.exp(part[is_alive] - part.max()) for part in (prefix, final))
    return float(np.sum(whole**2 / np.maximum(first, 1e-300)) * first.sum() / whole.sum() ** 2 - 1)
