"""Drop the variables that cannot matter, and bound what that changes."""

import math

import numpy as np

from skmvn._core.result import log_one_minus
from skmvn._sampling.estimators.stopping import log_error_scale
from skmvn._sampling.problem import Problem, restrict

#: The share of the tolerance that the dropped variables may take.
_SHARE_OF_RTOL = 0.1
#: What stands in for ``rtol`` in choices of accuracy when the sample size is fixed.
NOMINAL_RTOL = 1e-3


def _is_associated(problem: Problem) -> bool:
    """Whether meeting some limits can only make the others likelier.

    That holds for a normal vector in a centred box (Sidak 1967), and for one-sided limits with no
    negative covariance once all point the same way (Slepian 1962).
    """
    if problem.df is not None:
        return False
    if np.array_equal(problem.lower, -problem.upper):
        return True
    is_below = np.isinf(problem.lower)
    is_above = np.isinf(problem.upper)
    signs = np.where(is_below, 1.0, -1.0)
    return bool((is_below | is_above).all()) and problem.cov.is_nonnegative(signs)


class Screen:
    """Keeps the variables most likely to leave the box, and drops the others.

    The dropped variables' probabilities of leaving add up to a bound on the absolute change in p,
    and for associated variables on the relative change. How many can go depends on p, which is
    first guessed; `tighten` takes variables back once there is an estimate.
    """

    def __init__(self, problem: Problem, enabled: bool) -> None:
        self._problem = problem
        self._n_dropped = 0
        if not enabled or problem._guide is not None:
            self._order = np.arange(problem.size)
            self._log_bounds = np.empty(0)
            return
        log_outside = problem._box.log_outside(problem.df)
        self._order = np.argsort(log_outside, kind="stable")
        # Entry k is the bound if the first k + 1 variables go. One variable always stays.
        self._log_bounds = np.logaddexp.accumulate(log_outside[self._order])[:-1]
        self._log_tolerance = math.log(_SHARE_OF_RTOL * min(problem.rtol or NOMINAL_RTOL, 0.5))
        self._is_relative = self._log_bounds[0] < self._log_tolerance and _is_associated(problem)
        # The first guess treats the variables as independent.
        log_value = float(np.log1p(-np.minimum(np.exp(log_outside), 1 - 1e-16)).sum())
        log_complement = max(log_outside.max(), log_one_minus(log_value) - 1)
        guess = log_value if log_value < math.log(0.87) else log_one_minus(log_complement)
        self._n_dropped = self._n_droppable(guess, log_complement, slack=1.0)

    def _n_droppable(self, log_value: float, log_complement: float, slack: float) -> int:
        """Count the variables whose bound is within `slack` times the tolerance, at this p."""
        allowed = self._log_tolerance + math.log(slack)
        if not self._is_relative:
            allowed += log_error_scale(self._problem, log_value, log_complement)
        elif log_value > -math.inf:
            allowed += log_error_scale(self._problem, log_value, log_complement) - log_value
        return int(np.searchsorted(self._log_bounds, allowed, side="right"))

    def kept(self) -> Problem:
        """Return the problem on the variables that are kept, in their original order."""
        if not self._n_dropped:
            return self._problem
        return restrict(self._problem, np.sort(self._order[self._n_dropped :]))

    def tighten(self, log_value: float, log_complement: float) -> bool:
        """Take variables back if the bound is large against this estimate; say if any were."""
        if not self._n_dropped:
            return False
        if self._n_droppable(log_value, log_complement, slack=3.0) >= self._n_dropped:
            return False
        self._n_dropped = self._n_droppable(log_value, log_complement, slack=0.5)
        return True

    def log_bound(self, log_value: float) -> float:
        """Return the log of a bound on the absolute change, given the kept variables' log p."""
        if not self._n_dropped:
            return -math.inf
        log_bound = float(self._log_bounds[self._n_dropped - 1])
        return log_bound + log_value if self._is_relative else log_bound
