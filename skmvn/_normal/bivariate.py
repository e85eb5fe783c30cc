"""The probability of a rectangle under the bivariate normal law, in log space.

The integrand, phi(x) times the conditional mass of the second interval, is log-concave. Panels
grow geometrically from its mode and from the two places where the conditional mass turns, so
neither a far tail nor a correlation near 1 needs a special case. Plackett's formula is ten times
faster, and serves where its absolute accuracy is enough.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._normal.interval import LOG_ROOT_2PI, moments

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_ANGLES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(20)
#: A panel of those angles is right to 1e-15 if it ends at most this many times as far from the
#: pole as it starts (Genz 2004), so above this value the sum is right to a relative 1e-11.
_PANEL_RATIO, _LEAST_VALUE = 4.0, 1e-4

#: Its low end, its high end and its width.
Interval = tuple[float, float, float]


@compiled
def _integrand(x: float, second: Interval, rho: float, spread: float) -> tuple[float, float, float]:
    """Its logarithm, with the slope and minus the curvature of that."""
    low, high = (second[0] - rho * x) / spread, (second[1] - rho * x) / spread
    log_mass, mean, variance = moments(low, high, second[2] / spread)
    gain = rho / spread
    return log_mass - 0.5 * x * x, gain * mean - x, 1 + gain * gain * (1 - variance)


@compiled
def _mode(first: Interval, second: Interval, rho: float, spread: float) -> float:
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
def _panel_length(x: float, side: float, second: Interval, rho: float, spread: float) -> float:
    _, slope, curvature = _integrand(x, second, rho, spread)
    length = 1 / (0.7 * math.sqrt(curvature) + 0.2 * abs(slope))
    for k in range(2):
        if rho != 0.0 and math.isfinite(second[k]):
            ahead, scale = side * (second[k] / rho - x), spread / abs(rho)
            length = min(length, max(1.5 * scale, 0.5 * abs(ahead)))
    return max(length, 4e-16 * abs(x))


@compiled
def _by_plackett(first: Interval, second: Interval, rho: float) -> float:
    """The value under independence, plus the integral of its derivative by the correlation."""
    total, sign, start = 0.0, math.copysign(1.0, rho), math.acos(abs(rho))
    while start < math.pi / 2:
        half = 0.5 * (min(_PANEL_RATIO * start, math.pi / 2) - start)
        for k in range(len(_ANGLES)):
            tangent = math.tan(0.5 * (start + half * (1 + _ANGLES[k])))
            # For the angle a of the correlation, 1 / (1 + cos a) and 1 / (2 sin^2 a).
            together = 0.5 * (1 + tangent**2)
            apart = 0.5 * (together / tangent) ** 2
            for corner in range(4):
                x, y = first[corner // 2], sign * second[corner % 2]
                if abs(x) < 40 and abs(y) < 40:
                    density = math.exp(-apart * (x - y) ** 2 - together * x * y)
                    total += half * _ANGLE_WEIGHTS[k] * (-density if 0 < corner < 3 else density)
        start *= _PANEL_RATIO
    return math.exp(moments(*first)[0] + moments(*second)[0]) + sign * total / (2 * math.pi)


@compiled
def _log_overlap(first: Interval, second: Interval, sign: float) -> float:
    low, high = (second[0], second[1]) if sign > 0 else (-second[1], -second[0])
    width = min(min(first[2], second[2]), min(first[1] - low, high - first[0]))
    return moments(max(low, first[0]), min(high, first[1]), width)[0]


@compiled
def _by_panels(first: Interval, second: Interval, rho: float) -> float:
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
def log_rectangle(first: Interval, second: Interval, rho: float) -> float:
    """The log probability that each variable lies in its interval."""
    if not (first[2] > 0 and second[2] > 0):
        return -math.inf
    if abs(rho) >= 1:
        return _log_overlap(first, second, rho)
    value = _by_plackett(first, second, rho)
    return math.log(value) if value > _LEAST_VALUE else _by_panels(first, second, rho)
