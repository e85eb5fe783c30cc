"""The sweep's kernel as one block, and the tally of its weights."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.kernel import BLEND, LOG_WEIGHT, MANTISSA
from skmvn._sampling.points.lattice import REPLICATES

#: The samples that are swept together.
LANES = 512
#: The rows of a tally, each with a column for every randomisation.
SUMS, COUNTS, SQUARES, TALLY_ROWS = range(4)


@compiled
def dense_rows(size: int) -> tuple[Array, Array, Array]:
    """The `starts`, `indices` and `column` of `Rows`, for a full triangle."""
    starts, columns = np.empty(size + 1, np.int64), np.empty(size, np.int64)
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
    """Sweep the (generators, phases, seed) of `points`, whose radial part is in `work` already."""
    lanes, constant, linear, square = state.shape[1], 0.0, 0.0, 0.0
    for i in range(len(table)):
        constant += 0.5 * table[i, kernel.FORCE] * table[i, kernel.CENTRE]
        linear += table[i, kernel.FORCE] * table[i, kernel.CENTRE_STEP]
        square += 0.5 * table[i, kernel.FORCE_STEP] * table[i, kernel.CENTRE_STEP]
        for s in range(lanes):
            state[i, s] = 0.0
    for s in range(lanes):
        work[LOG_WEIGHT + s] -= constant + work[BLEND + s] * (linear + work[BLEND + s] * square)
        work[MANTISSA + s] = 1.0
    # Each row of the state is its variable's total until that is drawn. The first row and the flag
    # are no literals, for which Numba would compile the kernel again.
    starts, indices, columns = rows
    layout = table, starts, indices, values, columns, lanes < 0
    kernel.walk_block(starts[0], state, *layout, *points, state, work)


@compiled
def start_normal(work: Array, lanes: int) -> None:
    """The radial part of a normal vector, which has none."""
    for s in range(lanes):
        work[kernel.SCALE + s], work[BLEND + s], work[LOG_WEIGHT + s] = 1.0, 0.0, 0.0


@compiled
def add_weights(work: Array, lanes: int, tally: Array, top: float) -> float:
    """As `Tally.add`, with the new `top` returned. The weights replace their mantissas."""
    new_top = top
    for s in range(lanes):
        new_top = max(new_top, work[LOG_WEIGHT + s])
    for s in range(lanes):
        work[MANTISSA + s] *= exp_negative(work[LOG_WEIGHT + s] - new_top)
    shrink = math.exp(top - new_top) if new_top > top else 1.0
    for r in range(REPLICATES):
        total, squares = tally[SUMS, r] * shrink, tally[SQUARES, r] * shrink**2
        for s in range(MANTISSA + r, MANTISSA + lanes, REPLICATES):
            total, squares = total + work[s], squares + work[s] ** 2
        tally[SUMS, r], tally[SQUARES, r] = total, squares
        tally[COUNTS, r] += lanes // REPLICATES
    return new_top
