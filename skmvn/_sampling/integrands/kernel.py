"""The compiled inner loop of the sweep: one block of variables, vectorised across samples.

Under the proposal, a variable is ``centre + offset + slope * z``, and a Gaussian surrogate
``exp(-precision * d^2 / 2 + force * d)``, with d its distance from the centre, is divided out
before z is drawn within the limits. With no surrogates this is Genz's (1992) sweep, with forces
alone it is Botev's (2017) tilted one, and with both it is guided by expectation propagation.

All per-sample values live in one flat array at fixed distances, which lets the compiler prove that
they do not overlap. Each short pass is its own loop, so that its iterations run side by side.
"""

import math
from typing import Any

import numpy as np

from skmvn._core.jit import compiled, inlined
from skmvn._core.typing import Array
from skmvn._normal.fast import LOG_2, normal_cdf, radius_quantile, split_power, tail_radius
from skmvn._normal.interval import FAR_LIMIT, NARROW_WIDTH, extreme_quantile, moments
from skmvn._normal.single import upper_quantile, upper_tail
from skmvn._sampling.points.lattice import fill_uniforms

MAX_LANES = 2048
#: Beyond this many deviations, a limit needs float64.
_DEEP = 7.0
_STRIDE = MAX_LANES + 40
WORK_SIZE = 15 * _STRIDE
SCALE, BLEND, LOG_WEIGHT, MANTISSA = 0, _STRIDE, 2 * _STRIDE, 3 * _STRIDE
_OFFSET, _LOW, _HIGH, _WIDTH, _PULL = (k * _STRIDE for k in range(4, 9))
_LEVEL, _SIGN, _NEAR, _FAR, _DRAW, _SHIFTS = (k * _STRIDE for k in range(9, 15))

#: The columns of the table of variables. A step is multiplied by the sample's blend.
LOWER, UPPER, WIDTH, PRECISION, FORCE, FORCE_STEP, CENTRE, CENTRE_STEP, SLOPE = range(9)


@inlined
def _add_earlier(total: Array, state: Array, indices: Array, values: Array) -> None:
    whole = len(indices) - len(indices) % 4
    for k in range(0, whole, 4):
        a, b = state[indices[k]], state[indices[k + 1]]
        c, d = state[indices[k + 2]], state[indices[k + 3]]
        va, vb, vc, vd = values[k], values[k + 1], values[k + 2], values[k + 3]
        for s in range(len(total)):
            total[s] += (va * a[s] + vb * b[s]) + (vc * c[s] + vd * d[s])
    for k in range(whole, len(indices)):
        a, va = state[indices[k]], values[k]
        for s in range(len(total)):
            total[s] += va * a[s]


@inlined
def _constrain(work: Array, lanes: int, row: Array, is_first: bool) -> None:
    """Turn one variable's limits into limits on z, and divide its surrogate out."""
    slope, precision = row[SLOPE], row[PRECISION]
    inverse = 1 / slope
    lower, upper = (row[LOWER], row[UPPER]) if slope > 0 else (row[UPPER], row[LOWER])
    extent = row[WIDTH] * abs(inverse)
    force, force_step = row[FORCE], row[FORCE_STEP]
    centre, centre_step = row[CENTRE], row[CENTRE_STEP]
    for s in range(lanes):
        offset, scale, blend = work[_OFFSET + s], work[SCALE + s], work[BLEND + s]
        mean = offset + (centre + blend * centre_step)
        low, high = (lower * scale - mean) * inverse, (upper * scale - mean) * inverse
        width, push = extent * scale, force + blend * force_step
        pull = slope * (precision * offset - push)
        work[LOG_WEIGHT + s] += offset * (0.5 * precision * offset - push)
        if not is_first:
            overlap = min(work[_HIGH + s] - low, high - work[_LOW + s])
            width = min(min(width, work[_WIDTH + s]), overlap)
            low, high = max(low, work[_LOW + s]), min(high, work[_HIGH + s])
            pull += work[_PULL + s]
        work[_LOW + s], work[_HIGH + s], work[_WIDTH + s], work[_PULL + s] = low, high, width, pull


@inlined
def _reflect(work: Array, lanes: int, variance: float) -> tuple[int, int, int]:
    """Standardise into the lower tail; count lanes that need each limit, or more care."""
    inverse = 1 / math.sqrt(variance)
    n_near = n_far = n_deep = 0
    for s in range(lanes):
        mean = variance * work[_PULL + s]
        work[LOG_WEIGHT + s] += 0.5 * mean * work[_PULL + s]
        low, high = (work[_LOW + s] - mean) * inverse, (work[_HIGH + s] - mean) * inverse
        width, flip = work[_WIDTH + s] * inverse, high > -low
        near, far = (-low if flip else high), (-high if flip else low)
        work[_LEVEL + s] = 1.0 - work[_LEVEL + s] if flip else work[_LEVEL + s]
        work[_SIGN + s] = -1.0 if flip else 1.0
        work[_PULL + s], work[_LOW + s], work[_HIGH + s], work[_WIDTH + s] = mean, far, near, width
        work[_NEAR + s], work[_FAR + s] = 1.0, 0.0
        n_near += near < 8.0
        n_far += (far > -8.0) | (width < 8.0)
        n_deep += (near < -_DEEP) | (width < NARROW_WIDTH)
    return n_near, n_far, n_deep


@inlined
def _draw_single(work: Array, single: Array, lanes: int) -> None:
    """`_draw` in float32, for one limit that is not deep. Both tails keep their own digits."""
    one = np.float32(1)
    for s in range(lanes):
        level = work[_LEVEL + s]
        single[s] = work[_HIGH + s]
        single[_STRIDE + s] = level if level < 0.5 else level - 1.0
    for s in range(lanes):
        near, level = single[s], single[_STRIDE + s]
        tail = upper_tail(abs(near))
        mass, outside = (tail, one - tail) if near < 0 else (one - tail, tail)
        below = (level if level > 0 else one + level) * mass
        above = outside + (one - level if level > 0 else -level) * mass
        single[s] = tail if near < 0 else -tail
        single[_STRIDE + s] = -below if below < above else above
    for s in range(lanes):
        tail = single[_STRIDE + s]
        size = upper_quantile(abs(tail))
        single[_STRIDE + s] = -size if tail < 0 else size
    for s in range(lanes):
        mass = np.float64(single[s])
        mantissa, power = split_power(work[MANTISSA + s] * (mass if mass > 0 else 1.0 + mass))
        work[MANTISSA + s], work[_DRAW + s] = mantissa, single[_STRIDE + s]
        work[LOG_WEIGHT + s] += power * LOG_2


@inlined
def _draw(work: Array, lanes: int, n_near: int, n_far: int, n_deep: int) -> None:
    """Multiply the weights by the mass within the limits, and draw z there."""
    if n_far:
        for s in range(lanes):
            work[_FAR + s] = normal_cdf(work[_LOW + s])
    if n_near:
        for s in range(lanes):
            work[_NEAR + s] = normal_cdf(work[_HIGH + s])
    for s in range(lanes):
        mass = work[_NEAR + s] - work[_FAR + s]
        work[_DRAW + s] = work[_FAR + s] + work[_LEVEL + s] * mass
        is_extreme = (work[_HIGH + s] < -FAR_LIMIT) | (work[_WIDTH + s] < NARROW_WIDTH)
        # A running product with its exponent moved out costs less than a logarithm.
        mantissa, power = split_power(work[MANTISSA + s] * (1.0 if is_extreme else mass))
        work[MANTISSA + s] = mantissa
        work[LOG_WEIGHT + s] += power * LOG_2
    for s in range(lanes):
        work[_DRAW + s] = tail_radius(work[_DRAW + s])
    for s in range(lanes):
        work[_DRAW + s] = radius_quantile(work[_DRAW + s])
    for s in range(lanes if n_deep else 0):
        low, high, width = work[_LOW + s], work[_HIGH + s], work[_WIDTH + s]
        if high < -FAR_LIMIT or width < NARROW_WIDTH:
            work[LOG_WEIGHT + s] += moments(low, high, width)[0]
            is_alive = work[LOG_WEIGHT + s] > -math.inf
            level = work[_LEVEL + s]
            work[_DRAW + s] = extreme_quantile(low, high, width, level) if is_alive else 0.0


@compiled
def walk_block(
    first_row: int,
    totals: Array,
    table: Array,
    starts: Array,
    indices: Array,
    values: Array,
    columns: Array,
    holds_variables: bool,
    generators: Array,
    phases: Array,
    seed: int,
    state: Array,
    work: Array,
) -> None:
    """Draw the variables from `first_row` on; `totals` holds what earlier blocks add to each."""
    lanes = state.shape[1]
    levels, shifts = work[_LEVEL:], work[_SHIFTS : _SHIFTS + lanes // len(phases)]
    curvature, is_first, single = 1.0, True, np.empty(2 * _STRIDE, dtype=np.float32)
    for i in range(first_row, first_row + len(totals)):
        total, row, column = totals[i - first_row], table[i], columns[i]
        _add_earlier(
            total, state, indices[starts[i] : starts[i + 1]], values[starts[i] : starts[i + 1]]
        )
        for s in range(lanes):
            work[_OFFSET + s] = total[s]
        _constrain(work, lanes, row, is_first)
        curvature -= row[PRECISION] * row[SLOPE] * row[SLOPE]
        is_first = column >= 0
        if column >= 0:
            fill_uniforms(levels, phases, shifts, generators[column + 1], column + 1, seed)
            n_near, n_far, n_deep = _reflect(work, lanes, 1 / curvature)
            if state.itemsize == 4 and not (n_far or n_deep):
                _draw_single(work, single, lanes)
            else:
                _draw(work, lanes, n_near, n_far, n_deep)
            spread, out = 1 / math.sqrt(curvature), state[column]
            kept, gain = (1.0, row[SLOPE]) if holds_variables else (0.0, 1.0)
            for s in range(lanes):
                z = work[_PULL + s] + spread * work[_SIGN + s] * work[_DRAW + s]
                out[s] = kept * work[_OFFSET + s] + gain * z
            curvature = 1.0


def log_curvatures(table: Array, columns: Array) -> Array:
    """For each z, the log precision that is left once its surrogates are divided out."""
    own: Array = np.cumsum(columns >= 0) - (columns >= 0)
    return np.log1p(-np.bincount(own, weights=table[:, PRECISION] * table[:, SLOPE] ** 2))


def log_weights(work: Array, lanes: int) -> Array:
    """Of the samples so far."""
    return work[LOG_WEIGHT : LOG_WEIGHT + lanes] + np.log(work[MANTISSA : MANTISSA + lanes])


def set_log_weights(work: Array, lanes: int, values: Any) -> None:
    work[LOG_WEIGHT : LOG_WEIGHT + lanes], work[MANTISSA : MANTISSA + lanes] = values, 1.0
