"""Compiled counterparts of `Sweep` and `Tally`, for a dense factor of one block."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.kernel import BLEND, LOG_WEIGHT, MANTISSA
from skmvn._sampling.points.lattice import REPLICATES

#: The samples that are swept together.
BATCH_SIZE = 512
#: The rows of a tally, each with a column for every randomisation.
SUMS, COUNTS, SQUARES, TALLY_ROWS = range(4)


@compiled
def dense_rows(size: int) -> tuple[Array, Array, Array]:
    """Return the `starts`, `indices` and `column` of `SparseRows`, for a full triangle."""
    starts = np.empty(size + 1, np.int64)
    columns = np.empty(size, np.int64)
    indices = np.empty(size * (size - 1) // 2, np.int32)
    for i in range(size + 1):
        starts[i] = i * (i - 1) // 2
    for i in range(size):
        columns[i] = i
        for j in range(i):
            indices[starts[i] + j] = j
    return starts, indices, columns


@compiled
def walk(
    table: Array,
    values: Array,
    rows: tuple[Array, Array, Array],
    points: tuple[Array, Array, int],
    state: Array,
    work: Array,
) -> None:
    """Sweep one batch, leaving its draws z in `state` and its weights in `work`.

    `points` is (generators, phases, seed). `work` must hold the batch's radial part already.
    """
    lanes = state.shape[1]
    # The tilt's force' centre / 2 is a quadratic in the sample's blend.
    constant = linear = square = 0.0
    for i in range(len(table)):
        constant += 0.5 * table[i, kernel.FORCE] * table[i, kernel.CENTRE]
        linear += table[i, kernel.FORCE] * table[i, kernel.CENTRE_STEP]
        square += 0.5 * table[i, kernel.FORCE_STEP] * table[i, kernel.CENTRE_STEP]
        for s in range(lanes):
            state[i, s] = 0.0
    for s in range(lanes):
        work[LOG_WEIGHT + s] -= constant + work[BLEND + s] * (linear + work[BLEND + s] * square)
        work[MANTISSA + s] = 1.0
    starts, indices, columns = rows
    # These are 0 and False. Numba would compile the kernel again for literals.
    first_row = starts[0]
    holds_variables = lanes < 0
    layout = table, starts, indices, values, columns, holds_variables
    # The state serves as the totals too: a row is its variable's total until that is drawn.
    kernel.walk_block(first_row, state, *layout, *points, state, work)


@compiled
def start_normal(work: Array, lanes: int) -> None:
    """Fill in the radial part of `work` for a normal vector, whose scale is 1."""
    for s in range(lanes):
        work[kernel.SCALE + s] = 1.0
        work[BLEND + s] = 0.0
        work[LOG_WEIGHT + s] = 0.0


@compiled
def add_weights(work: Array, lanes: int, tally: Array, log_unit: float) -> float:
    """Add a batch to `tally`, whose sums are in units of ``exp(log_unit)``; return the new unit.

    The unit is about the largest weight so far. The batch's weights, in the new unit, replace
    their mantissas in `work`.
    """
    new_log_unit = log_unit
    for s in range(lanes):
        new_log_unit = max(new_log_unit, work[LOG_WEIGHT + s])
    for s in range(lanes):
        work[MANTISSA + s] *= exp_negative(work[LOG_WEIGHT + s] - new_log_unit)
    shrink = math.exp(log_unit - new_log_unit) if new_log_unit > log_unit else 1.0
    for r in range(REPLICATES):
        total = tally[SUMS, r] * shrink
        squares = tally[SQUARES, r] * shrink**2
        for s in range(MANTISSA + r, MANTISSA + lanes, REPLICATES):
            total += work[s]
            squares += work[s] ** 2
        tally[SUMS, r] = total
        tally[SQUARES, r] = squares
        tally[COUNTS, r] += lanes // REPLICATES
    return new_log_unit
