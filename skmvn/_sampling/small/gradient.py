"""The tilted sweep's estimate of log p for small boxes, with its derivatives from `reverse`."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._sampling.estimators.tally import error_statistics
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.kernel import CENTRE, FORCE, SLOPE
from skmvn._sampling.points.lattice import REPLICATES, radical_inverses
from skmvn._sampling.small import reverse, sweep, tilt

#: At this gap the tilt is right to 1e-9, and its error moves the estimate less than rounding does.
_GAP = 1e-18


@compiled
def _tilted_table(cov: Array, factor: Array, limits: Array, search: Array) -> tuple[Array, bool]:
    """Return the kernel's table, and whether a tilt was found. If not, the table has no tilt."""
    size = len(cov)
    table = np.zeros((size, SLOPE + 1))
    for i in range(size):
        table[i, SLOPE] = factor[i, i]
        for k in range(3):
            table[i, k] = limits[k, i]
    is_tilted = math.isfinite(tilt.tilt(cov, table, 1.0, _GAP, search, np.empty((size, size))))
    if not is_tilted:
        for i in range(size):
            table[i, FORCE] = table[i, CENTRE] = 0.0
    return table, is_tilted


@compiled
def _below_diagonal(factor: Array) -> Array:
    """Return the entries below the diagonal, row by row."""
    size = len(factor)
    values = np.empty(size * (size - 1) // 2)
    for i in range(size):
        for j in range(i):
            values[i * (i - 1) // 2 + j] = factor[i, j]
    return values


@compiled
def _one_box(
    cov: Array,
    factor: Array,
    limits: Array,
    points: tuple[Array, int, int],
    work: Array,
    derivatives: tuple[Array, Array],
    stop: Array,
) -> tuple[float, float, float]:
    """Return one row of `gradients`' results, and fill in the `derivatives` by limits and cov."""
    size = len(cov)
    generators, n_samples, seed = points
    search = np.zeros((tilt.SEARCH_ROWS, size))
    table, is_tilted = _tilted_table(cov, factor, limits, search)
    rows = sweep.dense_rows(size)
    values = _below_diagonal(factor)
    by = np.zeros((size, size + 3))
    tally = np.zeros((sweep.TALLY_ROWS, REPLICATES))
    log_unit = -math.inf
    for first in range(0, n_samples, sweep.BATCH_SIZE):
        if stop[0]:
            return math.nan, math.nan, 1.0
        lanes = min(n_samples - first, sweep.BATCH_SIZE)
        phases = radical_inverses(first // REPLICATES, (first + lanes) // REPLICATES)
        batch = generators, phases, seed
        z = np.empty((size, lanes))
        sweep.start_normal(work, lanes)
        sweep.walk(table, values, rows, batch, z, work)
        old_log_unit = log_unit
        log_unit = sweep.add_weights(work, lanes, tally, log_unit)
        # Rescale the earlier batches' sums to the new unit of the weights.
        reverse.add_multiple(by.ravel(), math.expm1(old_log_unit - log_unit), by.ravel())
        weights = work[kernel.MANTISSA : kernel.MANTISSA + lanes]
        reverse.through_sweep(factor, table, batch, z, weights, by)
    total = tally[sweep.SUMS].sum()
    for k in range(by.size):
        by.flat[k] /= total
    if is_tilted:
        reverse.through_tilt(cov, factor, table, search, by)
    reverse.through_factor(factor, table, by, *derivatives)
    squares = tally[sweep.SQUARES].sum()
    _, error, is_collapsed = error_statistics(tally[sweep.SUMS], tally[sweep.COUNTS], squares)
    return log_unit + math.log(total / n_samples), error, 1.0 if is_collapsed else 0.0


@compiled
def gradients(
    covs: Array, factors: Array, limits: Array, points: tuple[Array, int, Array], stop: Array
) -> tuple[Array, Array, Array]:
    """Return each box's results, and the derivatives of its log p by the limits and by cov.

    Their shapes are (boxes, 3), (boxes, 2, size) and (boxes, size, size). The results are log p,
    its error, and 1 if the weights collapsed. An empty box has log p = -inf and NaN derivatives.

    `covs` and their Cholesky `factors` hold one matrix, or one a box. `limits` has shape
    (boxes, 3, size), and `points` is (generators, samples, a seed a box). Another thread may set
    ``stop[0]`` to end the work early, and the results are then void.
    """
    n_boxes = len(limits)
    size = covs.shape[1]
    work = np.empty(kernel.WORK_SIZE)
    results = np.zeros((n_boxes, 3))
    by_limits = np.full((n_boxes, 2, size), np.nan)
    by_cov = np.full((n_boxes, size, size), np.nan)
    for b in range(n_boxes):
        results[b, 0] = -math.inf
        if limits[b, 2].min() > 0:
            k = min(b, len(covs) - 1)
            derivatives = by_limits[b], by_cov[b]
            own_points = points[0], points[1], points[2][b]
            results[b, 0], results[b, 1], results[b, 2] = _one_box(
                covs[k], factors[k], limits[b], own_points, work, derivatives, stop
            )
    return results, by_limits, by_cov
