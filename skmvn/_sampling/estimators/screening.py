"""Drop the variables that cannot matter, and bound what that changes."""

import math

import numpy as np

from skmvn._core.result import log_one_minus
from skmvn._sampling.estimators.stopping import log_yardstick
from skmvn._sampling.problem import Problem, restrict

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
    is_below, is_above = np.isinf(problem.lower), np.isinf(problem.upper)
    signs = np.where(is_below, 1.0, -1.0)
    return bool((is_below | is_above).all()) and problem.cov.is_nonnegative(signs)


class Screen:
    """Keeps the variables most likely to leave the box.

    The chances of the dropped ones add up to a bound on the absolute change, and for associated
    variables on the relative change.
    """

    def __init__(self, problem: Problem, enabled: bool) -> None:
        self._problem, self._dropped = problem, 0
        if not enabled or problem._guide is not None:
            self._order, self._log_sums = np.arange(problem.size), np.empty(0)
            return
        log_outside = problem._box.log_outside(problem.df)
        self._order = np.argsort(log_outside, kind="stable")
        self._log_sums = np.logaddexp.accumulate(log_outside[self._order])[:-1]
        self._log_share = math.log(_SHARE_OF_RTOL * min(problem.rtol or NOMINAL_RTOL, 0.5))
        self._is_relative = self._log_sums[0] < self._log_share and _is_associated(problem)
        # A first guess from independence; a pilot then checks it.
        log_value = float(np.log1p(-np.minimum(np.exp(log_outside), 1 - 1e-16)).sum())
        log_complement = max(log_outside.max(), log_one_minus(log_value) - 1)
        guess = log_value if log_value < math.log(0.87) else log_one_minus(log_complement)
        self._dropped = self._droppable(guess, log_complement, slack=1.0)

    def _droppable(self, log_value: float, log_complement: float, slack: float) -> int:
        allowed = self._log_share + math.log(slack)
        if not self._is_relative:
            allowed += log_yardstick(log_value, log_complement)
        elif log_value > -math.inf:
            allowed += log_yardstick(log_value, log_complement) - log_value
        return int(np.searchsorted(self._log_sums, allowed, side="right"))

    def kept(self) -> Problem:
        """The problem on the variables that are kept, in their original order."""
        if not self._dropped:
            return self._problem
        return restrict(self._problem, np.sort(self._order[self._dropped :]))

    def tighten(self, log_value: float, log_complement: float) -> bool:
        """Take variables back if the bound is large against this estimate; say if any were."""
        if not self._dropped or self._droppable(log_value, log_complement, 3.0) >= self._dropped:
            return False
        self._dropped = self._droppable(log_value, log_complement, slack=0.5)
        return True

    def log_bound(self, log_value: float) -> float:
        """A bound on the absolute change, when the kept variables have this log probability."""
        if not self._dropped:
            return -math.inf
        return float(self._log_sums[self._dropped - 1]) + (log_value if self._is_relative else 0.0)
