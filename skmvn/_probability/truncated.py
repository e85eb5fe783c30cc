"""Draws from a normal or Student-t distribution truncated to a box."""

import math
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_max_memory, check_memory
from skmvn._core.runtime import child_seed, draw_seed
from skmvn._core.typing import RandomState
from skmvn._probability.constraints import cut_law
from skmvn._probability.inputs import count_variables, read_count, read_df, read_query
from skmvn._sampling.problem import Problem
from skmvn._sampling.truncated.choice import sampler_for


class TruncatedDistribution:
    """A normal or Student-t distribution cut to a box, set up once for many calls of `sample`.

    The factor, the proposal and any burn-in are made here. The object can be pickled, and used
    from several threads.

    Parameters
    ----------
    cov, lower, upper, mean, df, constraints, max_memory
        As in :func:`sample_truncated`.
    random_state : int, Generator or RandomState, optional
        The seed of the pilot runs that choose the method. The draws have a seed of their own.

    Attributes
    ----------
    method : {"accept-reject", "metropolis", "hamiltonian", "filter"}
        How the draws are made; see :func:`sample_truncated`.

    Examples
    --------
    >>> from skmvn import TruncatedDistribution
    >>> positive = TruncatedDistribution([[1, 0.9], [0.9, 1]], lower=0, random_state=0)
    >>> positive.method, positive.sample(500, random_state=1).shape
    ('accept-reject', (500, 2))
    """

    def __init__(
        self,
        cov: Any,
        *,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        mean: Any = 0.0,
        df: float | None = None,
        constraints: Any = None,
        random_state: RandomState = None,
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        degrees = read_df(df)
        seed = draw_seed(random_state)
        check_max_memory(max_memory)
        self._max_memory = max_memory
        with single_threaded_blas():
            self._query = read_query(cov, lower, upper, mean, constraints)
            self._law = law = cut_law(self._query, degrees, max_memory)
            problem = Problem(law.cov, law.box, law.df, seed=seed)
            self._sampler = sampler_for(problem, max_memory) if len(law.box) else None
        self.method = "accept-reject" if self._sampler is None else self._sampler.method

    def __repr__(self) -> str:
        return f"TruncatedDistribution({self._query.cov.size} variables, method={self.method!r})"

    def sample(
        self, n_samples: int, *, as_frame: bool = False, random_state: RandomState = None
    ) -> Any:
        """Draw from the distribution.

        Parameters
        ----------
        n_samples, as_frame, random_state
            As in :func:`sample_truncated`.

        Returns
        -------
        ndarray or DataFrame of shape (n_samples, n)
            One draw a row.
        """
        query = self._query
        count = _read_n_samples(n_samples, max(query.cov.size, len(query.lower)), self._max_memory)
        seed = draw_seed(random_state)
        with single_threaded_blas():
            if self._sampler is None:
                box_draws = np.empty((0, count))
            else:
                box_draws = self._sampler.draw(count, child_seed(seed, 0))
            draws = self._law.lift(box_draws, np.random.default_rng(child_seed(seed, 1))).T.copy()
        if query.constraints is None:
            # Undoing the standardisation can round a draw across its limit.
            np.clip(draws, query.lower, query.upper, out=draws)
        if as_frame:
            import pandas as pd

            return pd.DataFrame(draws, columns=query.labels)
        return draws


def _read_n_samples(n_samples: Any, size: int, max_memory: float) -> int:
    count = read_count("n_samples", n_samples)
    check_memory(32.0 * count * size, max_memory, f"n_samples={count:,}", "Draw fewer at a time")
    return count


def sample_truncated(
    cov: Any,
    n_samples: int,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    df: float | None = None,
    constraints: Any = None,
    as_frame: bool = False,
    random_state: RandomState = None,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> Any:
    """Draw from a normal or Student-t law cut to a box.

    The draws are exact and independent when accept-reject on the minimax-tilted proposal accepts
    at least 1% (Botev 2017). Otherwise they come from a Markov chain that runs for as long as a
    test of its mixing asks, or with a sparse precision from a particle filter of 256 particles for
    each draw. Above 1,500 variables, a covariance is replaced by one with a sparse precision, if
    that changes the log probability of the box by at most 0.1.

    Parameters
    ----------
    cov : array-like of shape (n, n), DataFrame, KernelCovariance or SparsePrecision
        The covariance, or with `df` the shape matrix. It may be singular.
    n_samples : int
        The number of draws.
    lower, upper : float or array-like of shape (n,), default=-inf and inf
        The limits. Where the two are equal, the law is conditioned on that value.
    mean : float or array-like of shape (n,), default=0.0
        The mean, or with `df` the location, before the cut.
    df : float, optional
        The degrees of freedom of a Student-t law.
    constraints : array-like of shape (k, n), optional
        A matrix A, tall or wide. The limits then have length k, and apply to ``A @ x``. The draws
        are of x.
    as_frame : bool, default=False
        Give a DataFrame, with the labels of `cov` as its columns.
    random_state : int, Generator or RandomState, optional
        The seed.
    max_memory : float, default=8 GiB
        The bytes that the factors, and the draws, may take.

    Returns
    -------
    ndarray or DataFrame of shape (n_samples, n)
        One draw a row.

    Warns
    -----
    ConvergenceWarning
        If the Markov chain does not mix, or only a coarser approximation fits in memory.

    See Also
    --------
    TruncatedDistribution : Keeps the set-up for further draws.

    Examples
    --------
    >>> from skmvn import sample_truncated
    >>> draws = sample_truncated([[1, 0.9], [0.9, 1]], 1000, lower=6, random_state=0)
    >>> draws.shape, bool(draws.min() >= 6)
    ((1000, 2), True)
    """
    check_max_memory(max_memory)
    _read_n_samples(n_samples, count_variables(cov), max_memory)
    distribution = TruncatedDistribution(
        cov,
        lower=lower,
        upper=upper,
        mean=mean,
        df=df,
        constraints=constraints,
        random_state=random_state,
        max_memory=max_memory,
    )
    return distribution.sample(n_samples, as_frame=as_frame, random_state=random_state)
