"""The standardised box probability that an engine is asked to compute."""

import math
from dataclasses import dataclass, replace

from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.integrands.sweep import Surrogates

LOG_NEAR_ONE = math.log(0.9)


@dataclass(frozen=True)
class Problem:
    """A validated and standardised probability, as an engine receives it.

    The vector has mean 0 and unit variances, there are at least three variables, and each
    has a finite limit and an interval of positive width.

    Attributes
    ----------
    cov : object
        The correlation matrix, never formed unless asked. ``cov.toarray()`` forms it,
        ``cov.block(rows, columns)`` gives the entries at two integer arrays, and ``cov.sites``
        holds coordinates or None.
    df : float or None
        The degrees of freedom, or None for a normal vector.
    rtol : float or None
        The relative error wanted, or None to spend exactly `max_samples`.
    max_samples : int or None
        The budget, or None for the engine's default.
    seed : int
        The source of all randomness.
    n_jobs : int or None
        The number of workers, as joblib reads it.
    verbose : bool
        Whether to show progress.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> from skmvn.engines import Dense
    >>> class Telling(Dense):
    ...     def check(self, problem):
    ...         print(problem.size, problem.upper)
    >>> p = mvn_probability(4 * np.eye(3), upper=[2, 4, 6], engine=Telling())
    3 [1. 2. 3.]
    """

    cov: Covariance
    _box: Box
    df: float | None = None
    rtol: float | None = 0.005
    max_samples: int | None = None
    seed: int = 0
    n_jobs: int | None = None
    verbose: bool = False
    #: The covariance and the surrogates of a guide, if the caller has already run EP.
    _guide: tuple[Covariance, Surrogates] | None = None
    #: Above this log p, ``rtol`` applies to the complement 1 - p.
    _log_near_one: float = LOG_NEAR_ONE

    @property
    def lower(self) -> Array:
        """The lower limits."""
        return self._box.lower

    @property
    def upper(self) -> Array:
        """The upper limits."""
        return self._box.upper

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self._box)


def restrict(problem: Problem, index: Array) -> Problem:
    """Return the problem on the variables `index`, in that order, without its guide."""
    return replace(problem, cov=problem.cov.take(index), _box=problem._box.take(index), _guide=None)
