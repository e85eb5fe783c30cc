"""The interface between a factor of the covariance and the sweep.

The sweep draws the variables block by block. Its *state* has one column a sample, and holds the
independent normals drawn so far, or the variables themselves. For each block, a factor gives the
effect of the earlier blocks (`Factor.far_effect`), and sparse rows for the rest (`SparseRows`).

A *ladder* is a sequence of ever more accurate factors in the same order. The difference between
the estimates from consecutive factors measures their error.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array


class NotDefiniteError(ValueError):
    """A factorisation met a negative variance."""

    def __init__(self, variance: object = None) -> None:
        amount = (
            f"{variance:.3g} of the marginal one" if isinstance(variance, float) else "negative"
        )
        super().__init__(
            f"cov is not positive semi-definite: a conditional variance is {amount}. "
            "Check how cov was built."
        )


@dataclass(frozen=True)
class SparseRows:
    """The part of a factor that the sweep's compiled loop applies, as compressed sparse rows.

    Variable i is ``far_effect + sum(values * state[indices]) + slope[i] * z``, where the sum runs
    over ``starts[i]:starts[i + 1]`` and z is a standard normal. A variable with no conditional
    variance shares the z of the variable before it. `column` gives the index of z on the last row
    that uses it, and -1 on the others.
    """

    starts: Array
    indices: Array
    values: Array
    slope: Array
    column: Array


class Factor(ABC):
    """A matrix L with L L^T equal, or close, to the covariance of the variables in `order`."""

    order: Array
    rows: SparseRows
    #: The first row of each block, and the number of rows at the end.
    edges: Array
    #: The number of independent normals.
    rank: int
    #: Floating-point operations that one sample costs.
    flops: float
    #: Whether the state holds the variables themselves, in place of the independent normals.
    holds_variables = False
    #: The rows of state that `far_effect` needs beyond the first `rank`.
    scratch_rows = 0
    #: Whether L L^T is the covariance, to rounding.
    is_exact = True
    #: Whether it serves only to measure the error of the next factor in its ladder.
    is_probe = False
    #: Its error is at most this share of its difference from the factor before it in its ladder.
    error_share = 0.5

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.order)

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the factor's numbers take."""

    @abstractmethod
    def far_effect(self, block: int, state: Array) -> Array | None:
        """What the earlier blocks add to this one, for each sample. Call it in block order."""

    @abstractmethod
    def apply(self, normals: Array) -> Array:
        """Return L @ normals, for a matrix with one column a sample."""

    @abstractmethod
    def apply_transpose(self, values: Array) -> Array:
        """Return L.T @ values."""

    @abstractmethod
    def single_precision(self) -> "Factor":
        """A copy whose arrays for the sweep are in float32."""

    def rows_in_use(self, block: int) -> Array | slice:
        """The rows of the state, drawn before this block, that it or a later one depends on."""
        return slice(self.edges[block])

    def covariance_times(self, values: Array) -> Array:
        """Return L @ L.T @ values."""
        return self.apply(self.apply_transpose(values))


def to_single(matrix: Array) -> Array:
    """Convert to float32, without the subnormal numbers that slow BLAS down."""
    single = matrix.astype(np.float32)
    single[np.abs(single) < 1e-20] = 0
    return single


def triangular_rows(blocks: list[Array], first_columns: Array, last_column: Array) -> SparseRows:
    """The `SparseRows` of a factor's diagonal blocks.

    Block k starts at the column ``first_columns[k]``, and row i ends at ``last_column[i]``.
    """
    indices = []
    values = []
    slopes = []
    counts = []
    start = 0
    for block, first in zip(blocks, first_columns, strict=True):
        last = last_column[start : start + len(block)] - first
        is_before_last = np.arange(block.shape[1]) < last[:, None]
        indices.append((np.nonzero(is_before_last)[1] + first).astype(np.int32))
        values.append(block[is_before_last])
        slopes.append(block[np.arange(len(block)), last])
        counts.append(last)
        start += len(block)
    slope = np.concatenate(slopes)
    slope[slope == 0] = 1e-150  # A constant: its limits become a plain indicator.
    is_last_of_column = np.r_[last_column[1:] != last_column[:-1], True]
    return SparseRows(
        np.r_[0, np.cumsum(np.concatenate(counts))],
        np.concatenate(indices),
        np.concatenate(values),
        slope,
        np.where(is_last_of_column, last_column, -1),
    )
