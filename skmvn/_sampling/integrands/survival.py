"""The plain sweep as a particle filter that records its weights after every variable.

A plain weight is a product of probabilities, so it never rises, and resampling keeps the mean
weight. The mean after k variables therefore estimates the chance of the first k, and never rises.
"""

from dataclasses import replace

import numpy as np

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array
from skmvn._normal.box import Box
from skmvn._normal.fast import exp_negative
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.resampled import resample
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Batch

#: The particles are resampled when their effective number falls below this share.
_LEAST_EFFECTIVE_SHARE = 0.8
#: The columns of a record: the log of about the largest weight and, in that unit, the sum of the
#: weights and of their squares.
LOG_UNIT, SUM, SQUARES = range(3)


@reducing
def _record(work: Array, lanes: int, record: Array) -> None:
    log_unit = record[LOG_UNIT]
    for _ in range(2):
        total = squares = 0.0
        for s in range(lanes):
            weight = work[kernel.MANTISSA + s] * exp_negative(
                work[kernel.LOG_WEIGHT + s] - log_unit
            )
            total += weight
            squares += weight * weight
        # The unit of the last variable serves, unless the weights have fallen far below it.
        if squares > 0.25 * total:
            break
        log_unit = -1e300
        for s in range(lanes):
            log_unit = max(log_unit, work[kernel.LOG_WEIGHT + s])
    record[LOG_UNIT] = log_unit
    record[SUM] = total
    record[SQUARES] = squares


@compiled
def _walk_until_uneven(
    first: int,
    totals: Array,
    layout: tuple,
    points: tuple,
    state: Array,
    work: Array,
    records: Array,
) -> int:
    """Do `kernel.walk_block` row by row. Return how many rows it took to need resampling, or 0."""
    lanes = state.shape[1]
    for k in range(len(totals)):
        kernel.walk_block(first + k, totals[k : k + 1], *layout, *points, state, work)
        record = records[first + k]
        record[LOG_UNIT] = records[max(first + k - 1, 0), LOG_UNIT]
        _record(work, lanes, record)
        if record[SUM] ** 2 < _LEAST_EFFECTIVE_SHARE * lanes * record[SQUARES]:
            return k + 1
    return 0


class SurvivalFilter:
    """Runs a sweep that has no surrogates, and whose factor has a column for each variable."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self.size = sweep.factor.size
        self.n_dimensions = sweep.n_dimensions
        self.cost = sweep.cost

    def records(self, batch: Batch) -> Array:
        """Filter one population, and return its record after each variable: shape (size, 3)."""
        sweep = self._sweep
        factor = sweep.factor
        rng = batch.rng()
        batch = replace(batch, seed=int(rng.integers(2**62)))
        points = batch.generators, batch.phases, batch.seed
        state = sweep.allocate(batch.lanes)
        work = sweep.start(batch)
        records = np.zeros((self.size, 3))
        records[0, LOG_UNIT] = work[kernel.LOG_WEIGHT :][: batch.lanes].max()
        for block, first in enumerate(factor.edges[:-1].tolist()):
            totals = sweep.far_effect(block, state)
            while n_rows := _walk_until_uneven(
                first, totals, sweep.layout, points, state, work, records
            ):
                first += n_rows
                in_use = np.r_[factor.rows_in_use(block), factor.edges[block] : first]
                parents = resample(kernel.log_weights(work, batch.lanes), state, in_use, work, rng)
                totals = totals[n_rows:].take(parents, axis=1)
        return records


class SurvivalCount:
    """Counts plain draws of ``root.T @ normals``, with the same records.

    Under a covariance of low rank a filter's weights would be 0 or 1 too, and far slower.
    """

    n_dimensions = 1

    def __init__(self, root: Array, box: Box, df: float | None) -> None:
        self._root = root
        self._box = box
        self._df = df
        self.size = len(box)
        self.cost = 3 * self.size + root.size / 15

    def records(self, batch: Batch) -> Array:
        rng = batch.rng()
        normals = rng.standard_normal((batch.lanes, len(self._root)))
        if self._df is not None:
            normals *= np.sqrt(self._df / (rng.chisquare(self._df, (batch.lanes, 1)) + 1e-300))
        values = normals @ self._root
        fails = (values < self._box.lower) | (values > self._box.upper)
        firsts = fails.argmax(axis=1)[fails.any(axis=1)]
        survivors = batch.lanes - np.cumsum(np.bincount(firsts, minlength=self.size))
        return np.column_stack([np.zeros(self.size), survivors, survivors])
