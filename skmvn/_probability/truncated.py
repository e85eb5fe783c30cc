"""Draws from a normal or Student-t distribution truncated to a box."""

import math
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_max_memory, check_memory
from skmvn._core.runtime import child_seed, draw_seed
from skmvn._core.typing import RandomState
from skmvn._probability.constraints import cut_law
from skmvn._probability.inputs import read_count, read_df, read_query
from skmvn._sampling.truncated.sampler import TruncatedSampler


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
    test of its mixing asks.

    Parameters
    ----------
    cov : array-like of shape (n, n), DataFrame or KernelCovariance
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
        The bytes that the dense matrices, and the draws, may take.

    Returns
    -------
    ndarray or DataFrame of shape (n_samples, n)
        One draw a row.

    Warns
    -----
    ConvergenceWarning
        If the Markov chain does not mix.

    Examples
    --------
    >>> from skmvn import sample_truncated
    >>> draws = sample_truncated([[1, 0.9], [0.9, 1]], 1000, lower=6, random_state=0)
    >>> draws.shape, bool(draws.min() >= 6)
    ((1000, 2), True)
    """
    count = read_count("n_samples", n_samples)
    degrees = read_df(df)
    seed = draw_seed(random_state)
    check_max_memory(max_memory)
    with single_threaded_blas():
        query = read_query(cov, lower, upper, mean, constraints)
        needed_bytes = 32.0 * count * max(query.cov.size, len(query.lower))
        check_memory(needed_bytes, max_memory, f"n_samples={count:,}", "Draw fewer at a time")
        law = cut_law(query, degrees, max_memory)
        if len(law.box):
            sampler = TruncatedSampler(law.cov, law.box, law.df, seed, max_memory)
            box_draws = sampler.draw(count, child_seed(seed, 0))
        else:
            box_draws = np.empty((0, count))
        draws = law.lift(box_draws, np.random.default_rng(child_seed(seed, 1))).T.copy()
    if constraints is None:
        # Undoing the standardisation can round a draw across its limit.
        np.clip(draws, query.lower, query.upper, out=draws)
    if as_frame:
        import pandas as pd

        return pd.DataFrame(draws, columns=query.labels)
    return draws
