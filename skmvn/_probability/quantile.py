"""The equicoordinate quantile: the one limit that all the variables keep with probability q.

The search is for the root of Phi^-1(p(limit)) - Phi^-1(q), which is nearly linear in the limit.
Brent's method finds a rough root from cheap pilot estimates of p. Newton's steps with a fixed slope
then refine it, from ever more accurate estimates.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, ndtri, ndtri_exp, stdtrit
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.checks import check_between, check_choice
from skmvn._core.number import ActsAsFloat
from skmvn._core.runtime import child_seed, draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._linalg.sources import Covariance
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._probability.inputs import read_covariance, read_df, read_vectors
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


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(ActsAsFloat):
    """A quantile with its error. It acts as its float.

    Attributes
    ----------
    value : float
        The estimate.
    error : float
        One standard error, in the units of `value`. It is 0 where the probabilities are exact.
    converged : bool
        Whether `error` is at most ``atol``.

    Examples
    --------
    >>> from skmvn import equicoordinate_quantile
    >>> equicoordinate_quantile([[1, 0.5], [0.5, 1]], 0.95)
    Quantile(1.91633, error=0)
    """

    value: float
    error: float
    converged: bool = True

    def __repr__(self) -> str:
        failed = "" if self.converged else ", converged=False"
        return f"Quantile({self.value:.6g}, error={self.error:.2g}{failed})"


class _Score(NamedTuple):
    """The normal score Phi^-1(p) - Phi^-1(q) of an estimate p, with its standard error."""

    excess: float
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


class _QuantileSearch:
    """Finds c with P(all X <= c) = q, or P(all |X| <= c) = q. Every variance must be positive."""

    def __init__(
        self, cov: Covariance, mean: Array, q: float, df: float | None, two_sided: bool, seed: int
    ) -> None:
        self._cov = cov
        self._mean = mean
        self._q = q
        self._df = df
        self._two_sided = two_sided
        self._seed = seed
        # All pilots share one seed, so that their noise changes little from one limit to the next.
        self._pilot = cache(lambda limit: self._score(limit, _PILOT_RTOL, 0))

    def _score(self, limit: float, rtol: float, key: int) -> _Score:
        """Estimate the score at `limit`, from a probability to `rtol` with the seed for `key`."""
        if self._two_sided:
            upper = np.full(self._cov.size, max(limit, 0.0))
            lower = -upper
        else:
            upper = np.full(self._cov.size, limit)
            lower = np.full(self._cov.size, -math.inf)
        settings: Any = {"df": self._df, "rtol": rtol, "seed": child_seed(self._seed, key)}
        p = solve_quietly(self._cov, lower, upper, self._mean, Auto(), **settings)
        score = float(np.clip(ndtri_exp(p.log_value), -40, 40))
        # By the delta method, the score's error is that of p over the normal density at the score.
        error = p.rel_error * math.exp(min(p.log_value + 0.5 * score**2 + LOG_ROOT_2PI, 700))
        return _Score(score - ndtri(self._q), error, p.converged)

    def _bracket(self) -> tuple[float, float]:
        """Bound the quantile: below by single variables' quantiles, and above by Bonferroni."""
        std = np.sqrt(self._cov.diagonal())
        tail_mass = (1 - self._q) / 2 if self._two_sided else 1 - self._q
        # A small q keeps its digits if it is inverted itself, and the sign is changed afterwards.
        is_reflected = not self._two_sided and self._q <= 0.5
        levels = np.array([self._q if is_reflected else tail_mass, tail_mass / len(std)])
        low, high = -ndtri(levels) if self._df is None else _student_limits(levels, self._df)
        if not max(abs(low), abs(high)) < _LARGEST_LIMIT:
            raise ValueError(
                f"With df={self._df:g}, the quantile at q={self._q:g} is beyond "
                f"{_LARGEST_LIMIT:g} standard deviations. Give a larger df, or a q nearer to 0.5."
            )
        if self._two_sided:
            return (low * std).max(), (np.abs(self._mean) + high * std).max()
        if is_reflected:
            low = -low
        return (self._mean + low * std).max(), (self._mean + high * std).max()

    def _rough_root(self, low: float, high: float, is_exact: bool) -> float:
        """Find a limit whose pilot score is 0, or within two standard errors of it."""
        # A bound may be attained, and then noise or rounding can put the root beyond it.
        if self._pilot(low).excess >= 0:
            return low
        if self._pilot(high).excess <= 0:
            return high

        def excess(limit: float) -> float:
            score = self._pilot(limit)
            return score.excess if is_exact or abs(score.excess) > 2 * score.error else 0.0

        return brentq(excess, low, high, xtol=1e-15 * (high - low), rtol=1e-13, maxiter=500)

    def _slope(self, limit: float, step: float) -> tuple[float, float]:
        """Return the score's slope by a central difference, and the slope's relative error."""
        for _ in range(3 * _MAX_STEPS):
            below = self._pilot(limit - step)
            above = self._pilot(limit + step)
            rise = above.excess - below.excess
            if 0.6 * _SLOPE_SPAN < rise < 1.7 * _SLOPE_SPAN:
                break
            step *= float(np.clip(_SLOPE_SPAN / max(rise, 1e-9), 0.1, 8))
        return rise / (2 * step), 0.02 + math.hypot(below.error, above.error) / rise

    def run(self, atol: float) -> Quantile:
        """Search until the quantile's standard error is at most `atol`."""
        low, high = self._bracket()
        is_exact = self._pilot(low).error == self._pilot(high).error == 0
        limit = self._rough_root(low, high, is_exact)
        score = self._pilot(limit)
        if is_exact and score.error == 0:
            return Quantile(float(limit), 0.0)
        slope, slope_error = self._slope(limit, 0.15 * math.sqrt(self._cov.diagonal().max()))
        rtol = _PILOT_RTOL
        error = math.inf
        for iteration in range(1, _MAX_STEPS):
            # Newton's step. Its error comes from the score's noise and from the slope's error.
            limit -= score.excess / slope
            error = math.hypot(score.error * (1 + slope_error), slope_error * score.excess) / slope
            if (error <= atol and iteration > 1) or not score.converged:
                break
            wanted = _rtol_for(0.8 * atol * slope, self._q)
            loosest = rtol if iteration == 1 else 0.7 * rtol
            rtol = max(min(wanted, loosest), rtol / _MAX_TIGHTENING)
            score = self._score(limit, rtol, iteration)
        return Quantile(float(limit), float(error), bool(error <= atol and score.converged))


def _rtol_for(score_error: float, q: float) -> float:
    """Return the tolerance on a probability near q that gives its score this standard error."""
    density = math.exp(-0.5 * ndtri(q) ** 2 - LOG_ROOT_2PI)
    # Above 0.9, the tolerance is relative to the complement.
    return score_error * density / (q if q < 0.905 else 1 - q)


def equicoordinate_quantile(
    cov: Any,
    q: float,
    *,
    tail: str = "lower",
    df: float | None = None,
    mean: Any = 0.0,
    atol: float = 1e-3,
    random_state: RandomState = None,
) -> Quantile:
    """Find the one limit that all the variables keep with probability q.

    With a correlation matrix, this is the critical value of a multiple test such as Dunnett's.

    Parameters
    ----------
    cov : array-like of shape (n, n), DataFrame, KernelCovariance or SparsePrecision
        The covariance, or with `df` the shape matrix. It may be singular.
    q : float
        The probability, between 0 and 1.
    tail : {"lower", "upper", "both"}, default="lower"
        The event for the limit c: all X <= c, all X >= c, or all ``|X|`` <= c.
    df : float, optional
        The degrees of freedom of a Student-t law.
    mean : float or array-like of shape (n,), default=0.0
        The mean, or with `df` the location.
    atol : float, default=0.001
        The standard error wanted, in the units of X.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    Quantile
        The limit, with its error.

    Warns
    -----
    ConvergenceWarning
        If `atol` was not met.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import equicoordinate_quantile
    >>> cov = 0.5 + 0.5 * np.eye(3)
    >>> round(equicoordinate_quantile(cov, 0.95, tail="both", df=20, random_state=0), 2)
    2.54
    """
    check_between("q", q, 0, 1)
    check_choice("tail", tail, ("lower", "upper", "both"))
    check_between("atol", atol, 0)
    degrees = read_df(df)
    seed = draw_seed(random_state)
    source, labels = read_covariance(cov)
    two_sided = tail == "both"
    # All X >= c is the same event as all -X <= -c.
    sign = -1.0 if tail == "upper" else 1.0
    mean = sign * read_vectors(source.size, labels, mean=mean)[0]
    varies = source.diagonal() > 0
    # The limit can be no lower than any constant variable.
    constants = np.abs(mean[~varies]) if two_sided else mean[~varies]
    floor = float(constants.max(initial=-math.inf))
    result = Quantile(floor, 0.0)
    if varies.any():
        varying = source if varies.all() else source.take(np.flatnonzero(varies))
        search = _QuantileSearch(varying, mean[varies], float(q), degrees, two_sided, seed)
        result = search.run(atol)
    if not result.converged:
        message = f"The quantile reached error={result.error:.2g}, against atol={atol:g}."
        warn(f"{message} Raise atol.", ConvergenceWarning)
    return Quantile(sign * max(result.value, floor), result.error, result.converged)
