"""A smooth log probability with its derivatives, for likelihoods."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.checks import check_n_jobs
from skmvn._core.interrupts import interruptible, run_in_background
from skmvn._core.parallel import thread_count, thread_map
from skmvn._core.runtime import draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._probability.boxes import Boxes, name_boxes, read_boxes
from skmvn._probability.inputs import read_count
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.small.batch import regular_factors
from skmvn._sampling.small.gradient import gradients

#: A task's samples times their variables. This many take some tens of milliseconds.
_TASK_WORK = 1e6


@dataclass(frozen=True, eq=False)
class ProbabilityGradient:
    """A log probability and its derivatives. For a batch, each field has leading axes of boxes.

    Attributes
    ----------
    log_value : float
        The estimate of log p. For an empty box it is -inf, and the derivatives are NaN.
    lower, upper, mean : ndarray of shape (n,)
        The derivatives of `log_value`. By an infinite limit it is 0.
    cov : ndarray of shape (n, n)
        Symmetric, so that a change ``d_cov`` moves `log_value` by ``(cov * d_cov).sum()``.
    rel_error : float
        One standard error of `log_value`.
    converged : bool
        False if the weights collapsed, so that the error may be larger still.

    Examples
    --------
    >>> from skmvn import log_probability_gradient
    >>> log_probability_gradient([[1.0]], upper=0).mean.round(4)
    array([-0.7979])
    """

    log_value: Any
    lower: Array
    upper: Array
    mean: Array
    cov: Array
    rel_error: Any
    converged: Any


def _cholesky_factors(boxes: Boxes, part: slice) -> Array:
    factors, is_regular = regular_factors(boxes.matrices(part), math.inf)
    if not is_regular.all():
        name = f"cov[{part.start + np.argmin(is_regular)}]" if len(boxes.covs) > 1 else "cov"
        raise ValueError(
            f"{name} is singular, and log p has no derivative by it there. Keep it positive "
            "definite, as by optimising its Cholesky factor."
        )
    return factors


@interruptible()
def _integrate(boxes: Boxes, n_samples: int, seed: int, n_jobs: int | None) -> list[Array]:
    """Run the compiled sampler and its reverse pass over all the boxes.

    Returns (log p, its error, whether the weights collapsed) with shape (n_boxes, 3), the
    derivatives by the lower and upper limits (n_boxes, 2, n), and those by cov (n_boxes, n, n).
    """
    generators = Points("lattice", boxes.size + 1, seed).generators
    points = (generators, n_samples, seed)
    parts = boxes.parts(_TASK_WORK / (n_samples * boxes.size))
    shapes = [(3,), (2, boxes.size), (boxes.size, boxes.size)]
    results = [np.empty((len(boxes), *shape)) for shape in shapes]
    n_threads = thread_count(n_jobs)
    stop = np.zeros(1, dtype=bool)

    def task(part: slice) -> tuple[Array, Array, Array]:
        factors = _cholesky_factors(boxes, part)
        return gradients(boxes.matrices(part), factors, boxes.limits(part), points, stop)

    def fill() -> None:
        for part, pieces in zip(parts, thread_map(task, parts, n_threads), strict=True):
            if stop[0]:
                return
            for whole, piece in zip(results, pieces, strict=True):
                whole[part] = piece

    # A task has at least one box. If that alone is slow, this thread stays free to receive Ctrl-C.
    if (n_samples + boxes.size**2) * boxes.size > _TASK_WORK:
        run_in_background(fill, stop)
    else:
        fill()
    return results


def log_probability_gradient(
    cov: Any,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    n_samples: int = 1024,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> ProbabilityGradient:
    """Compute the log probability of one box or many under a normal law, with its gradient.

    The points are fixed and the variables keep their order, so the estimate is a smooth function
    of every input, and the derivatives are exactly its own. An optimiser can therefore converge on
    it. All the boxes share the points, so their errors do not cancel in a sum: to check a fit,
    repeat it with more samples.

    Parameters
    ----------
    cov : array-like of shape (n, n) or (..., n, n)
        One covariance, or one for each box. It must be positive definite.
    lower, upper : float or array-like that broadcasts to (..., n), default=-inf and inf
        The limits, a row a box.
    mean : float or array-like that broadcasts to (..., n), default=0.0
        The mean.
    n_samples : int, default=1024
        The samples for each box, rounded up to a multiple of 16. Powers of 2 are best.
    random_state : int, Generator or RandomState, default=0
        The seed of the points. Keep it one integer throughout a fit.
    n_jobs : int, optional
        The number of threads.

    Returns
    -------
    ProbabilityGradient
        With the leading axes of boxes that the arguments have, and the variables in the order of
        `cov`.

    Warns
    -----
    ConvergenceWarning
        Once, if the weights of any box collapsed.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import log_probability_gradient
    >>> g = log_probability_gradient(0.5 + 0.5 * np.eye(3), upper=0)
    >>> round(float(np.exp(g.log_value)), 3), g.upper.round(1)
    (0.25, array([0.5, 0.5, 0.5]))
    """
    requested = read_count("n_samples", n_samples)
    count = (int(requested) + REPLICATES - 1) // REPLICATES * REPLICATES
    check_n_jobs(n_jobs)
    boxes = read_boxes(cov, lower, upper, mean)
    seed = draw_seed(random_state)
    table, by_limits, by_cov = _integrate(boxes, count, seed, n_jobs)
    log_value, error, is_collapsed = table.T.copy().reshape(3, *(boxes.shape or (1,)))
    if is_collapsed.any():
        warn(
            f"Few samples carry the weight in {name_boxes(is_collapsed > 0)}, so log_value may be "
            "off by more than rel_error. Raise n_samples, or put the tightest limits first.",
            ConvergenceWarning,
        )
    # Raising the mean is the same as lowering both limits.
    by_mean = -by_limits.sum(axis=1)
    derivatives = (by_limits[:, 0], by_limits[:, 1], by_mean, by_cov)
    lower, upper, mean, cov = (d.reshape(boxes.shape + d.shape[1:]) for d in derivatives)
    if not boxes.shape:
        return ProbabilityGradient(
            log_value.item(), lower, upper, mean, cov, error.item(), not is_collapsed.item()
        )
    return ProbabilityGradient(log_value, lower, upper, mean, cov, error, is_collapsed == 0)
