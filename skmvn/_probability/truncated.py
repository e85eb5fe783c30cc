"""The public truncated sampler."""

import math
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_count, check_max_memory, check_memory
from skmvn._core.runtime import child_seed, draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._normal.box import Box
from skmvn._probability.inputs import read_covariance, read_df, read_limits
from skmvn._sampling.truncated.sampler import TruncatedSampler


def sample_truncated(
    cov: Any,
    n_samples: int,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    df: float | None = None,
    random_state: RandomState = None,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> Array:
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
        The limits.
    mean : float or array-like of shape (n,), default=0.0
        The mean, or with `df` the location, before the cut.
    df : float, optional
        The degrees of freedom of a Student-t law.
    random_state : int, Generator or RandomState, optional
        The seed.
    max_memory : float, default=8 GiB
        The bytes that the dense matrices, and the draws, may take.

    Returns
    -------
    ndarray of shape (n_samples, n)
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
    check_count("n_samples", n_samples)
    check_max_memory(max_memory)
    degrees, seed = None if df is None else read_df(df), draw_seed(random_state)
    with single_threaded_blas():
        source, labels = read_covariance(cov)
        lower, upper, mean = read_limits(source.size, labels, lower, upper, mean)
        needed = 24.0 * n_samples * source.size
        check_memory(needed, max_memory, f"n_samples={n_samples:,}", "Draw fewer at a time")
        deviation = np.sqrt(source.diagonal())
        is_empty = np.where(deviation > 0, lower == upper, (mean < lower) | (mean > upper))
        if is_empty.any():
            i = int(np.argmax(is_empty))
            raise ValueError(
                f"lower={lower[i]:g} and upper={upper[i]:g} leave the variable at index {i} no "
                "probability; widen them."
            )
        out, free = np.tile(mean, (n_samples, 1)), np.flatnonzero(deviation > 0)
        if len(free):
            inverse = 1 / deviation[free]
            box = Box.between(lower[free], upper[free]).shifted(mean[free]).scaled(inverse)
            correlation = source.take(free).rescaled(inverse)
            sampler = TruncatedSampler(correlation, box, degrees, seed, max_memory)
            out[:, free] += sampler.draw(n_samples, child_seed(seed, 0)).T * deviation[free]
    # Undoing the standardisation can round a draw across its limit.
    return np.clip(out, lower, upper, out=out)
