"""The standard normal truncated to an interval, accurate in far tails and on narrow intervals.

Each function takes the width beside the limits, since ``high - low`` loses it on a narrow interval.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: Beyond this lower limit, the moments come from a continued fraction in place of erfc.
_TAIL_START = 4.0

#: An interval narrower than this is outside the sweep's vectorised path.
NARROW_WIDTH = 1e-3
#: An interval farther than this from 0 is outside that path too.
FAR_LIMIT = 25.0


@compiled
def _tail_excess(x: float) -> tuple[float, float]:
    """First two moments of Z - x given Z > x, from Laplace's continued fraction."""
    fraction = 0.0
    for k in range(int(7 + 140 / x), 1, -1):
        fraction = k / (x + fraction)
    first = 1 / (x + fraction)
    return first, first * fraction


@compiled
def _narrow_moments(middle: float, width: float) -> tuple[float, float, float]:
    """`moments` of a narrow interval, by Gauss-Legendre quadrature about its middle."""
    total = first = second = 0.0
    for k in range(8):
        step = 0.5 * width * _NODES[k]
        weight = _WEIGHTS[k] * math.exp(-step * (middle + 0.5 * step))
        total += weight
        first += weight * step
        second += weight * step * step
    first /= total
    log_mass = math.log(0.5 * total) + math.log(width) - 0.5 * middle * middle - LOG_ROOT_2PI
    return log_mass, middle + first, second / total - first * first


@compiled
def _tail_moments(low: float, width: float) -> tuple[float, float, float]:
    """`moments` in the upper tail, from those of the excess over each limit."""
    first, second = _tail_excess(low)
    log_mass = -0.5 * low * low - LOG_ROOT_2PI - math.log(low + first)
    if width * low < 50.0:
        # Remove what lies above the upper limit. `beyond` is its share of the tail's mass.
        far_first, far_second = _tail_excess(low + width)
        beyond = math.exp(-width * (low + 0.5 * width)) * (low + first) / (low + width + far_first)
        first = (first - beyond * (width + far_first)) / (1 - beyond)
        second = (second - beyond * (width * (width + 2 * far_first) + far_second)) / (1 - beyond)
        log_mass += math.log1p(-beyond)
    return log_mass, low + first, second - first * first


@compiled
def _central_moments(low: float, high: float) -> tuple[float, float, float]:
    """`moments` by the usual formulas, for ``high >= -low``."""
    low = max(low, -40.0)
    low_density = math.exp(-0.5 * low * low - LOG_ROOT_2PI)
    mass_above = high_density = high_term = 0.0
    if high < 40.0:
        mass_above = 0.5 * math.erfc(high * _ROOT_HALF)
        high_density = math.exp(-0.5 * high * high - LOG_ROOT_2PI)
        high_term = high * high_density
    if low < 0.0:
        mass_outside = 0.5 * math.erfc(-low * _ROOT_HALF) + mass_above
        mass = 1 - mass_outside
        log_mass = math.log1p(-mass_outside)
    else:
        mass = 0.5 * math.erfc(low * _ROOT_HALF) - mass_above
        log_mass = math.log(mass)
    mean = (low_density - high_density) / mass
    return log_mass, mean, 1 + (low * low_density - high_term) / mass - mean * mean


@compiled
def moments(low: float, high: float, width: float) -> tuple[float, float, float]:
    """Log mass, mean and variance of the standard normal on [low, high]."""
    if not width > 0.0 or low > 1e150 or high < -1e150:
        return -math.inf, 0.0, 0.0
    # Reflect, so that the middle of the interval is not negative.
    sign = 1.0
    if high < -low:
        low, high = -high, -low
        sign = -1.0
    if width < 1.0 and width * (1 + abs(low + 0.5 * width)) < 1.0:
        log_mass, mean, variance = _narrow_moments(low + 0.5 * width, width)
    elif low > _TAIL_START:
        log_mass, mean, variance = _tail_moments(low, width)
    else:
        log_mass, mean, variance = _central_moments(low, high)
    return log_mass, sign * mean, variance


@compiled
def extreme_quantile(low: float, high: float, width: float, level: float) -> float:
    """Quantile on an interval narrower than NARROW_WIDTH or farther than FAR_LIMIT."""
    sign = 1.0
    if high < -low:
        low = -high
        level = 1 - level
        sign = -1.0
    if low > FAR_LIMIT:
        # Out here the log survival function is a quadratic to within 1e-9.
        hazard = low + _tail_excess(low)[0]
        curvature = 1 - 1 / (low * low)
        decay = -math.log1p(level * math.expm1(-width * (hazard + 0.5 * curvature * width)))
        step = 2 * decay / (hazard + math.sqrt(hazard * hazard + 2 * curvature * decay))
    else:
        # On so narrow an interval the log density is nearly linear, and falls by `drop`.
        drop = (low + 0.5 * width) * width
        fraction = -math.log1p(level * math.expm1(-drop)) / drop if drop > 1e-12 else level
        step = width * fraction
    return sign * (low + step)


@compiled
def _fill_moments(limits: Array, out: Array) -> None:
    for i in range(limits.shape[1]):
        out[0, i], out[1, i], out[2, i] = moments(limits[0, i], limits[1, i], limits[2, i])


def interval_moments(low: Array, high: Array, width: Array) -> Array:
    """`moments` elementwise: log mass, mean and variance along a new first axis."""
    limits = np.array(np.broadcast_arrays(low, high, width), dtype=np.float64, order="C")
    out = np.empty_like(limits)
    _fill_moments(limits.reshape(3, -1), out.reshape(3, -1))
    return out
