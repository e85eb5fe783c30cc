"""The compiled inner loop of the sweep: one block of variables, vectorised across samples.

Under the proposal, a variable is ``centre + offset + slope * z``, and a Gaussian surrogate
``exp(-precision * d^2 / 2 + force * d)``, with d its distance from the centre, is divided out
before z is drawn within the limits. With no surrogates this is Genz's (1992) sweep, with forces
alone it is Botev's (2017) tilted one, and with both it is guided by expectation propagation.

For each variable, `walk_block` finds the offset that the earlier variables give it, turns its
limits into limits on z (`_constrain`), standardises those (`_reflect`), and draws z while
multiplying the weight by the mass between them (`_draw`).

All per-sample values live in one flat array at fixed distances, which lets the compiler prove that
they do not overlap. Each short pass is a loop of its own, and selects values in place of branching
where it can, so that it vectorises.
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
#: A limit more standard deviations into the tail than this needs float64.
_DEEP = 7.0

# The `work` array has 15 rows, each with an entry a sample. These are the starts of the rows.
_STRIDE = MAX_LANES + 40
WORK_SIZE = 15 * _STRIDE
SCALE = 0  # The radial scale of Student's t, which multiplies the limits; 1 for a normal vector.
BLEND = _STRIDE  # Where that scale lies between the surrogates' two anchors, 0 and 1.
LOG_WEIGHT = 2 * _STRIDE  # The weight so far is exp(LOG_WEIGHT) * MANTISSA.
MANTISSA = 3 * _STRIDE
_OFFSET = 4 * _STRIDE  # What the earlier variables add to this one.
_LOW = 5 * _STRIDE  # The limits on z, and the distance between them.
_HIGH = 6 * _STRIDE
_WIDTH = 7 * _STRIDE
_PULL = 8 * _STRIDE  # The coefficient of z in its log density; after `_reflect`, the mean of z.
_LEVEL = 9 * _STRIDE  # The uniform number from which z is drawn.
_SIGN = 10 * _STRIDE  # -1 where `_reflect` mirrored the interval.
_NEAR = 11 * _STRIDE  # Phi at the upper and at the lower limit, after that mirroring.
_FAR = 12 * _STRIDE
_DRAW = 13 * _STRIDE  # The standardised draw.
_SHIFTS = 14 * _STRIDE  # Scratch space for the random shifts of the points.

#: The columns of `table`, which has a row a variable. A step is multiplied by the sample's blend.
LOWER, UPPER, WIDTH, PRECISION, FORCE, FORCE_STEP, CENTRE, CENTRE_STEP, SLOPE = range(9)


@inlined
def _add_earlier(total: Array, state: Array, indices: Array, values: Array) -> None:
    """Add ``values @ state[indices]`` to `total`, four rows at a time."""
    whole = len(indices) - len(indices) % 4
    for k in range(0, whole, 4):
        a = state[indices[k]]
        b = state[indices[k + 1]]
        c = state[indices[k + 2]]
        d = state[indices[k + 3]]
        va = values[k]
        vb = values[k + 1]
        vc = values[k + 2]
        vd = values[k + 3]
        for s in range(len(total)):
            total[s] += (va * a[s] + vb * b[s]) + (vc * c[s] + vd * d[s])
    for k in range(whole, len(indices)):
        a = state[indices[k]]
        va = values[k]
        for s in range(len(total)):
            total[s] += va * a[s]


@inlined
def _constrain(work: Array, lanes: int, row: Array, is_first: bool) -> None:
    """Turn one variable's limits into limits on z, and divide its surrogate out.

    Under a singular covariance several variables share one z. Unless this one `is_first` of them,
    its interval is intersected with theirs.
    """
    slope = row[SLOPE]
    precision = row[PRECISION]
    inverse = 1 / slope
    lower, upper = (row[LOWER], row[UPPER]) if slope > 0 else (row[UPPER], row[LOWER])
    extent = row[WIDTH] * abs(inverse)
    force = row[FORCE]
    force_step = row[FORCE_STEP]
    centre = row[CENTRE]
    centre_step = row[CENTRE_STEP]
    for s in range(lanes):
        offset = work[_OFFSET + s]
        scale = work[SCALE + s]
        blend = work[BLEND + s]
        mean = offset + (centre + blend * centre_step)
        low = (lower * scale - mean) * inverse
        high = (upper * scale - mean) * inverse
        width = extent * scale
        blended_force = force + blend * force_step
        pull = slope * (precision * offset - blended_force)
        work[LOG_WEIGHT + s] += offset * (0.5 * precision * offset - blended_force)
        if not is_first:
            overlap = min(work[_HIGH + s] - low, high - work[_LOW + s])
            width = min(min(width, work[_WIDTH + s]), overlap)
            low = max(low, work[_LOW + s])
            high = min(high, work[_HIGH + s])
            pull += work[_PULL + s]
        work[_LOW + s] = low
        work[_HIGH + s] = high
        work[_WIDTH + s] = width
        work[_PULL + s] = pull


@inlined
def _reflect(work: Array, lanes: int, variance: float) -> tuple[int, int, int]:
    """Standardise the limits on z, and mirror them into the lower tail, where Phi is accurate.

    Returns how many lanes need Phi at the upper (near) limit, how many at the lower (far) one,
    and how many have an interval that is deep in the tail or very narrow.
    """
    inverse = 1 / math.sqrt(variance)
    n_near = n_far = n_deep = 0
    for s in range(lanes):
        mean = variance * work[_PULL + s]
        work[LOG_WEIGHT + s] += 0.5 * mean * work[_PULL + s]
        low = (work[_LOW + s] - mean) * inverse
        high = (work[_HIGH + s] - mean) * inverse
        width = work[_WIDTH + s] * inverse
        flip = high > -low
        near = -low if flip else high
        far = -high if flip else low
        work[_LEVEL + s] = 1.0 - work[_LEVEL + s] if flip else work[_LEVEL + s]
        work[_SIGN + s] = -1.0 if flip else 1.0
        work[_PULL + s] = mean
        work[_LOW + s] = far
        work[_HIGH + s] = near
        work[_WIDTH + s] = width
        work[_NEAR + s] = 1.0
        work[_FAR + s] = 0.0
        n_near += near < 8.0
        n_far += (far > -8.0) | (width < 8.0)
        n_deep += (near < -_DEEP) | (width < NARROW_WIDTH)
    return n_near, n_far, n_deep


@inlined
def _draw_single(work: Array, single: Array, lanes: int) -> None:
    """Do `_draw` in float32, when only the near limit matters and it is not deep.

    `single` is two rows of scratch space. A probability near 1 would lose its digits in float32,
    so the level and the mass are stored as q if q is under a half, and otherwise as q - 1.
    """
    one = np.float32(1)
    for s in range(lanes):
        level = work[_LEVEL + s]
        single[s] = work[_HIGH + s]
        single[_STRIDE + s] = level if level < 0.5 else level - 1.0
    for s in range(lanes):
        near = single[s]
        level = single[_STRIDE + s]
        tail = upper_tail(abs(near))
        mass, outside = (tail, one - tail) if near < 0 else (one - tail, tail)
        below = (level if level > 0 else one + level) * mass
        above = outside + (one - level if level > 0 else -level) * mass
        single[s] = tail if near < 0 else -tail
        # The smaller tail of the draw, with the sign that the draw will have.
        single[_STRIDE + s] = -below if below < above else above
    for s in range(lanes):
        tail = single[_STRIDE + s]
        size = upper_quantile(abs(tail))
        single[_STRIDE + s] = -size if tail < 0 else size
    for s in range(lanes):
        mass = np.float64(single[s])
        mantissa, power = split_power(work[MANTISSA + s] * (mass if mass > 0 else 1.0 + mass))
        work[MANTISSA + s] = mantissa
        work[_DRAW + s] = single[_STRIDE + s]
        work[LOG_WEIGHT + s] += power * LOG_2


@inlined
def _draw(work: Array, lanes: int, n_near: int, n_far: int, n_deep: int) -> None:
    """Multiply the weights by the mass within the limits, and draw there by inverting Phi."""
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
    if not n_deep:
        return
    # Redo the extreme lanes one by one, with slower functions that keep their accuracy there.
    for s in range(lanes):
        low = work[_LOW + s]
        high = work[_HIGH + s]
        width = work[_WIDTH + s]
        if high < -FAR_LIMIT or width < NARROW_WIDTH:
            work[LOG_WEIGHT + s] += moments(low, high, width)[0]
            has_weight = work[LOG_WEIGHT + s] > -math.inf
            level = work[_LEVEL + s]
            work[_DRAW + s] = extreme_quantile(low, high, width, level) if has_weight else 0.0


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
    """Draw one block of variables into `state`, and update the weights in `work`.

    `totals`, of shape (block size, lanes), holds what earlier blocks add to the variables from
    `first_row` on. `starts` to `columns` are the factor's `SparseRows`, and `generators` to `seed`
    are the `Batch`. A row of `state` gets z, or the centred variable if `holds_variables`.
    """
    lanes = state.shape[1]
    levels = work[_LEVEL:]
    shifts = work[_SHIFTS : _SHIFTS + lanes // len(phases)]
    single = np.empty(2 * _STRIDE, dtype=np.float32)
    curvature = 1.0  # The precision of z, once its surrogates are divided out.
    is_first = True
    for i in range(first_row, first_row + len(totals)):
        total = totals[i - first_row]
        row = table[i]
        column = columns[i]
        _add_earlier(
            total, state, indices[starts[i] : starts[i + 1]], values[starts[i] : starts[i + 1]]
        )
        for s in range(lanes):
            work[_OFFSET + s] = total[s]
        _constrain(work, lanes, row, is_first)
        curvature -= row[PRECISION] * row[SLOPE] * row[SLOPE]
        # z is drawn at the last variable that uses it, and the next variable starts a new one.
        is_first = column >= 0
        if column >= 0:
            # Coordinate 0 of a point is kept for the radial scale.
            fill_uniforms(levels, phases, shifts, generators[column + 1], column + 1, seed)
            n_near, n_far, n_deep = _reflect(work, lanes, 1 / curvature)
            if state.itemsize == 4 and not (n_far or n_deep):
                _draw_single(work, single, lanes)
            else:
                _draw(work, lanes, n_near, n_far, n_deep)
            deviation = 1 / math.sqrt(curvature)
            drawn = state[column]
            offset_gain, z_gain = (1.0, row[SLOPE]) if holds_variables else (0.0, 1.0)
            for s in range(lanes):
                z = work[_PULL + s] + deviation * work[_SIGN + s] * work[_DRAW + s]
                drawn[s] = offset_gain * work[_OFFSET + s] + z_gain * z
            curvature = 1.0


def log_curvatures(table: Array, columns: Array) -> Array:
    """Return, for each z, the log precision that is left once its surrogates are divided out."""
    draws_z = columns >= 0
    z_index: Array = np.cumsum(draws_z) - draws_z  # How many are drawn before each row.
    return np.log1p(-np.bincount(z_index, weights=table[:, PRECISION] * table[:, SLOPE] ** 2))


def log_weights(work: Array, lanes: int) -> Array:
    """Return each sample's log weight, over the variables drawn so far."""
    return work[LOG_WEIGHT : LOG_WEIGHT + lanes] + np.log(work[MANTISSA : MANTISSA + lanes])


def set_log_weights(work: Array, lanes: int, values: Any) -> None:
    work[LOG_WEIGHT : LOG_WEIGHT + lanes] = values
    work[MANTISSA : MANTISSA + lanes] = 1.0
