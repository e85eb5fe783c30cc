"""The public result, and the forms that its derivative by the covariance takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skmvn._core.typing import Array
from skmvn._linalg.kernels import KernelFamily
from skmvn._linalg.sparse.pattern import Pattern

#: The step in a log parameter by which a kernel is differentiated. It errs by about 1e-10.
_THETA_STEP = 1e-5


def as_matrices(pattern: Pattern, panels: Array, box_shape: tuple[int, ...]) -> Array:
    """Form the symmetric matrices that `panels`, of shape (n_boxes, n_entries), hold."""
    shape = (*box_shape, pattern.size, pattern.size)
    if pattern.is_dense:
        return panels.reshape(shape)
    matrices = np.zeros((len(panels), pattern.size, pattern.size))
    # Where a panel holds both triangles, they may differ by rounding.
    entries = pattern.entries()
    is_used = entries[0] <= entries[1]
    rows, columns = pattern.order[entries[:, is_used]]
    matrices[:, rows, columns] = matrices[:, columns, rows] = panels[:, is_used]
    return matrices.reshape(shape)


class _FormedWhenRead:
    """An attribute that may be given a function, which is called when it is first read."""

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)["cov"] = value

    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:
            return self
        if callable(vars(result)["cov"]):
            vars(result)["cov"] = vars(result)["cov"]()
        return vars(result)["cov"]


@dataclass(frozen=True, eq=False, repr=False)
class ProbabilityGradient:
    """A log probability and its derivatives. For a batch, each array has leading axes of boxes.

    Attributes
    ----------
    log_value : float
        The estimate of log p. For an empty box it is -inf, and the derivatives are NaN.
    lower, upper, mean : ndarray of shape (n,)
        The derivatives of `log_value`. By an infinite limit it is 0.
    cov : ndarray of shape (n, n)
        Symmetric, so that a change ``d_cov`` moves `log_value` by ``(cov * d_cov).sum()``. It is
        formed when it is first read, which for a noisy kernel at many sites takes a run on the
        whole matrix. For a :class:`SparsePrecision` it is None.
    rel_error : float
        One standard error of `log_value`. It is NaN for ``"ep"``, which has no error estimate.
    converged : bool
        False if the weights collapsed, so that the error may be larger still, or if ``"ep"`` did
        not reach its fixed point or had too coarse an approximation.
    method : {"sampled", "ep"}
        The method that ran.
    theta : ndarray of shape (n_parameters,) or None
        For a :class:`KernelCovariance`, the derivatives by the logs of the kernel's parameters: by
        ``kernel.theta`` for scikit-learn's kernels, and by the values that were given for
        :mod:`skmvn.kernels`. An angle is in radians, with no log, and a period and ``nu`` have
        no entry.
    theta_names : tuple of str or None
        The parameter of each entry of `theta`.
    precision : scipy.sparse.csr_array or None
        For a :class:`SparsePrecision`, what `cov` is for a covariance, where Q is not 0. So
        start a fit where the entries that move are not 0. A batch has an array of them.
    df : float or None
        For a Student-t law, the derivative by the degrees of freedom.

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
    cov: Any
    rel_error: Any
    converged: Any
    method: str = "sampled"
    theta: Any = None
    theta_names: Any = None
    precision: Any = None
    df: Any = None

    def __repr__(self) -> str:
        values, errors = (
            np.array2string(np.asarray(part), precision=digits, threshold=6, separator=", ")
            for part, digits in ((self.log_value, 6), (self.rel_error, 4))
        )
        failed = "" if np.all(self.converged) else ", converged=False"
        return (
            f"ProbabilityGradient(log_value={values}, rel_error={errors}, "
            f"method={self.method!r}{failed})"
        )


# Set afterwards, since the dataclass would take it for the field's default.
ProbabilityGradient.cov = _FormedWhenRead()


def by_theta(family: KernelFamily, pattern: Pattern, by_covariance: Array) -> Array:
    """Carry derivatives by the entries on a pattern over to a kernel's parameters.

    The kernel itself is differenced, which serves any kernel and takes only those entries.
    """
    slopes = np.zeros((len(by_covariance), len(family.theta)))
    for j, step in enumerate(_THETA_STEP * np.eye(len(family.theta))):
        above, below = (
            family.at(family.theta + sign * step).take(pattern.order) for sign in (1, -1)
        )
        for k, (members, n_own) in enumerate(pattern.blocks()):
            change = above.block(members, members[-n_own:]) - below.block(members, members[-n_own:])
            # An entry with a parent stands for its mirror image too.
            change[:-n_own] *= 2
            slopes[:, j] += (
                by_covariance[:, pattern.offsets[k] : pattern.offsets[k + 1]] @ change.ravel()
            )
    return slopes / (2 * _THETA_STEP)


def on_entries_of(matrix: sparse.csr_array, pattern: Pattern, panels: Array) -> Array:
    """For each box, the sparse matrix that holds its panels' values where `matrix` has entries."""
    entries = matrix.tocoo()
    ends = np.argsort(pattern.order)[np.array([entries.row, entries.col])]
    slots = pattern.slots(ends.min(axis=0), ends.max(axis=0))
    matrices = np.empty(len(panels), dtype=object)
    for b, values in enumerate(panels):
        matrices[b] = sparse.csr_array((values[slots], (entries.row, entries.col)), matrix.shape)
    return matrices
