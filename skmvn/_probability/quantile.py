"""The limit that all the variables keep with a given probability."""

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

#: The tolerance of the search, and the most by which each later step tightens it.
_PILOT_RTOL, _TIGHTENING = 0.02, 20
#: The slope comes from two points whose scores differ by about this: far more than their noise.
_SLOPE_SPAN = 0.3
_MOST_STEPS = 20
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
    """The normal score of a probability less that of q, which is nearly linear in the limit."""

    excess: float
    error: float
    converged: bool


def _student_limits(levels: Array, df: float) -> Array:
    """The t beyond which Student's law has the mass `levels`.

    SciPy's inverse fails far out. There the mass is ``(sqrt(df) / t)^df / (df B(df / 2, 1 / 2))``,
    to a relative error in t of ``df / t^2``.
    """
    log_ratio = -(np.log(levels) + math.log(df) + betaln(df / 2, 0.5)) / df
    with np.errstate(over="ignore"):
        ratio = np.exp(log_ratio)
    return np.where(ratio > 1e7, math.sqrt(df) * ratio, -stdtrit(df, levels))


class _Search:
    """For variables that all vary, and for limits above or on both sides."""

    def __init__(
        self, cov: Covariance, mean: Array, q: float, df: float | None, is_both: bool, seed: int
    ) -> None:
        self._cov, self._mean, self._q, self._df = cov, mean, q, df
        self._is_both, self._seed = is_both, seed
        self._pilot = cache(lambda limit: self._score(limit, _PILOT_RTOL, 0))

    def _score(self, limit: float, rtol: float, key: int) -> _Score:
        upper = np.full(self._cov.size, max(limit, 0.0) if self._is_both else limit)
        lower = -upper if self._is_both else upper - math.inf
        settings: Any = {"df": self._df, "rtol": rtol, "seed": child_seed(self._seed, key)}
        p = solve_quietly(self._cov, lower, upper, self._mean, Auto(), **settings)
        score = float(np.clip(ndtri_exp(p.log_value), -40, 40))
        error = p.rel_error * math.exp(min(p.log_value + 0.5 * score**2 + LOG_ROOT_2PI, 700))
        return _Score(score - ndtri(self._q), error, p.converged)

    def _bracket(self) -> tuple[float, float]:
        """From the likeliest variable to leave, and from Bonferroni's inequality."""
        deviation, share = np.sqrt(self._cov.diagonal()), (1 - self._q) / (1 + self._is_both)
        levels = np.array(
            [share if self._is_both or self._q > 0.5 else self._q, share / len(deviation)]
        )
        low, high = -ndtri(levels) if self._df is None else _student_limits(levels, self._df)
        if not max(abs(low), abs(high)) < _LARGEST_LIMIT:
            raise ValueError(
                f"With df={self._df:g}, the quantile at q={self._q:g} is beyond "
                f"{_LARGEST_LIMIT:g} standard deviations. Give a larger df, or a q nearer to 0.5."
            )
        if self._is_both:
            return (low * deviation).max(), (np.abs(self._mean) + high * deviation).max()
        low = low if self._q > 0.5 else -low
        return (self._mean + low * deviation).max(), (self._mean + high * deviation).max()

    def _rough_root(self, low: float, high: float, is_exact: bool) -> float:
        """A bound may be attained, and then noise or rounding can put the root beyond it."""
        if self._pilot(low).excess >= 0 or self._pilot(high).excess <= 0:
            return low if self._pilot(low).excess >= 0 else high

        def excess(limit: float) -> float:
            found = self._pilot(limit)
            return found.excess if is_exact or abs(found.excess) > 2 * found.error else 0.0

        return brentq(excess, low, high, xtol=1e-15 * (high - low), rtol=1e-13, maxiter=500)

    def _slope(self, limit: float, step: float) -> tuple[float, float]:
        """Of the score, with its relative error."""
        for _ in range(3 * _MOST_STEPS):
            below, above = self._pilot(limit - step), self._pilot(limit + step)
            rise = above.excess - below.excess
            if 0.6 * _SLOPE_SPAN < rise < 1.7 * _SLOPE_SPAN:
                break
            step *= float(np.clip(_SLOPE_SPAN / max(rise, 1e-9), 0.1, 8))
        return rise / (2 * step), 0.02 + math.hypot(below.error, above.error) / rise

    def run(self, atol: float) -> Quantile:
        low, high = self._bracket()
        is_exact = self._pilot(low).error == self._pilot(high).error == 0
        limit = self._rough_root(low, high, is_exact)
        if (found := self._pilot(limit)).error == 0 and is_exact:
            return Quantile(float(limit), 0.0)
        slope, doubt = self._slope(limit, 0.15 * math.sqrt(self._cov.diagonal().max()))
        rtol, error = _PILOT_RTOL, math.inf
        for key in range(1, _MOST_STEPS):
            # Newton's step, whose own error is the slope's share of it.
            limit -= found.excess / slope
            error = math.hypot(found.error * (1 + doubt), doubt * found.excess) / slope
            if (error <= atol and key > 1) or not found.converged:
                break
            wanted = _rtol_for(0.8 * atol * slope, self._q)
            rtol = max(min(wanted, rtol if key == 1 else 0.7 * rtol), rtol / _TIGHTENING)
            found = self._score(limit, rtol, key)
        return Quantile(float(limit), float(error), bool(error <= atol and found.converged))


def _rtol_for(score_error: float, q: float) -> float:
    density = math.exp(-0.5 * ndtri(q) ** 2 - LOG_ROOT_2PI)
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
    cov : array-like of shape (n, n), DataFrame or KernelCovariance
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
    degrees, seed, (source, labels) = read_df(df), draw_seed(random_state), read_covariance(cov)
    sign, is_both = -1.0 if tail == "upper" else 1.0, tail == "both"
    mean = sign * read_vectors(source.size, labels, mean=mean)[0]
    varies = source.diagonal() > 0
    floor = float((np.abs(mean) if is_both else mean)[~varies].max(initial=-math.inf))
    found = Quantile(floor, 0.0)
    if varies.any():
        own = source.take(np.flatnonzero(varies)) if not varies.all() else source
        found = _Search(own, mean[varies], float(q), degrees, is_both, seed).run(atol)
    if not found.converged:
        message = f"The quantile reached error={found.error:.2g}, against atol={atol:g}."
        warn(f"{message} Raise atol.", ConvergenceWarning)
    return Quantile(sign * max(found.value, floor), found.error, found.converged)
