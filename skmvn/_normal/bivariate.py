"""The probability of a rectangle under the bivariate normal law, in log space.

The integrand, phi(x) times the conditional mass of the second interval, is log-concave. Panels
grow geometrically from its mode and from the two places where the conditional mass turns, so
neither a far tail nor a correlation near 1 needs a special case.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.interval import LOG_ROOT_2PI, moments

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


@compiled
def _integrand(x: float, second: Array, rho: float, spread: float) -> tuple[float, float, float]:
    """Its logarithm, with the slope and minus the curvature of that."""
    low, high = (second[0] - rho * x) / spread, (second[1] - rho * x) / spread
    log_mass, mean, variance = moments(low, high, second[2] / spread)
    gain = rho / spread
    return log_mass - 0.5 * x * x, gain * mean - x, 1 + gain * gain * (1 - variance)


@compiled
def _mode(first: Array, second: Array, rho: float, spread: float) -> float:
    x = min(max(0.0, first[0]), first[1])
    left, right = first[0], first[1]
    for _ in range(200):
        _, slope, curvature = _integrand(x, second, rho, spread)
        # The curvature is at least 1, so the mode lies within |slope| of x.
        if slope > 0:
            left, right = x, min(right, x + slope)
        else:
            left, right = max(left, x + slope), x
        if (right - left) * abs(slope) < 1e-3:
            break
        x = 0.5 * (left + right)
    return x


@compiled
def _panel_length(x: float, side: float, second: Array, rho: float, spread: float) -> float:
    _, slope, curvature = _integrand(x, second, rho, spread)
    length = 1 / (0.7 * math.sqrt(curvature) + 0.2 * abs(slope))
    for k in range(2):
        if rho != 0.0 and math.isfinite(second[k]):
            ahead, scale = side * (second[k] / rho - x), spread / abs(rho)
            length = min(length, max(1.5 * scale, 0.5 * abs(ahead)))
    return max(length, 4e-16 * abs(x))


@compiled
def log_rectangle(first: Array, second: Array, rho: float) -> float:
    """Log probability of two intervals, each given as (low, high, width), for |rho| < 1."""
    if not (first[2] > 0 and second[2] > 0):
        return -math.inf
    if second[2] < first[2]:
        first, second = second, first
    spread = math.sqrt((1 - rho) * (1 + rho))
    mode = _mode(first, second, rho, spread)
    peak = _integrand(mode, second, rho, spread)[0]
    if peak < -1e14:
        return peak  # Rounding of the exponent already exceeds the rest of the integral.
    behind = min(mode - first[0], first[2])
    ahead = first[2] - behind if first[2] < 1.0 else first[1] - mode
    total = 0.0
    for side, reach in ((-1.0, behind), (1.0, ahead)):
        done, value = 0.0, 0.0
        while done < reach and value > -42.0:
            length = min(_panel_length(mode + side * done, side, second, rho, spread), reach - done)
            for k in range(10):
                x = mode + side * (done + 0.5 * length * (1 + _NODES[k]))
                value = _integrand(x, second, rho, spread)[0] - peak
                total += 0.5 * length * _WEIGHTS[k] * math.exp(value)
            done = reach if length >= reach - done else done + length
    return peak + math.log(total) - LOG_ROOT_2PI


@compiled
def log_rectangles(first: Array, second: Array, rho: float) -> Array:
    """`log_rectangle` for each row of `first` and `second`."""
    out = np.empty(len(first))
    for i in range(len(first)):
        out[i] = log_rectangle(first[i], second[i], rho)
    return out
