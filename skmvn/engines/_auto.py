"""The engine that picks an engine."""

from typing import Any

import numpy as np

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.result import Probability
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.dense import BYTES_PER_ENTRY
from skmvn._linalg.ordering import constraint_order
from skmvn._linalg.vecchia import VecchiaFactor
from skmvn._sampling.estimators.exact import LARGEST_EXACT, exact_probability
from skmvn._sampling.estimators.screening import NOMINAL_RTOL, Screen
from skmvn._sampling.estimators.stopping import LEAST_BUDGET
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.choice import ProposalScope
from skmvn._sampling.small.box import small_probability
from skmvn.engines._base import Engine
from skmvn.engines._dense import Dense
from skmvn.engines._sampling import Plan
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


class Auto(Engine):
    """Picks ``dense``, ``vecchia`` or ``tlr``, all of which estimate their error.

    After dropping the variables that cannot matter, small problems and nearly singular ones go to
    ``dense``. Others go to ``vecchia`` if a pilot finds its factor accurate enough, and otherwise
    to ``dense`` or, beyond its memory, ``tlr``. The result names the engine that ran.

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
            engine, plan = self._choose(problem, screen)
            if plan is not None:
                return engine._run(problem, plan)

    def _choose(
        self, problem: Problem, screen: Screen
    ) -> tuple[Dense | Vecchia | TLR, Plan | Probability | None]:
        """Return an engine and its plan, which is None if the screen took variables back."""
        options = self._options()
        kept = screen.kept()
        dense_fits = (
            kept.size <= _LARGEST_DENSE and BYTES_PER_ENTRY * kept.size**2 <= self.max_memory
        )
        is_small = kept.size <= (_DENSE_IF_LOCAL if kept.cov.is_local else _DENSE_OTHERWISE)
        prefers_dense = dense_fits and (is_small or _is_nearly_singular(kept))
        if not prefers_dense:
            sparse = Vecchia(max_neighbors=192 if dense_fits else 256, **options)
            # A guide is dense, so a problem that wants one has no use for a sparse factor.
            scope = ProposalScope.TILT if dense_fits else ProposalScope.GUIDE
            plan = sparse._plan(problem, screen, scope)
            if not isinstance(plan, Plan) or _is_factor_accurate(plan, problem):
                return sparse, plan
            if not dense_fits and kept.size > _LARGEST_TLR:
                return sparse, plan
        fallback = Dense(**options) if dense_fits or kept.size <= 2 else TLR(**options)
        return fallback, fallback._plan(problem, screen, fallback._proposal_scope)


def _is_factor_accurate(plan: Plan, problem: Problem) -> bool:
    """Whether the factor's error is within half the tolerance, or within the sampling error."""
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
