"""The engine for sparse precisions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from skmvn._core.checks import (
    DEFAULT_MAX_MEMORY,
    check_choice,
    check_count,
    check_max_memory,
    check_memory,
)
from skmvn._core.result import Probability, log_one_minus
from skmvn._linalg.sparse.ladder import Rung, ladder, least_bytes
from skmvn._sampling.estimators.screening import NOMINAL_RTOL, Screen
from skmvn._sampling.markov import choice
from skmvn._sampling.markov.guide import MarkovGuide
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import Plan, ScreeningEngine

#: A rung takes about a nanosecond for this much of its work, expectation propagation included.
_WORK_A_NANOSECOND = 10.0
#: The share of the tolerance that a rung's error may take. The next rung would cost more than the
#: samples that it saves.
_SHARE_OF_RTOL = 0.5


class _Trial(NamedTuple):
    guide: MarkovGuide
    pilot: choice.FilterPilot
    #: The finer rungs.
    rungs: Iterator[Rung]


class Sparse(ScreeningEngine):
    """A guided particle filter over a sparse Cholesky factor of the precision.

    It is made for thousands of variables whose limits all bind, as in a sign pattern, and for a
    :class:`~skmvn.SparsePrecision`, whose factor is exact. Any other covariance is approximated by
    one with a sparse precision. The neighbours double until the error of that is a small share of
    ``rtol``, and what is left is counted in ``rel_error``. Supports normal and Student-t vectors,
    with a covariance that is not singular.

    Parameters
    ----------
    max_neighbors : int, default=256
        Where the doubling stops.
    screen : bool, default=True
        Drop the variables that cannot matter, and count the bound on them in ``rel_error``.
    max_memory : float, default=8 GiB
        The bytes that the factors may take.

    References
    ----------
    Lindsten, F., Helske, J. and Vihola, M. (2018). Graphical model inference: sequential Monte
    Carlo meets deterministic approximations. *Advances in Neural Information Processing Systems*
    31.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import Matern
    >>> from skmvn import KernelCovariance, mvn_probability
    >>> chain = KernelCovariance(Matern(10, nu=0.5), np.arange(2000)[:, None])
    >>> p = mvn_probability(chain, lower=0, engine="sparse", rtol=0.05, random_state=0)
    >>> round(p.log_value)
    -162
    """

    _advice = "If the factor's error is what remains, raise max_neighbors or use engine='dense'."

    def __init__(
        self,
        *,
        max_neighbors: int = 256,
        screen: bool = True,
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.max_neighbors = max_neighbors
        self.screen = screen
        self.max_memory = max_memory

    def _check_options(self) -> None:
        check_count("max_neighbors", self.max_neighbors, 2)
        check_choice("screen", self.screen, (True, False))
        check_max_memory(self.max_memory)

    def _plan_kept(self, kept: Problem, screen: Screen) -> Plan | Probability | None:
        trial = self._trial(kept, math.inf)
        if trial is None:
            check_memory(
                least_bytes(kept.cov), self.max_memory, "A sparse factor", "Use fewer variables"
            )
            raise ValueError(
                f"engine={self.name!r} found no sparse precision for {kept.size:,} variables: cov "
                "is singular, or even a coarse factor needs more than max_memory. Use "
                "engine='dense' or 'vecchia'."
            )
        return self._plan_with(trial, kept, screen)

    def _trial(self, kept: Problem, most_setup: float) -> _Trial | None:
        """Run a pilot on the coarsest rung; None if no rung fits this much work and the memory."""
        max_work = _WORK_A_NANOSECOND * most_setup
        rungs = ladder(kept.cov, self.max_memory, max_work, self.max_neighbors)
        guide = choice.first_guide(kept, rungs)
        return None if guide is None else _Trial(guide, choice.run_pilot(guide, kept), rungs)

    def _plan_with(self, trial: _Trial, kept: Problem, screen: Screen) -> Plan | None:
        """`_plan_kept`, after the pilot."""
        guide, pilot, rungs = trial
        log_complement = choice.small_complement(guide, pilot, kept)
        if log_complement is None:
            if screen.tighten(pilot.log_value, log_one_minus(pilot.log_value)):
                return None
            noise = pilot.noise_at_end(kept)
            guide = choice.refined(guide, kept, rungs, _SHARE_OF_RTOL * noise)
            error = choice.error_of(guide)
            return Plan(choice.filter_of(guide, pilot, kept), error, error, noise, screen)
        if screen.tighten(log_one_minus(log_complement), log_complement):
            return None
        complement = max(math.exp(log_complement), 1e-300)
        noise = kept.rtol or NOMINAL_RTOL
        guide = choice.refined(guide, kept, rungs, _SHARE_OF_RTOL * noise * complement)
        error = choice.error_of(guide) / complement
        return Plan(choice.union_of(guide.rung, kept), error, error, noise, screen)
