"""The interface of a solver.

K is the covariance of the rows, noise included. A solver provides a whitening matrix W, in blocks
of rows, for which W'W is K^-1, exactly or approximately.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.evaluated import EvaluatedKernel
from skmvn._linalg.sources import Covariance

#: Takes groups of rows, and returns their packed covariances and the pull-back of those.
Entries = Callable[[Array], tuple[Array, Callable[[Array], Any]]]
#: The noise-free covariance at any inputs.
KernelAt = Callable[[Array], EvaluatedKernel]
#: The covariance of the rows and their noise variances, by which a sparse solver picks neighbours.
Near = tuple[EvaluatedKernel, Array]
#: Gives a matrix with one row for each of the observations asked for.
RowValues = Callable[[Array], Array]


class Block(Protocol):
    """Some rows of W, which involve only the observations `rows`. `columns` is given at those."""

    rows: Array
    #: This block's term in log|W|.
    log_determinant: float

    def whiten(self, columns: Array) -> Array:
        """W @ columns."""

    def differentiate(
        self, columns: Array, white: Array, weigh: Callable[[Array], Array]
    ) -> tuple[Array, Iterable[Any]]:
        """The derivatives of ``log|W| - sum(white * weigh(white)) / 2``.

        `white` is ``whiten(columns)``, and `weigh` multiplies by a symmetric matrix on the right.
        Returns the derivative by `columns`, and the results of applying the pull-backs of `Entries`
        to the derivatives by K's entries.
        """


class Kriging(Protocol):
    """Prediction of the Gaussian part. A plan is the work that depends on the new sites alone."""

    def cost(self, n_columns: int) -> int:
        """How many floats one new site needs, when `n_columns` columns are interpolated."""

    def plan(self, inputs: Array) -> Any: ...

    def interpolator(self, values: RowValues) -> Callable[[Any], Array]:
        """A function that takes a plan, and kriges the columns of `values` to its sites."""

    def error_variance(self, plan: Any) -> Array: ...

    def error_covariance(self, inputs: Array) -> Covariance: ...

    def leave_out(self, rows: Array) -> tuple[Callable[[RowValues], Array], Array]:
        """Predict each of the `rows` from the others.

        Returns a function that gives the errors for any values, and the errors' variances.
        """


class Solver(Protocol):
    """The algebra for one set of sites."""

    def tasks(self) -> Sequence[Any]:
        """One item for each block of W, to be passed to `block`, on any thread."""

    def block(self, task: Any, entries: Entries) -> Block:
        """Raises LinAlgError where K is singular."""

    def kriging(
        self, kernel: KernelAt, noise: Array, blocks: list[Any], breadth: int, like: Any = None
    ) -> Kriging:
        """The predictor, from `blocks` of W. A local one takes `breadth` times the neighbours.

        It keeps those of `like`, an earlier predictor with the same kernel and breadth.
        """


def check_regular(conditional_variances: Array, variances: Array) -> None:
    """Raise LinAlgError if a conditional variance is lost in its marginal one's rounding."""
    if not np.all(conditional_variances > 1e-14 * variances):
        raise np.linalg.LinAlgError("the covariance is singular to rounding")
