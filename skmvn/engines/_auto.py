"""The engine that picks an engine."""

import math
from typing import Any

import numpy as np

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.result import Probability
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.dense import BYTES_PER_ENTRY
from skmvn._linalg.ordering import constraint_order
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._linalg.vecchia import VecchiaFactor
from skmvn._sampling.estimators.exact import LARGEST_EXACT, exact_probability
from skmvn._sampling.estimators.screening import NOMINAL_RTOL, Screen
from skmvn._sampling.estimators.stopping import LEAST_BUDGET
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.candidates import Candidate
from skmvn._sampling.proposals.choice import ProposalScope, can_guide, dense_guide_setup, is_worth
from skmvn._sampling.small.box import small_probability
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense
from skmvn.engines._sampling import Plan, ScreeningEngine
from skmvn.engines._sparse import Sparse
from skmvn.engines._tlr import TLR
from skmvn.engines._vecchia import Vecchia

# Up to these numbers of variables a dense factor is faster than Vecchia's.
_DENSE_IF_LOCAL = 1200
_DENSE_OTHERWISE = 3000
#: Above this, a dense factor is slower than tiles even where it fits.
_LARGEST_DENSE = 12_000
#: Above this, Vecchia's factor is kept whatever its error.
_LARGEST_TLR = 100_000
#: Below this tolerance, quadrature is used even where it is slow.
_TIGHT_RTOL = 0.001
#: A sample from a dense covariance is faster than one from a sparse factor with fewer entries, up
#: to this ratio.
_BLOCK_TO_FACTOR = 8
#: The least work, for each variable, of setting up a sparse guide and its pilots.
_SPARSE_SETUP = 1e5
#: With a larger effective share, a sweep in the order of the limits beats a particle filter.
_EVEN_SHARE = 0.25

_Choice = tuple[ScreeningEngine, Plan | Probability | None]


class Auto(Engine):
    """Picks ``dense``, ``vecchia``, ``sparse`` or ``tlr``, all of which estimate their error.

    After dropping the variables that cannot matter, small problems and nearly singular ones go to
    ``dense``. Others go to ``vecchia``, or if many limits bind to ``sparse``. If a pilot finds that
    factor too coarse, they go to ``dense`` or, beyond its memory, ``tlr``. A
    :class:`~skmvn.SparsePrecision` goes to ``sparse``, unless few of its variables matter. The
    result names the engine that ran.

    Parameters
    ----------
    screen : bool, default=True
        Drop the variables that cannot matter, and count the bound on them in ``rel_error``.
    reorder : bool, default=True
        Put the most constrained variables first.
    proposal : {"auto", "plain", "tilted", "ep"}, default="auto"
        See :class:`Dense`.
    max_memory : float, default=8 GiB
        The bytes that a factor may take.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> from skmvn.engines import Auto
    >>> mvn_probability(0.5 + 0.5 * np.eye(9), upper=0, engine=Auto(screen=False)).engine
    'dense'
    """

    def __init__(
        self,
        *,
        screen: bool = True,
        reorder: bool = True,
        proposal: str = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.screen = screen
        self.reorder = reorder
        self.proposal = proposal
        self.max_memory = max_memory

    def _options(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("screen", "reorder", "proposal", "max_memory")
        }

    def _check_options(self) -> None:
        Dense(**self._options())._check_options()

    def _shortcut(self, problem: Problem) -> Probability | None:
        """Try quadrature and the compiled small box, unless a subclass or option rules them out."""
        if type(self) is not Auto or not self.reorder or self.proposal != "auto":
            return None
        if not _may_be_exact(problem):
            return small_probability(problem)
        if problem.df is not None:
            result = small_probability(problem)
            if result:
                return result
        return None if _is_quadrature_slow(problem) else exact_probability(problem)

    def integrate(self, problem: Problem) -> Probability:
        """Compute the probability; see :meth:`Engine.integrate`."""
        screen = Screen(problem, self.screen)
        while True:
            engine, plan = self._choose(screen)
            if plan is not None:
                return engine._run(problem, plan)

    def _choose(self, screen: Screen) -> _Choice:
        """Return an engine and its plan, which is None if the screen took variables back."""
        kept = screen.kept()
        dense = Dense(**self._options())
        if isinstance(kept.cov, PrecisionCovariance):
            engine = dense if self._prefers_block(kept.cov) else self._sparse()
            return engine, engine._plan(screen)
        is_small = kept.size <= (_DENSE_IF_LOCAL if kept.cov.is_local else _DENSE_OTHERWISE)
        fits = self._fits_dense(kept.size)
        if kept.size <= 2 or (fits and (is_small or _is_nearly_singular(kept))):
            return dense, dense._plan(screen)
        choice = self._choose_by_pilot(kept, screen)
        if choice is not None:
            return choice
        fallback = dense if fits else TLR(**self._options())
        return fallback, fallback._plan(screen)

    def _sparse(self) -> Sparse:
        return Sparse(screen=self.screen, max_memory=self.max_memory)

    def _fits_dense(self, size: int) -> bool:
        return size <= _LARGEST_DENSE and BYTES_PER_ENTRY * size**2 <= self.max_memory

    def _prefers_block(self, cov: PrecisionCovariance) -> bool:
        """Whether the covariance of the variables that matter is faster than the whole field."""
        most_entries = _BLOCK_TO_FACTOR * cov.field.cholesky.pattern.n_entries
        return cov.size <= _DENSE_OTHERWISE and cov.size**2 <= most_entries

    def _choose_by_pilot(self, kept: Problem, screen: Screen) -> _Choice | None:
        """Choose ``vecchia`` or ``sparse``, or return None if the problem needs a fuller factor."""
        fits = self._fits_dense(kept.size)
        vecchia = Vecchia(max_neighbors=192 if fits else 256, **self._options())
        candidate = vecchia._candidate(kept, ProposalScope.TILT)
        if self.proposal == "auto" and _may_gain_from_guide(candidate, kept):
            if screen.tighten(*candidate.log_value_and_complement()):
                return vecchia, None
            dense_setup = dense_guide_setup(kept.size)
            has_dense_guide = fits and is_worth(dense_setup, candidate, kept)
            most_setup = dense_setup if has_dense_guide else candidate.work_left(kept) / 2
            rival_work = candidate.samples_needed(kept) * candidate.integrand.cost
            if candidate.is_degenerate:
                rival_work = math.inf
            sparse = self._sparse()
            trial = sparse._trial(kept, most_setup)
            if trial is not None and trial.pilot.work(kept) <= rival_work:
                filtered = sparse._plan_with(trial, kept, screen)
                is_only_hope = candidate.is_degenerate and not fits
                if is_only_hope or _is_accurate(filtered, kept):
                    return sparse, filtered
            if has_dense_guide:
                return None
        plan = vecchia._plan_with(candidate, kept, screen)
        return (vecchia, plan) if _is_accurate(plan, kept) or kept.size > _LARGEST_TLR else None


def _may_gain_from_guide(candidate: Candidate, problem: Problem) -> bool:
    """Whether the pilot's weights are so uneven that a guide may repay its set-up."""
    if candidate.is_guided or not isinstance(candidate.integrand, Sweep):
        return False
    if candidate.effective_share > _EVEN_SHARE or not can_guide(candidate.factor):
        return False
    return is_worth(_SPARSE_SETUP * problem.size, candidate, problem)


def _is_accurate(plan: Plan | Probability | None, problem: Problem) -> bool:
    """Whether any factor's error is within half the tolerance, or within the sampling error."""
    if not isinstance(plan, Plan):
        return True
    allowed = 0.5 * (problem.rtol or 10 * NOMINAL_RTOL)
    return plan.scaled_factor_error <= max(allowed, plan.scaled_noise)


def _may_be_exact(problem: Problem) -> bool:
    """Whether quadrature applies. It takes about the work of the least default budget."""
    is_allowed = problem.rtol is not None and (problem.max_samples or LEAST_BUDGET) >= LEAST_BUDGET
    return problem.size <= LARGEST_EXACT and is_allowed


def _is_quadrature_slow(problem: Problem) -> bool:
    """Whether sampling is faster than quadrature, which for Student's t can take seconds.

    That is so for three variables, unless the matrix is singular or the tolerance tight.
    """
    if problem.df is None or problem.size < LARGEST_EXACT or (problem.rtol or 0) < _TIGHT_RTOL:
        return False
    return bool(np.linalg.det(problem.cov.toarray()) > RANK_TOLERANCE)


def _is_nearly_singular(problem: Problem) -> bool:
    """Whether a few neighbours leave the leading variables almost no variance."""
    leading = constraint_order(problem._box)[:600]
    return bool(VecchiaFactor(problem.cov, leading, 16).rows.slope.min() < 1e-3)
