"""The tilted sweep's estimate of log p, and its exact derivatives by one reverse pass.

With cov = L L', d its diagonal and C = L / d less the identity, a sample is z = mu + t, where t is
a standard normal cut to (a, b) = limits / d - C z - mu, and its log weight is

    sum(log mass(a, b) - mu z + mu^2 / 2).

The tilt mu = C' m moves with the inputs too. It is a fixed point, so the reverse pass goes through
it by one solve with Newton's matrix. A name with `by_` is a derivative of log p.
"""

import math

import numpy as np

from skmvn._core.jit import compiled, inlined
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative, normal_cdf
from skmvn._normal.interval import FAR_LIMIT, LOG_ROOT_2PI, NARROW_WIDTH, moments
from skmvn._sampling.estimators.tally import judge
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.kernel import CENTRE, FORCE, LOWER, SLOPE, UPPER, WIDTH
from skmvn._sampling.points.lattice import REPLICATES, fill_uniforms, radical_inverses
from skmvn._sampling.small import sweep, tilt
from skmvn._sampling.small.tilt import dot

#: The tilt is then right to 1e-9, and its error moves the estimate by less than rounding does.
_GAP = 1e-18
#: The columns of the derivatives, after those by C: by the limits over d, and by mu.
_BY_LOWER, _BY_UPPER, _BY_TILT = -3, -2, -1
#: The rows of the reverse pass's room.
_OFFSET, _LEVEL, _MASS, _BY_END, _BY_OFFSET, _ONES, _ROOM_ROWS = range(7)


@inlined
def _add_multiple(total: Array, factor: float, values: Array) -> None:
    for s in range(len(total)):
        total[s] += factor * values[s]


@compiled
def _through_limit(
    limits: tuple[float, float, float],
    side: int,
    draws: tuple[Array, float],
    by_draws: Array,
    weights: Array,
    room: Array,
) -> float:
    """The derivative by the lower limit (side 0) or the upper; it adds that by the offsets.

    An end moves the mass by its density, and the draw t by its own share of phi(end) / phi(t).
    """
    (low, high, width), (z, mean), sign = limits, draws, 2.0 * side - 1
    offsets, levels, masses, by_end = room[_OFFSET], room[_LEVEL], room[_MASS], room[_BY_END]
    limit = high if side else low
    for s in range(len(z)):
        end = limit - offsets[s]
        by_end[s] = sign * weights[s] * exp_negative(-0.5 * end * end - LOG_ROOT_2PI) / masses[s]
    for s in range(len(z)):
        if masses[s] > 1.5:
            log_mass = moments(low - offsets[s], high - offsets[s], width)[0]
            log_density = -0.5 * (limit - offsets[s]) ** 2 - LOG_ROOT_2PI
            by_end[s] = sign * weights[s] * math.exp(log_density - log_mass) if weights[s] else 0.0
    for s in range(len(z)):
        end, t = limit - offsets[s], z[s] + mean
        ratio = exp_negative(min(0.5 * (t - end) * (t + end), 600.0))
        by_end[s] += by_draws[s] * (1 - side + sign * levels[s]) * ratio
    _add_multiple(room[_BY_OFFSET], -1.0, by_end)
    return dot(by_end, room[_ONES], len(z))


@compiled
def _fill_masses(limits: tuple[float, float, float], room: Array) -> None:
    """Each sample's mass; 2 where it needs the care of `moments`."""
    (low, high, width), offsets, masses = limits, room[_OFFSET], room[_MASS]
    for s in range(len(masses)):
        near = min(high - offsets[s], offsets[s] - low)
        masses[s] = 2.0 if (near < -FAR_LIMIT) | (width < NARROW_WIDTH) else normal_cdf(near)
    for s in range(len(masses) if width < math.inf else 0):
        masses[s] -= (
            0.0 if masses[s] > 1.5 else normal_cdf(min(low - offsets[s], offsets[s] - high))
        )


@compiled
def _reverse(
    factor: Array,
    table: Array,
    points: tuple[Array, Array, int],
    z: Array,
    weights: Array,
    by: Array,
) -> None:
    """Add each sample's derivatives, times its weight. The kernel's z lacks its centre, mu + m."""
    (size, lanes), (generators, phases, seed) = z.shape, points
    by_z, room = np.zeros((size, lanes)), np.ones((_ROOM_ROWS, lanes))
    offsets, by_offsets, total = room[_OFFSET], room[_BY_OFFSET], dot(weights, room[_ONES], lanes)
    centres, shifts = _centres(factor, table), np.empty(REPLICATES)
    for i in range(size - 1, -1, -1):
        inverse, mean = 1 / factor[i, i], table[i, FORCE] * factor[i, i]
        for s in range(lanes):
            offsets[s], by_offsets[s] = table[i, CENTRE] * inverse - mean, 0.0
        for j in range(i):
            _add_multiple(offsets, factor[i, j] * inverse, z[j])
        _add_multiple(by_z[i], mean - centres[i], weights)
        fill_uniforms(room[_LEVEL], phases, shifts, generators[i + 1], i + 1, seed)
        limits = table[i, LOWER] * inverse, table[i, UPPER] * inverse, table[i, WIDTH] * inverse
        _fill_masses(limits, room)
        for side in range(2):
            if math.isfinite(limits[side]):
                found = _through_limit(limits, side, (z[i], mean), by_z[i], weights, room)
                by[i, _BY_LOWER + side] += found
        by_offset = dot(by_offsets, room[_ONES], lanes)
        by[i, _BY_TILT] += by_offset + dot(by_z[i], room[_ONES], lanes)
        by[i, _BY_TILT] -= dot(weights, z[i], lanes) + mean * total
        for j in range(i):
            by[i, j] += dot(by_offsets, z[j], lanes) + by_offset * centres[j]
            _add_multiple(by_z[j], factor[i, j] * inverse, by_offsets)


@compiled
def _centres(factor: Array, table: Array) -> Array:
    """L' g, which is mu + m."""
    out = np.zeros(len(factor))
    for i in range(len(factor)):
        _add_multiple(out[: i + 1], table[i, FORCE], factor[i])
    return out


@compiled
def _lower_share(low: float, high: float, width: float, mean: float) -> float:
    """Of the change in a truncated mean when both limits move, what the lower one causes."""
    if not (math.isfinite(low) and math.isfinite(high)):
        return 1.0 if math.isfinite(low) else 0.0
    above = min(max((mean - low) / width, 1e-9), 1 - 1e-9)
    return 1 / (1 + math.exp(-0.5 * width * (low + high)) * (1 - above) / above)


@compiled
def _through_tilt(cov: Array, factor: Array, table: Array, search: Array, by: Array) -> None:
    """The means m solve m = mean(limits / d - (A - I) m), with A = (I + C)(I + C)'."""
    size, centres = len(cov), _centres(factor, table)
    solved, spread, by_tilt = np.empty(size), np.zeros(size), by[:, _BY_TILT].copy()
    for i in range(size):
        solved[i] = dot(factor[i], by_tilt, i)
    tilt.solve_newton(cov, table, search, np.empty((size, size)), solved)
    for i in range(size):
        _add_multiple(spread[: i + 1], solved[i], factor[i])
    for i in range(size):
        slope, eta = factor[i, i], search[tilt.ETA, i]
        mean, own = table[i, FORCE] * slope, solved[i] * slope
        low, high = table[i, LOWER] / slope - eta, table[i, UPPER] / slope - eta
        share = _lower_share(low, high, table[i, WIDTH] / slope, mean)
        by[i, _BY_LOWER] += share * own
        by[i, _BY_UPPER] += (1 - share) * own
        for j in range(i):
            by[i, j] += mean * (by_tilt[j] - spread[j]) - own * centres[j]


@compiled
def _through_factor(
    factor: Array, table: Array, by: Array, by_limits: Array, by_cov: Array
) -> None:
    """From C and the limits over d to L, and then back along Cholesky's loops."""
    for i in range(len(factor)):
        inverse = 1 / factor[i, i]
        by[i, i] = -dot(by[i], factor[i], i) * inverse * inverse
        for side in range(2):
            by_limits[side, i] = 0.0
            if math.isfinite(table[i, side]):
                by_limits[side, i] = by[i, _BY_LOWER + side] * inverse
                by[i, i] -= by_limits[side, i] * table[i, side] * inverse
        for j in range(i):
            by[i, j] *= inverse
    for i in range(len(factor) - 1, -1, -1):
        for j in range(i, -1, -1):
            entry = by[i, j] / factor[j, j]
            by_cov[i, j] = by_cov[j, i] = 0.5 * entry
            _add_multiple(by[i, :j], -entry, factor[j])
            if j < i:
                _add_multiple(by[j, : j + 1], -entry, factor[i])


@compiled
def _tilted_table(cov: Array, factor: Array, limits: Array, search: Array) -> tuple[Array, bool]:
    """The sweep's table, and whether the tilt was found. If not, it has none."""
    size = len(cov)
    table = np.zeros((size, SLOPE + 1))
    for i in range(size):
        table[i, SLOPE] = factor[i, i]
        for k in range(3):
            table[i, k] = limits[k, i]
    is_tilted = math.isfinite(tilt.tilt(cov, table, 1.0, _GAP, search, np.empty((size, size))))
    for i in range(0 if is_tilted else size):
        table[i, FORCE] = table[i, CENTRE] = 0.0
    return table, is_tilted


@compiled
def _one_box(
    cov: Array,
    factor: Array,
    limits: Array,
    points: tuple[Array, int, int],
    work: Array,
    out: tuple[Array, Array],
    stop: Array,
) -> tuple[float, float, float]:
    size, (generators, n_samples, seed) = len(cov), points
    search, rows = np.zeros((tilt.SEARCH_ROWS, size)), sweep.dense_rows(size)
    table, is_tilted = _tilted_table(cov, factor, limits, search)
    values, by = np.empty(len(rows[1])), np.zeros((size, size + 3))
    for i in range(size):
        for j in range(i):
            values[rows[0][i] + j] = factor[i, j]
    tally, top = np.zeros((sweep.TALLY_ROWS, REPLICATES)), -math.inf
    for first in range(0, n_samples, sweep.LANES):
        if stop[0]:
            return math.nan, math.nan, 1.0
        lanes = min(n_samples - first, sweep.LANES)
        own = generators, radical_inverses(first // REPLICATES, (first + lanes) // REPLICATES), seed
        z, old_top = np.empty((size, lanes)), top
        sweep.start_normal(work, lanes)
        sweep.walk(table, values, rows, own, z, work)
        top = sweep.add_weights(work, lanes, tally, top)
        _add_multiple(by.ravel(), math.expm1(old_top - top), by.ravel())
        _reverse(factor, table, own, z, work[kernel.MANTISSA : kernel.MANTISSA + lanes], by)
    total = tally[sweep.SUMS].sum()
    for k in range(by.size):
        by.flat[k] /= total
    if is_tilted:
        _through_tilt(cov, factor, table, search, by)
    _through_factor(factor, table, by, *out)
    _, error, is_collapsed = judge(
        tally[sweep.SUMS], tally[sweep.COUNTS], tally[sweep.SQUARES].sum()
    )
    return top + math.log(total / n_samples), error, 1.0 * is_collapsed


@compiled
def gradients(
    covs: Array, factors: Array, limits: Array, points: tuple[Array, int, int], stop: Array
) -> tuple[Array, Array, Array]:
    """For each box: (log p, its error, whether it collapsed), its slopes by limits and by cov.

    `covs` and their `factors` are one, or one a box. `points` is (generators, samples, seed).
    Another thread may set ``stop[0]`` to end the work early, and the results are then void.
    """
    count, size, work = len(limits), covs.shape[1], np.empty(kernel.WORK_SIZE)
    results, by_limits = np.zeros((count, 3)), np.full((count, 2, size), np.nan)
    by_cov = np.full((count, size, size), np.nan)
    for b in range(count):
        own, results[b, 0] = min(b, len(covs) - 1), -math.inf
        if limits[b, 2].min() > 0:
            found = _one_box(
                covs[own], factors[own], limits[b], points, work, (by_limits[b], by_cov[b]), stop
            )
            results[b, 0], results[b, 1], results[b, 2] = found
    return results, by_limits, by_cov
