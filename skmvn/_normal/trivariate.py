"""The probability of a cuboid under the trivariate normal law, in log space.

The integrand, phi(x) times the conditional mass of a rectangle, is log-concave. Panels grow from
its mode, shrink towards the places where that mass turns, and are halved until they are resolved.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.bivariate import log_rectangle
from skmvn._normal.interval import LOG_ROOT_2PI, moments

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
#: What gives the last two Legendre coefficients. The rule's error is about their square.
_HIGHEST = np.polynomial.legendre.legvander(_NODES, 15).T[14:] * _WEIGHTS * 15
_RESOLVED = 1e-7
#: A determinant below this is rounding.
_SINGULAR = 2e-14
#: A turn that is narrower than this changes the integral by less than its square, or is a corner.
_SHARPEST = 1e-7
#: The columns of the two inner variables: their limits, and how fast those fall with x.
_LOW, _HIGH, _WIDTH, _GAIN = range(4)


@compiled
def _log_slice(x: float, inner: Array, rho: float) -> float:
    shift, other = inner[0, _GAIN] * x, inner[1, _GAIN] * x
    first = inner[0, _LOW] - shift, inner[0, _HIGH] - shift, inner[0, _WIDTH]
    second = inner[1, _LOW] - other, inner[1, _HIGH] - other, inner[1, _WIDTH]
    return log_rectangle(first, second, rho) - 0.5 * x * x


@compiled
def _turns(inner: Array, rho: float) -> Array:
    """Rows of (x, width): where a limit passes its variable's mean, or a limit of the other."""
    turns, sign = np.empty((8, 2)), math.copysign(1.0, rho)
    closing = inner[0, _GAIN] - sign * inner[1, _GAIN]
    for i in range(2):
        for k in range(2):
            turns[2 * i + k, 0] = inner[i, k] / inner[i, _GAIN]
            turns[2 * i + k, 1] = 1 / abs(inner[i, _GAIN])
            turns[4 + 2 * i + k, 0] = (inner[0, i] - sign * inner[1, k]) / closing
            turns[4 + 2 * i + k, 1] = math.sqrt(2 - 2 * abs(rho)) / abs(closing)
    return turns


@compiled
def _start(low: float, high: float, inner: Array, rho: float, turns: Array) -> tuple[float, float]:
    """A point with mass, if there is one. A singular law has it only between two turns."""
    best = min(max(0.0, low), high)
    value = _log_slice(best, inner, rho)
    for i in range(10 if abs(rho) == 1 else 0):
        left, right = turns[i, 0] if i < 8 else low if i == 8 else -1e3, high
        for j in range(8):
            right = turns[j, 0] if left < turns[j, 0] < right else right
        x = left + 0.5 * min(right - left, 2.0) if i < 9 else right - 1.0
        found = _log_slice(x, inner, rho) if low <= x <= high and math.isfinite(x) else -math.inf
        if found > value:
            best, value = x, found
    return best, value


@compiled
def _peak(
    low: float, high: float, inner: Array, rho: float, turns: Array
) -> tuple[float, float, float]:
    """By golden sections: a point near the mode, its value, and a length over which that holds."""
    best, value = _start(low, high, inner, rho, turns)
    # The integrand is below phi.
    reach = math.sqrt(-2 * value) + 1
    left, right, at_left, at_right = max(low, -reach), min(high, reach), -math.inf, -math.inf
    for _ in range(120 if math.isfinite(value) else 0):
        if (left == best or at_left > value - 1) and (right == best or at_right > value - 1):
            break
        x = best + 0.382 * (left - best if best - left > right - best else right - best)
        if x == best:
            break
        found = _log_slice(x, inner, rho)
        if found > value:
            x, found, best, value = best, value, x, found
        if x < best:
            left, at_left = x, found
        else:
            right, at_right = x, found
    return best, value, right - left


@compiled
def _panel_length(x: float, side: float, turns: Array, longest: float) -> float:
    for k in range(8):
        ahead, width = side * (turns[k, 0] - x), turns[k, 1]
        if not math.isfinite(ahead):
            continue
        if width > _SHARPEST:
            longest = min(longest, max(3 * width, 0.75 * ahead, -3 * ahead))
        elif ahead > 1e-15 * (1 + abs(x)):
            longest = min(longest, ahead)
    return longest


@compiled
def _panel(
    x: float, length: float, inner: Array, rho: float, peak: float
) -> tuple[float, float, float]:
    """Over exp(peak): the integral, what the rule has barely resolved, and the last log value."""
    total = even = odd = value = 0.0
    for k in range(len(_NODES)):
        value = _log_slice(x + 0.5 * length * (1 + _NODES[k]), inner, rho) - peak
        height = 0.5 * abs(length) * math.exp(value)
        total += _WEIGHTS[k] * height
        even, odd = even + _HIGHEST[0, k] * height, odd + _HIGHEST[1, k] * height
    return total, abs(even) + abs(odd), value


@compiled
def _log_integral(low: float, high: float, width: float, inner: Array, rho: float) -> float:
    turns = _turns(inner, rho)
    mode, peak, extent = _peak(low, high, inner, rho, turns)
    if peak < -1e11:
        return peak  # Rounding of the exponent already exceeds the rest of the integral.
    behind = min(mode - low, width)
    ahead, total = width - behind if width < 1.0 else high - mode, 0.0
    tolerance, extent = _RESOLVED - 1e-13 * peak, extent if extent > 0 else width
    for side, reach in ((-1.0, behind), (1.0, ahead)):
        done, value, longest = 0.0, 0.0, 2 * extent
        while done < reach and value > -38.0:
            x = mode + side * done
            shortest = 1e-15 * (abs(mode) + done) + 1e-12 * extent
            length = min(max(_panel_length(x, side, turns, longest), shortest), reach - done)
            part, rough, last = _panel(x, side * length, inner, rho, peak)
            if rough > tolerance * (total + part) and length > shortest:
                longest = length / 2
                continue
            done = reach if length >= reach - done else done + length
            total, value, longest = total + part, last, max(longest, 1.5 * length)
    return peak + math.log(total) - LOG_ROOT_2PI


@compiled
def log_cuboid(cov: Array, limits: Array) -> float:
    """`limits` has the rows low, high and width. No correlation may be 1 or -1."""
    outer, least = 0, math.inf
    for i in range(3):
        log_mass = moments(limits[0, i], limits[1, i], limits[2, i])[0]
        if log_mass < least:
            outer, least = i, log_mass
    if least == -math.inf:
        return least
    inner, spreads, rho = np.empty((2, 4)), 1.0, cov[(outer + 1) % 3, (outer + 2) % 3]
    rho -= cov[outer, (outer + 1) % 3] * cov[outer, (outer + 2) % 3]
    for k in range(2):
        i = (outer + 1 + k) % 3
        spread = math.sqrt((1 - cov[outer, i]) * (1 + cov[outer, i]))
        for column in range(4):
            inner[k, column] = (limits[column, i] if column < 3 else cov[outer, i]) / spread
        spreads *= spread
    is_singular = (spreads - rho) * (spreads + rho) < _SINGULAR * spreads
    rho = math.copysign(1.0, rho) if is_singular else rho / spreads
    return _log_integral(limits[0, outer], limits[1, outer], limits[2, outer], inner, rho)
