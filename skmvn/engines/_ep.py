"""The expectation-propagation engine."""

import math

from skmvn._core.checks import check_between, check_count, check_max_memory, check_memory
from skmvn._core.result import Probability
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.propagation import EP_BYTES_PER_ENTRY, propagate
from skmvn.engines._base import Engine, require_normal


class EP(Engine):
    """Expectation propagation: deterministic and smooth, with no error estimate.

    It is close when correlations are weak or few limits bind. It counts nearly redundant limits
    more than once, so under strong correlation it can be several units too low in ``log_value``.
    ``rel_error`` is NaN. Supports normal vectors only.

    Parameters
    ----------
    tol : float, default=1e-4
        Stop when no marginal would move by more than this share of its deviation.
    max_iter : int, default=200
        The most rounds of parallel updates.
    max_memory : float, default=2 GiB
        The bytes that the dense matrices may take. Larger work is refused.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> mvn_probability(0.5 + 0.5 * np.eye(3), upper=0, engine="ep")
    Probability(0.249..., rel_error=nan, engine='ep')
    """

    has_error_estimate = False
    _advice = "Raise EP(max_iter=...), or use engine='dense'."

    def __init__(
        self, *, tol: float = 1e-4, max_iter: int = 200, max_memory: float = 2 * 2**30
    ) -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.max_memory = max_memory

    def _check_options(self) -> None:
        check_between("tol", self.tol, 0)
        check_count("max_iter", self.max_iter)
        check_max_memory(self.max_memory)

    def check(self, problem: Problem) -> None:
        """Refuse Student-t, and work above `max_memory`; see :meth:`Engine.check`."""
        require_normal(self, problem)
        work = f"Expectation propagation on {problem.size:,} variables"
        n_bytes = EP_BYTES_PER_ENTRY * problem.size**2
        check_memory(n_bytes, self.max_memory, work, "Use engine='auto'")

    def integrate(self, problem: Problem) -> Probability:
        """Compute the probability; see :meth:`Engine.integrate`."""
        fit = propagate(
            problem.cov.toarray(), problem._box, self.tol, self.max_iter, problem.verbose
        )
        return Probability.from_log(
            fit.log_probability, rel_error=math.nan, engine=self.name, converged=fit.converged
        )
