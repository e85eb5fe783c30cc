"""The reverse pass: the exact derivatives of the tilted sweep's estimate of log p.

With cov = L L', d the diagonal of L and C = L / d less the identity, a sample is z = mu + t, where
t is a standard normal truncated to (a, b) = limits / d - C z - mu, and its log weight is

    sum(log mass(a, b) - mu z + mu^2 / 2).

The tilt is mu = C' m, with m the truncated means of `proposals.tilting`, so it moves with the
inputs too. It is a fixed point, and the pass goes through it by one solve with Newton's matrix.

A name with `by_` is a derivative of log p. The array `by`, of shape (size, size + 3), collects the
derivatives by C, and in its last columns those by the limits over d and by mu. It goes through
`through_sweep` for each batch, then `through_tilt`, and then `through_factor`.
"""

import math

import numpy as np

from skmvn._core.jit import compiled, inlined
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative, normal_cdf
from skmvn._normal.interval import FAR_LIMIT, LOG_ROOT_2PI, NARROW_WIDTH, moments
from skmvn._sampling.integrands.kernel import CENTRE, FORCE, LOWER, UPPER, WIDTH
from skmvn._sampling.points.lattice import REPLICATES, fill_uniforms
from skmvn._sampling.small import tilt
from skmvn._sampling.small.tilt import dot

# The last columns of `by`.
_BY_LOWER = -3
_BY_UPPER = -2
_BY_TILT = -1
#: The rows of `scratch`, which has a column a sample. A dot product with `_ONES` is a fast sum.
_OFFSET, _LEVEL, _MASS, _BY_END, _BY_OFFSET, _ONES, _SCRATCH_ROWS = range(7)


@inlined
def add_multiple(total: Array, factor: float, values: Array) -> None:
    """Add `factor` times the leading entries of `values` to `total`."""
    for s in range(len(total)):
        total[s] += factor * values[s]


@compiled
def _through_limit(
    limits: tuple[float, float, float],
    side: int,
    draws: tuple[Array, float],
    by_draws: Array,
    weights: Array,
    scratch: Array,
) -> float:
    """Return the derivative by one variable's lower limit (side 0) or upper limit (side 1).

    It also adds each sample's derivative by its offset to `scratch`. An end of the interval moves
    the mass by its density, and the draw t by phi(end) / phi(t) times the uniform level, or for
    the lower end times one minus that level.
    """
    low, high, width = limits
    z, mean = draws
    sign = 2.0 * side - 1
    offsets = scratch[_OFFSET]
    levels = scratch[_LEVEL]
    masses = scratch[_MASS]
    by_end = scratch[_BY_END]
    limit = high if side else low
    for s in range(len(z)):
        end = limit - offsets[s]
        by_end[s] = sign * weights[s] * exp_negative(-0.5 * end * end - LOG_ROOT_2PI) / masses[s]
    # Redo in logarithms the samples that `_fill_masses` marked as extreme.
    for s in range(len(z)):
        if masses[s] > 1.5:
            log_mass = moments(low - offsets[s], high - offsets[s], width)[0]
            log_density = -0.5 * (limit - offsets[s]) ** 2 - LOG_ROOT_2PI
            by_end[s] = sign * weights[s] * math.exp(log_density - log_mass) if weights[s] else 0.0
    for s in range(len(z)):
        end = limit - offsets[s]
        t = z[s] + mean
        ratio = exp_negative(min(0.5 * (t - end) * (t + end), 600.0))
        by_end[s] += by_draws[s] * (1 - side + sign * levels[s]) * ratio
    add_multiple(scratch[_BY_OFFSET], -1.0, by_end)
    return dot(by_end, scratch[_ONES], len(z))


@compiled
def _fill_masses(limits: tuple[float, float, float], scratch: Array) -> None:
    """Fill in each sample's mass within the limits; 2 marks an interval too far out or narrow."""
    low, high, width = limits
    offsets = scratch[_OFFSET]
    masses = scratch[_MASS]
    for s in range(len(masses)):
        near = min(high - offsets[s], offsets[s] - low)
        masses[s] = 2.0 if (near < -FAR_LIMIT) | (width < NARROW_WIDTH) else normal_cdf(near)
    if width < math.inf:
        for s in range(len(masses)):
            far = min(low - offsets[s], offsets[s] - high)
            masses[s] -= 0.0 if masses[s] > 1.5 else normal_cdf(far)


@compiled
def through_sweep(
    factor: Array,
    table: Array,
    points: tuple[Array, Array, int],
    z: Array,
    weights: Array,
    by: Array,
) -> None:
    """Add to `by` the derivatives of each sample's log weight, times that weight.

    `z`, of shape (size, lanes), is as the kernel leaves it: without its centre, mu + m.
    """
    size, lanes = z.shape
    generators, phases, seed = points
    by_z = np.zeros((size, lanes))
    scratch = np.ones((_SCRATCH_ROWS, lanes))
    offsets = scratch[_OFFSET]
    by_offsets = scratch[_BY_OFFSET]
    total_weight = dot(weights, scratch[_ONES], lanes)
    centres = _centres(factor, table)
    shifts = np.empty(REPLICATES)
    for i in range(size - 1, -1, -1):
        inverse = 1 / factor[i, i]
        mean = table[i, FORCE] * factor[i, i]
        for s in range(lanes):
            offsets[s] = table[i, CENTRE] * inverse - mean
            by_offsets[s] = 0.0
        for j in range(i):
            add_multiple(offsets, factor[i, j] * inverse, z[j])
        add_multiple(by_z[i], mean - centres[i], weights)
        fill_uniforms(scratch[_LEVEL], phases, shifts, generators[i + 1], i + 1, seed)
        limits = table[i, LOWER] * inverse, table[i, UPPER] * inverse, table[i, WIDTH] * inverse
        _fill_masses(limits, scratch)
        for side in range(2):
            if math.isfinite(limits[side]):
                by_limit = _through_limit(limits, side, (z[i], mean), by_z[i], weights, scratch)
                by[i, _BY_LOWER + side] += by_limit
        by_offset = dot(by_offsets, scratch[_ONES], lanes)
        by[i, _BY_TILT] += by_offset + dot(by_z[i], scratch[_ONES], lanes)
        by[i, _BY_TILT] -= dot(weights, z[i], lanes) + mean * total_weight
        for j in range(i):
            by[i, j] += dot(by_offsets, z[j], lanes) + by_offset * centres[j]
            add_multiple(by_z[j], factor[i, j] * inverse, by_offsets)


@compiled
def _centres(factor: Array, table: Array) -> Array:
    """Return L' g, with g the forces, which is mu + m."""
    centres = np.zeros(len(factor))
    for i in range(len(factor)):
        add_multiple(centres[: i + 1], table[i, FORCE], factor[i])
    return centres


@compiled
def _lower_share(low: float, high: float, width: float, mean: float) -> float:
    """Return the lower limit's share of the change in a truncated mean when both limits move."""
    if not (math.isfinite(low) and math.isfinite(high)):
        return 1.0 if math.isfinite(low) else 0.0
    position = min(max((mean - low) / width, 1e-9), 1 - 1e-9)
    return 1 / (1 + math.exp(-0.5 * width * (low + high)) * (1 - position) / position)


@compiled
def through_tilt(cov: Array, factor: Array, table: Array, search: Array, by: Array) -> None:
    """Carry the derivatives by mu in `by` over to those by C and by the limits over d.

    The means m solve m = mean(limits / d - (A - I) m), with A = (I + C)(I + C)'.
    """
    size = len(cov)
    centres = _centres(factor, table)
    by_tilt = by[:, _BY_TILT].copy()
    adjoint = np.empty(size)
    for i in range(size):
        adjoint[i] = dot(factor[i], by_tilt, i)
    tilt.solve_newton(cov, table, search, np.empty((size, size)), adjoint)
    projected = np.zeros(size)  # L' adjoint.
    for i in range(size):
        add_multiple(projected[: i + 1], adjoint[i], factor[i])
    for i in range(size):
        slope = factor[i, i]
        eta = search[tilt.ETA, i]
        mean = table[i, FORCE] * slope
        by_both_limits = adjoint[i] * slope
        low = table[i, LOWER] / slope - eta
        high = table[i, UPPER] / slope - eta
        share = _lower_share(low, high, table[i, WIDTH] / slope, mean)
        by[i, _BY_LOWER] += share * by_both_limits
        by[i, _BY_UPPER] += (1 - share) * by_both_limits
        for j in range(i):
            by[i, j] += mean * (by_tilt[j] - projected[j]) - by_both_limits * centres[j]


@compiled
def through_factor(factor: Array, table: Array, by: Array, by_limits: Array, by_cov: Array) -> None:
    """Fill in `by_limits`, of shape (2, size), and `by_cov` from `by`, which is overwritten."""
    # From C and the limits over d, to L and the limits.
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
    # From L to cov, back along the loops of the Cholesky factorisation.
    for i in range(len(factor) - 1, -1, -1):
        for j in range(i, -1, -1):
            entry = by[i, j] / factor[j, j]
            by_cov[i, j] = by_cov[j, i] = 0.5 * entry
            add_multiple(by[i, :j], -entry, factor[j])
            if j < i:
                add_multiple(by[j, : j + 1], -entry, factor[i])
