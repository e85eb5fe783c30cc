"""What the two methods have in common."""

from typing import NamedTuple, Protocol

from skmvn._core.typing import Array
from skmvn._linalg.sparse.pattern import Pattern


class Derivatives(NamedTuple):
    """Estimates of log p with their derivatives. The first axis of each is the boxes."""

    log_value: Array
    rel_error: Array
    #: 1 where the method failed, and else 0.
    failed: Array
    #: Shape (n_boxes, 2, n): by the lower limits, and by the upper.
    by_limits: Array
    #: The method's own form of the derivative by the matrix. It may be averaged.
    by_matrix: Array


class Method(Protocol):
    """Differentiates the normal log probabilities of one batch of boxes."""

    #: Where the derivative by the matrix has its entries.
    pattern: Pattern

    def at(self, scales: Array) -> Derivatives:
        """Evaluate with each box's limits, about its mean, times its scale."""

    def model_changes(self) -> Array:
        """How far each box's last log p moves under a coarser model of the covariance, if any."""

    def by_covariance(self, by_matrix: Array) -> Array:
        """Return the derivatives by the covariances, as panels: shape (n_boxes, n_entries)."""

    def by_precision(self, by_matrix: Array) -> Array:
        """The same, by the entries of a sparse precision."""


def singular_error(name: str) -> ValueError:
    return ValueError(
        f"{name} is singular, and log p has no derivative by it there. Keep it positive definite, "
        "as by optimising its Cholesky factor, or by adding a WhiteKernel to a kernel."
    )
