"""The public call."""

import math
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_choice, check_n_jobs
from skmvn._core.runtime import draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._linalg.kernels import KernelCovariance, KernelFamily
from skmvn._linalg.sparse.precision import SparsePrecision
from skmvn._probability.boxes import Boxes, name_boxes, read_boxes
from skmvn._probability.gradient.kernel import sparse_kernel
from skmvn._probability.gradient.method import Derivatives, Method
from skmvn._probability.gradient.propagated import Propagated
from skmvn._probability.gradient.result import (
    ProbabilityGradient,
    as_matrices,
    by_theta,
    on_entries_of,
)
from skmvn._probability.gradient.sampled import Sampled
from skmvn._probability.gradient.student import over_scale
from skmvn._probability.inputs import read_count, read_df

_DEFAULT_SAMPLES = 1024
#: Up to this many variables, the sampled gradient is about as accurate as EP's, and faster.
_LARGEST_SAMPLED = 64
_FAILURES = {
    "sampled": (
        "Few samples carry the weight in {}, so log_value may be off by more than rel_error. Raise "
        "n_samples, or put the tightest limits first, or use method='ep'."
    ),
    "ep": (
        "Expectation propagation did not converge in {}, so the derivatives may not be those of "
        "log_value. If cov is nearly singular, add a little to its diagonal."
    ),
}
#: The most by which half the neighbours may change log p.
_MOST_CHANGE = 2.0
_TOO_COARSE = (
    "The kernel's sparse approximation is too coarse for {}, so log_value may be off by 1 or more. "
    "Pass cov.toarray(), which is slower."
)


def _choose_method(method: str, n_samples: int | None, size: int) -> str:
    if method == "ep" and n_samples is not None:
        raise ValueError(f"method='ep' takes no samples; leave out n_samples={n_samples}.")
    if method != "auto":
        return method
    return "sampled" if size <= _LARGEST_SAMPLED or n_samples is not None else "ep"


def _per_box(values: Array, boxes: Boxes) -> Any:
    """Restore the axes of boxes. A single box's number becomes a Python scalar."""
    values = values.reshape(boxes.shape + values.shape[1:])
    return values if values.ndim else values.item()


def _evaluate(solver: Method, boxes: Boxes, df: float | None) -> tuple[Derivatives, Array | None]:
    """Return the results, and any derivatives by `df`."""
    if df is None:
        return solver.at(np.ones(len(boxes))), None
    return over_scale(solver, boxes.limits(slice(None))[:, :2], df)


def _warn_of(has_failed: Array, boxes: Boxes, message: str) -> Array:
    if has_failed.any():
        warn(message.format(name_boxes(has_failed.reshape(boxes.shape or 1))), ConvergenceWarning)
    return has_failed


def _matrix_fields(
    cov: Any, family: KernelFamily | None, boxes: Boxes, solver: Method, found: Derivatives
) -> dict[str, Any]:
    """The fields of the result that concern the covariance, in whichever form it was given."""
    if isinstance(cov, SparsePrecision):
        matrices = on_entries_of(cov.Q, solver.pattern, solver.by_precision(found.by_matrix))
        return {"cov": None, "precision": _per_box(matrices, boxes)}
    panels = solver.by_covariance(found.by_matrix)
    fields: dict[str, Any] = {"cov": partial(as_matrices, solver.pattern, panels, boxes.shape)}
    if family is not None:
        fields["theta"] = _per_box(by_theta(family, solver.pattern, panels), boxes)
        fields["theta_names"] = family.names
    return fields


def _family_of(cov: Any) -> KernelFamily | None:
    return cov._family() if isinstance(cov, KernelCovariance) else None


def _result(
    method: str,
    solver: Method,
    cov: Any,
    family: KernelFamily | None,
    boxes: Boxes,
    df: float | None,
) -> ProbabilityGradient:
    """Run the solver, and warn if it fails."""
    found, by_df = _evaluate(solver, boxes, df)
    has_failed = _warn_of(found.failed > 0, boxes, _FAILURES[method])
    has_failed |= _warn_of(solver.model_changes() > _MOST_CHANGE, boxes, _TOO_COARSE)
    return ProbabilityGradient(
        log_value=_per_box(found.log_value, boxes),
        lower=_per_box(found.by_limits[:, 0], boxes),
        upper=_per_box(found.by_limits[:, 1], boxes),
        # Raising the mean is the same as lowering both limits.
        mean=_per_box(-found.by_limits.sum(axis=1), boxes),
        rel_error=_per_box(found.rel_error, boxes),
        converged=_per_box(~has_failed, boxes),
        method=method,
        df=None if by_df is None else _per_box(by_df, boxes),
        **_matrix_fields(cov, family, boxes, solver, found),
    )


def _by_propagation(
    cov: Any, boxes: Boxes, df: float | None, n_jobs: int | None
) -> ProbabilityGradient:
    family = _family_of(cov)
    kernel = None if family is None else sparse_kernel(family)
    solver = Propagated(boxes, kernel, n_jobs)
    result = _result("ep", solver, cov, family if kernel is None else kernel.family, boxes, df)
    if kernel is None or not kernel.has_noise:
        return result
    # No sparse matrix is the derivative both by the signal's variances and by the noise's.
    return replace(result, cov=partial(_by_whole_matrix, deepcopy(boxes), df, n_jobs))


def _by_whole_matrix(boxes: Boxes, df: float | None, n_jobs: int | None) -> Array:
    """The derivative by the covariance, with no sparse approximation."""
    with single_threaded_blas():
        return _result("ep", Propagated(boxes, None, n_jobs), None, None, boxes, df).cov


def log_probability_gradient(
    cov: Any,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    df: float | None = None,
    method: str = "auto",
    n_samples: int | None = None,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> ProbabilityGradient:
    """Compute the log probability of one box or many, with its gradient.

    The estimate is a smooth function of every input, and the derivatives are its own, so an
    optimiser can converge on it. Only a sparse approximation of a kernel can make it jump, by about
    its own error, where the log of a parameter passes halfway between two whole numbers.

    Parameters
    ----------
    cov : array-like of shape (n, n) or (..., n, n), KernelCovariance or SparsePrecision
        One covariance, or one for each box. It must be positive definite.
    lower, upper : float or array-like that broadcasts to (..., n), default=-inf and inf
        The limits, a row a box.
    mean : float or array-like that broadcasts to (..., n), default=0.0
        The mean, or with `df` the location.
    df : float, optional
        The degrees of freedom of a Student-t law. It costs about 30 normal evaluations.
    method : {"auto", "sampled", "ep"}, default="auto"
        ``"sampled"`` uses fixed points, and other ones for each box, so that the errors cancel in
        a sum. ``"ep"`` is expectation propagation with a correction for skewness: it takes any
        size, is deterministic, and has no error estimate. It replaces a kernel by a sparse
        approximation above 500 sites, or above 3,000 if it does not decay with distance. For a
        Markov chain that takes linear time and memory.
        ``"auto"`` samples up to 64 variables, or if `n_samples` is given.
    n_samples : int, optional
        The samples for each box, by default 1,024. It is rounded up to a multiple of 16, and
        powers of 2 are best.
    random_state : int, Generator or RandomState, default=0
        The seed of the points. Keep it one integer, and the boxes in one order, throughout a fit.
    n_jobs : int, optional
        The number of threads, which share the boxes.

    Returns
    -------
    ProbabilityGradient
        With the leading axes of boxes that the arguments have, and the variables in the order of
        `cov`.

    Warns
    -----
    ConvergenceWarning
        If the method failed on any box, or a kernel's approximation is too coarse.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import log_probability_gradient
    >>> g = log_probability_gradient(0.5 + 0.5 * np.eye(3), upper=0)
    >>> round(float(np.exp(g.log_value)), 3), g.upper.round(1)
    (0.25, array([0.5, 0.5, 0.5]))
    """
    check_choice("method", method, ("auto", "sampled", "ep"))
    count = read_count("n_samples", n_samples, optional=True)
    degrees = read_df(df)
    check_n_jobs(n_jobs)
    seed = draw_seed(random_state)
    boxes = read_boxes(cov, lower, upper, mean)
    method = _choose_method(method, count, boxes.size)
    if method == "ep" and len(boxes):
        with single_threaded_blas():
            return _by_propagation(cov, boxes, degrees, n_jobs)
    # The compiled sampler uses no BLAS, and limiting its threads would outlast a small call.
    solver = Sampled(boxes, int(count or _DEFAULT_SAMPLES), seed, n_jobs)
    return _result(method, solver, cov, _family_of(cov), boxes, degrees)
