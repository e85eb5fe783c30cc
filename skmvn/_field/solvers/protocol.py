"""What a solver offers. K is the covariance of the rows, and W'W is its inverse, or near it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.evaluated import EvaluatedKernel
from skmvn._linalg.sources import Covariance

#: For groups of rows: their packed covariances, and what takes a derivative by those onwards.
Entries = Callable[[Array], tuple[Array, Callable[[Array], Any]]]
#: The noise-free covariance at any inputs.
KernelAt = Callable[[Array], EvaluatedKernel]
#: The covariance of the rows and their noise variances, by which a sparse solver picks neighbours.
Near = tuple[EvaluatedKernel, Array]
#: Gives a matrix with one row for each of the observations asked for.
RowValues = Callable[[Array], Array]


class Block(Protocol):
    """Some rows of W. Its arguments `columns` hold the observations `rows` only."""

    rows: Array
    log_determinant: float

    def whiten(self, columns: Array) -> Array:
        """W @ columns."""

    def differentiate(
        self, columns: Array, white: Array, weigh: Callable[[Array], Array]
    ) -> tuple[Array, Iterable[Any]]:
        """The derivatives of ``log|W| - sum(white * weigh(white)) / 2``.

        `white` is ``whiten(columns)``, and `weigh` multiplies by a symmetric matrix on the right.
        The first is by `columns`. Those by K's entries are handed on, and the results returned.
        """


class Kriging(Protocol):
    """Prediction of the Gaussian part. A plan is the work that depends on the new sites alone."""

    def cost(self, n_columns: int) -> int:
        """The numbers that one new site takes."""

    def plan(self, inputs: Array) -> Any: ...

    def interpolator(self, values: RowValues) -> Callable[[Any], Array]:
        """What carries `values` to the sites of any plan."""

    def error_variance(self, plan: Any) -> Array: ...

    def error_covariance(self, inputs: Array) -> Covariance: ...

    def leave_out(self, rows: Array) -> tuple[Callable[[RowValues], Array], Array]:
        """For each row's prediction from the others: what gives its errors, and their variance."""


class Solver(Protocol):
    """The algebra for one set of sites."""

    def tasks(self) -> Sequence[Any]:
        """One for each block."""

    def block(self, task: Any, entries: Entries) -> Block:
        """Raises LinAlgError where K is singular."""

    def kriging(self, kernel: KernelAt, noise: Array, blocks: list[Any], breadth: int) -> Kriging:
        """From blocks of the same K. A local predictor takes `breadth` times the neighbours."""


def check_regular(conditional_variances: Array, variances: Array) -> None:
    """A conditional variance below 1e-14 of the marginal one is all rounding."""
    if not np.all(conditional_variances > 1e-14 * variances):
        raise np.linalg.LinAlgError("the covariance is singular to rounding")
