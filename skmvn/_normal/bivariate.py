"""The log probability of a rectangle under the standard bivariate normal distribution.

Plackett's formula is tried first. Its accuracy is absolute, so a small probability is computed
again, ten times more slowly, as the integral over the first interval of

    phi(x) * P(the second variable is in its interval | x).

That integrand is log-concave. Gauss-Legendre panels grow geometrically from its mode and from the
two points where the conditional mean crosses a limit, so neither a far tail nor a correlation near
1 needs a special case.

Throughout, `rho` is the correlation and `std` is the conditional standard deviation,
sqrt(1 - rho^2).
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._normal.interval import LOG_ROOT_2PI, moments

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_ANGLE_NODES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(20)
#: Plackett's integrand is singular at the angle 0. A panel is accurate to 1e-15 if its last angle
#: is at most this many times its first (Genz 2004).
_PANEL_RATIO = 4.0
#: Above this probability, that absolute accuracy is a relative 1e-11.
_SMALLEST_BY_PLACKETT = 1e-4

#: (lower limit, upper limit, width).
Interval = tuple[float, float, float]


@compiled
def _log_integrand(
    x: float, second: Interval, rho: float, std: float
) -> tuple[float, float, float]:
    """The log integrand without its constant, its derivative, and minus its second derivative."""
    low = (second[0] - rho * x) / std
    high = (second[1] - rho * x) / std
    log_mass, mean, variance = moments(low, high, second[2] / std)
    rate = rho / std
    return log_mass - 0.5 * x * x, rate * mean - x, 1 + rate * rate * (1 - variance)


@compiled
def _mode(first: Interval, second: Interval, rho: float, std: float) -> float:
    """A point near the integrand's maximum on the first interval, by bisection."""
    x = min(max(0.0, first[0]), first[1])
    left = first[0]
    right = first[1]
    for _ in range(200):
        slope = _log_integrand(x, second, rho, std)[1]
        # The curvature is at least 1, so the mode lies within |slope| of x.
        if slope > 0:
            left = x
            right = min(right, x + slope)
        else:
            left = max(left, x + slope)
            right = x
        if (right - left) * abs(slope) < 1e-3:
            break
        x = 0.5 * (left + right)
    return x


@compiled
def _panel_length(x: float, side: float, second: Interval, rho: float, std: float) -> float:
    """The length of a panel that starts at x and runs in the direction `side`, -1 or 1."""
    _, slope, curvature = _log_integrand(x, second, rho, std)
    length = 1 / (0.7 * math.sqrt(curvature) + 0.2 * abs(slope))
    for k in range(2):
        if rho != 0.0 and math.isfinite(second[k]):
            # The conditional mass changes fast where the conditional mean crosses this limit.
            to_crossing = side * (second[k] / rho - x)
            crossing_width = std / abs(rho)
            length = min(length, max(1.5 * crossing_width, 0.5 * abs(to_crossing)))
    return max(length, 4e-16 * abs(x))


@compiled
def _by_plackett(first: Interval, second: Interval, rho: float) -> float:
    """The probability under independence, plus the integral of its derivative by the correlation.

    That derivative is a signed sum of the density at the four corners. With |rho| = cos(a), the
    integral runs over the angle a.
    """
    total = 0.0
    sign = math.copysign(1.0, rho)
    start = math.acos(abs(rho))
    while start < math.pi / 2:
        half_length = 0.5 * (min(_PANEL_RATIO * start, math.pi / 2) - start)
        for k in range(len(_ANGLE_NODES)):
            tangent = math.tan(0.5 * (start + half_length * (1 + _ANGLE_NODES[k])))
            product_weight = 0.5 * (1 + tangent**2)  # 1 / (1 + cos a)
            gap_weight = 0.5 * (product_weight / tangent) ** 2  # 1 / (2 sin^2 a)
            for corner in range(4):
                x = first[corner // 2]
                y = sign * second[corner % 2]
                if abs(x) < 40 and abs(y) < 40:
                    density = math.exp(-gap_weight * (x - y) ** 2 - product_weight * x * y)
                    # Corners 1 and 2 pair a lower limit with an upper one.
                    signed_density = -density if 0 < corner < 3 else density
                    total += half_length * _ANGLE_WEIGHTS[k] * signed_density
        start *= _PANEL_RATIO
    return math.exp(moments(*first)[0] + moments(*second)[0]) + sign * total / (2 * math.pi)


@compiled
def _log_overlap(first: Interval, second: Interval, sign: float) -> float:
    """The log probability when the second variable is `sign` times the first."""
    low = second[0]
    high = second[1]
    if not sign > 0:
        low, high = -high, -low
    width = min(min(first[2], second[2]), min(first[1] - low, high - first[0]))
    return moments(max(low, first[0]), min(high, first[1]), width)[0]


@compiled
def _by_panels(first: Interval, second: Interval, rho: float) -> float:
    """The log probability, by quadrature over the narrower interval, outwards from the mode."""
    if second[2] < first[2]:
        first, second = second, first
    std = math.sqrt((1 - rho) * (1 + rho))
    mode = _mode(first, second, rho, std)
    log_peak = _log_integrand(mode, second, rho, std)[0]
    if log_peak < -1e14:
        return log_peak  # Rounding of the exponent already exceeds the rest of the integral.
    left_span = min(mode - first[0], first[2])
    right_span = first[2] - left_span if first[2] < 1.0 else first[1] - mode
    total = 0.0
    for side, span in ((-1.0, left_span), (1.0, right_span)):
        covered = 0.0
        log_height = 0.0
        while covered < span and log_height > -42.0:
            length = _panel_length(mode + side * covered, side, second, rho, std)
            length = min(length, span - covered)
            for k in range(10):
                x = mode + side * (covered + 0.5 * length * (1 + _NODES[k]))
                log_height = _log_integrand(x, second, rho, std)[0] - log_peak
                total += 0.5 * length * _WEIGHTS[k] * math.exp(log_height)
            covered = span if length >= span - covered else covered + length
    return log_peak + math.log(total) - LOG_ROOT_2PI


@compiled
def log_rectangle(first: Interval, second: Interval, rho: float) -> float:
    """The log probability that two standard normals with correlation `rho` lie in the intervals."""
    if not (first[2] > 0 and second[2] > 0):
        return -math.inf
    if abs(rho) >= 1:
        return _log_overlap(first, second, rho)
    probability = _by_plackett(first, second, rho)
    if probability > _SMALLEST_BY_PLACKETT:
        return math.log(probability)
    return _by_panels(first, second, rho)
