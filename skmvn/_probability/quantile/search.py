"""Find one quantile from a few probabilities.

The search is for the root of Phi^-1(p(limit)) - Phi^-1(q), which is nearly linear in the limit.
Brent's method finds a rough root from cheap pilot estimates of p. Newton's steps with a fixed slope
then refine it, from ever more accurate estimates.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, ndtri, ndtri_exp, stdtrit

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._probability.quantile.result import Quantile
from skmvn._probability.solve import solve_quietly
from skmvn.engines._auto import Auto

#: The tolerance of the probabilities that give the rough root and the slope.
_PILOT_RTOL = 0.02
#: The largest factor by which one of Newton's steps tightens the tolerance.
_MAX_TIGHTENING = 20
#: The slope comes from two points whose scores differ by about this: far more than their noise.
_SLOPE_SPAN = 0.3
_MAX_STEPS = 20
#: The quadrature over Student's scale resolves limits up to here.
_LARGEST_LIMIT = 1e280


class _Score(NamedTuple):
    """The normal score Phi^-1(p) of an estimate p, with its standard error."""

    value: float
    error: float
    converged: bool


def _student_limits(levels: Array, df: float) -> Array:
    """Return the t beyond which Student's distribution has the mass `levels`.

    SciPy's inverse fails far out. There the mass is ``(sqrt(df) / t)^df / (df B(df / 2, 1 / 2))``,
    to a relative error in t of ``df / t^2``.
    """
    log_ratio = -(np.log(levels) + math.log(df) + betaln(df / 2, 0.5)) / df
    with np.errstate(over="ignore"):
        ratio = np.exp(log_ratio)
    return np.where(ratio > 1e7, math.sqrt(df) * ratio, -stdtrit(df, levels))


class QuantileSearch:
    """Finds c with P(all X <= c) = q, or P(all |X| <= c) = q. Every variance must be positive."""

    def __init__(
        self, cov: Covariance, mean: Array, df: float | None, two_sided: bool, seed: int
    ) -> None:
        self._cov = cov
        self._mean = mean
        self._df = df
        self._two_sided = two_sided
        self._seed = seed
        # All pilots share one seed, so that their noise changes little from one limit to the next.
        self._pilot = cache(lambda limit: self._score(limit, _PILOT_RTOL, 0))

    def _score(self, limit: float, rtol: float, key: int, near_one: float = 0.9) -> _Score:
        """Estimate the score at `limit`, from a probability to `rtol` with the seed for `key`."""
        if self._two_sided:
            upper = np.full(self._cov.size, max(limit, 0.0))
            lower = -upper
        else:
            upper = np.full(self._cov.size, limit)
            lower = np.full(self._cov.size, -math.inf)
        settings: Any = {"df": self._df, "rtol": rtol, "seed": child_seed(self._seed, key)}
        settings["_log_near_one"] = math.log(near_one)
        p = solve_quietly(self._cov, lower, upper, self._mean, Auto(), **settings)
        score = float(np.clip(ndtri_exp(p.log_value), -40, 40))
        # By the delta method, the score's error is that of p over the normal density at the score.
        error = p.rel_error * math.exp(min(p.log_value + 0.5 * score**2 + LOG_ROOT_2PI, 700))
        return _Score(score, error, p.converged)

    def _bracket(self, q: float) -> tuple[float, float]:
        """Bound the quantile: below by single variables' quantiles, and above by Bonferroni."""
        std = np.sqrt(self._cov.diagonal())
        tail_mass = (1 - q) / 2 if self._two_sided else 1 - q
        # A small q keeps its digits if it is inverted itself, and the sign is changed afterwards.
        is_reflected = not self._two_sided and q <= 0.5
        levels = np.array([q if is_reflected else tail_mass, tail_mass / len(std)])
        low, high = -ndtri(levels) if self._df is None else _student_limits(levels, self._df)
        if not max(abs(low), abs(high)) < _LARGEST_LIMIT:
            raise ValueError(
                f"With df={self._df:g}, the quantile at q={q:g} is beyond "
                f"{_LARGEST_LIMIT:g} standard deviations. Give a larger df, or a q nearer to 0.5."
            )
        if self._two_sided:
            return (low * std).max(), (np.abs(self._mean) + high * std).max()
        if is_reflected:
            low = -low
        return (self._mean + low * std).max(), (self._mean + high * std).max()

    def _rough_root(self, target: float, low: float, high: float, is_exact: bool) -> float:
        """Find a limit whose pilot score is `target`, or within two standard errors of it."""
        # A bound may be attained, and then noise or rounding can put the root beyond it.
        if self._pilot(low).value >= target:
            return low
        if self._pilot(high).value <= target:
            return high

        def excess(limit: float) -> float:
            score = self._pilot(limit)
            gap = score.value - target
            return gap if is_exact or abs(gap) > 2 * score.error else 0.0

        return brentq(excess, low, high, xtol=1e-15 * (high - low), rtol=1e-13, maxiter=500)

    def _slope(self, limit: float, step: float) -> tuple[float, float]:
        """Return the score's slope by a central difference, and the slope's relative error."""
        for _ in range(3 * _MAX_STEPS):
            below = self._pilot(limit - step)
            above = self._pilot(limit + step)
            rise = above.value - below.value
            if 0.6 * _SLOPE_SPAN < rise < 1.7 * _SLOPE_SPAN:
                break
            step *= float(np.clip(_SLOPE_SPAN / max(rise, 1e-9), 0.1, 8))
        return rise / (2 * step), 0.02 + math.hypot(below.error, above.error) / rise

    def run(self, q: float, atol: float) -> Quantile:
        """Search until the quantile's standard error is at most `atol`."""
        target = float(ndtri(q))
        low, high = self._bracket(q)
        is_exact = self._pilot(low).error == self._pilot(high).error == 0
        limit = self._rough_root(target, low, high, is_exact)
        score = self._pilot(limit)
        if is_exact and score.error == 0:
            return Quantile(float(limit), 0.0)
        slope, slope_error = self._slope(limit, 0.15 * math.sqrt(self._cov.diagonal().max()))
        # An engine's tolerance turns to the complement at some p, which must not be near q.
        near_one = 0.7 if q > 0.85 else 0.9
        density = math.exp(-0.5 * target**2 - LOG_ROOT_2PI)
        wanted = 0.8 * atol * slope * density / (1 - q if q > near_one else q)
        rtol = _PILOT_RTOL
        for iteration in range(1, _MAX_STEPS):
            # Newton's step. Its error comes from the score's noise and from the slope's error.
            excess = score.value - target
            limit -= excess / slope
            error = math.hypot(score.error * (1 + slope_error), slope_error * excess) / slope
            if (error <= atol and iteration > 1) or not score.converged:
                break
            loosest = rtol if iteration == 1 else 0.7 * rtol
            rtol = max(min(wanted, loosest), rtol / _MAX_TIGHTENING)
            score = self._score(limit, rtol, iteration, near_one)
        return Quantile(float(limit), float(error), bool(error <= atol and score.converged))
