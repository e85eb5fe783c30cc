"""The log probability of a cuboid under the standard trivariate normal distribution.

The least likely variable is the *outer* one, x. The probability is the integral over its interval
of

    phi(x) * P(the two *inner* variables are in their rectangle | x).

That integrand is log-concave. Gauss-Legendre panels grow from its mode, shrink towards the
*transitions*, where the rectangle's mass changes fast, and are halved until they are accurate.

Throughout, `inner` has shape (2, 4), with the columns below, and `rho` is the correlation of the
inner variables given x.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.bivariate import log_rectangle
from skmvn._normal.interval import LOG_ROOT_2PI, moments

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
#: Maps the values at the nodes to their last two Legendre coefficients. The rule's error is about
#: the square of those.
_LAST_COEFFICIENTS = np.polynomial.legendre.legvander(_NODES, 15).T[14:] * _WEIGHTS * 15
#: A panel is accepted when those coefficients are below this share of the integral so far.
_PANEL_TOLERANCE = 1e-7
#: A determinant below this is rounding error.
_SINGULAR = 2e-14
#: A narrower transition is treated as a corner, which changes the integral by less than its square.
_NARROWEST_TRANSITION = 1e-7
#: The columns of `inner`, in conditional standard deviations: the limits at x = 0, their width, and
#: the rate at which they fall as x rises.
_LOW, _HIGH, _WIDTH, _RATE = range(4)


@compiled
def _log_integrand(x: float, inner: Array, rho: float) -> float:
    """The log integrand, without the constant of phi."""
    first_shift = inner[0, _RATE] * x
    second_shift = inner[1, _RATE] * x
    first = (inner[0, _LOW] - first_shift, inner[0, _HIGH] - first_shift, inner[0, _WIDTH])
    second = (inner[1, _LOW] - second_shift, inner[1, _HIGH] - second_shift, inner[1, _WIDTH])
    return log_rectangle(first, second, rho) - 0.5 * x * x


@compiled
def _transitions(inner: Array, rho: float) -> Array:
    """The position and the width of each transition, of shape (8, 2). Some may not be finite.

    In the first four, an inner variable's conditional mean crosses one of its limits. In the last
    four, a limit of one crosses a limit of the other, which matters when |rho| is near 1.
    """
    transitions = np.empty((8, 2))
    sign = math.copysign(1.0, rho)
    relative_rate = inner[0, _RATE] - sign * inner[1, _RATE]
    for i in range(2):
        for k in range(2):
            transitions[2 * i + k, 0] = inner[i, k] / inner[i, _RATE]
            transitions[2 * i + k, 1] = 1 / abs(inner[i, _RATE])
            transitions[4 + 2 * i + k, 0] = (inner[0, i] - sign * inner[1, k]) / relative_rate
            transitions[4 + 2 * i + k, 1] = math.sqrt(2 - 2 * abs(rho)) / abs(relative_rate)
    return transitions


@compiled
def _trial_point(i: int, low: float, high: float, transitions: Array) -> float:
    """A point just after transition i (0 to 7), after `low` (8), or before all transitions (9)."""
    if i < 8:
        left = transitions[i, 0]
    elif i == 8:
        left = low
    else:
        left = -1e3
    right = high
    for j in range(8):
        if left < transitions[j, 0] < right:
            right = transitions[j, 0]
    return left + 0.5 * min(right - left, 2.0) if i < 9 else right - 1.0


@compiled
def _starting_point(
    low: float, high: float, inner: Array, rho: float, transitions: Array
) -> tuple[float, float]:
    """A point where the integrand is positive, if there is one, and the log integrand there."""
    best = min(max(0.0, low), high)
    at_best = _log_integrand(best, inner, rho)
    if abs(rho) != 1:
        return best, at_best
    # A singular distribution has mass only between two transitions, so try each gap.
    for i in range(10):
        x = _trial_point(i, low, high, transitions)
        if low <= x <= high and math.isfinite(x):
            at_x = _log_integrand(x, inner, rho)
            if at_x > at_best:
                best = x
                at_best = at_x
    return best, at_best


@compiled
def _mode(
    low: float, high: float, inner: Array, rho: float, transitions: Array
) -> tuple[float, float, float]:
    """A point near the mode, the log integrand there, and the length of the bracket around it.

    A golden-section search stops once the log integrand at both ends is within 1 of the best.
    """
    best, at_best = _starting_point(low, high, inner, rho, transitions)
    # The integrand is below phi, which bounds where it can exceed its value at the start.
    bound = math.sqrt(-2 * at_best) + 1
    left = max(low, -bound)
    right = min(high, bound)
    if not math.isfinite(at_best):
        return best, at_best, right - left
    at_left = at_right = -math.inf
    for _ in range(120):
        if (left == best or at_left > at_best - 1) and (right == best or at_right > at_best - 1):
            break
        to_farther_end = left - best if best - left > right - best else right - best
        x = best + 0.382 * to_farther_end
        if x == best:
            break
        at_x = _log_integrand(x, inner, rho)
        if at_x > at_best:
            x, best = best, x
            at_x, at_best = at_best, at_x
        if x < best:
            left = x
            at_left = at_x
        else:
            right = x
            at_right = at_x
    return best, at_best, right - left


@compiled
def _panel_length(x: float, side: float, transitions: Array, longest: float) -> float:
    """The length, at most `longest`, of a panel from x in the direction `side`, -1 or 1."""
    for k in range(8):
        ahead = side * (transitions[k, 0] - x)
        width = transitions[k, 1]
        if not math.isfinite(ahead):
            continue
        if width > _NARROWEST_TRANSITION:
            longest = min(longest, max(3 * width, 0.75 * ahead, -3 * ahead))
        elif ahead > 1e-15 * (1 + abs(x)):
            longest = min(longest, ahead)
    return longest


@compiled
def _integrate_panel(
    x: float, length: float, inner: Array, rho: float, log_peak: float
) -> tuple[float, float, float]:
    """Integrate from x over a signed `length`, with the integrand divided by exp(log_peak).

    Returns the integral, the size of its last two Legendre coefficients, and the log of the
    integrand at the last node.
    """
    total = even = odd = log_height = 0.0
    for k in range(len(_NODES)):
        log_height = _log_integrand(x + 0.5 * length * (1 + _NODES[k]), inner, rho) - log_peak
        height = 0.5 * abs(length) * math.exp(log_height)
        total += _WEIGHTS[k] * height
        even += _LAST_COEFFICIENTS[0, k] * height
        odd += _LAST_COEFFICIENTS[1, k] * height
    return total, abs(even) + abs(odd), log_height


@compiled
def _log_integral(low: float, high: float, width: float, inner: Array, rho: float) -> float:
    """The log of the integral over the outer interval, by adaptive panels from the mode."""
    transitions = _transitions(inner, rho)
    mode, log_peak, peak_width = _mode(low, high, inner, rho, transitions)
    if log_peak < -1e11:
        return log_peak  # Rounding of the exponent already exceeds the rest of the integral.
    if not peak_width > 0:
        peak_width = width
    left_span = min(mode - low, width)
    right_span = width - left_span if width < 1.0 else high - mode
    tolerance = _PANEL_TOLERANCE - 1e-13 * log_peak
    total = 0.0
    for side, span in ((-1.0, left_span), (1.0, right_span)):
        covered = 0.0
        log_height = 0.0
        longest = 2 * peak_width
        while covered < span and log_height > -38.0:
            x = mode + side * covered
            shortest = 1e-15 * (abs(mode) + covered) + 1e-12 * peak_width
            length = max(_panel_length(x, side, transitions, longest), shortest)
            length = min(length, span - covered)
            area, roughness, at_end = _integrate_panel(x, side * length, inner, rho, log_peak)
            if roughness > tolerance * (total + area) and length > shortest:
                longest = length / 2
                continue
            covered = span if length >= span - covered else covered + length
            total += area
            log_height = at_end
            longest = max(longest, 1.5 * length)
    return log_peak + math.log(total) - LOG_ROOT_2PI


@compiled
def log_cuboid(cov: Array, limits: Array) -> float:
    """The log probability of `limits`, of shape (3, 3), whose rows are lower, upper and width.

    `cov` is a correlation matrix. No correlation may be 1 or -1.
    """
    outer = 0
    least_log_mass = math.inf
    for i in range(3):
        log_mass = moments(limits[0, i], limits[1, i], limits[2, i])[0]
        if log_mass < least_log_mass:
            outer = i
            least_log_mass = log_mass
    if least_log_mass == -math.inf:
        return least_log_mass
    inner_cov = cov[(outer + 1) % 3, (outer + 2) % 3]
    inner_cov -= cov[outer, (outer + 1) % 3] * cov[outer, (outer + 2) % 3]
    inner = np.empty((2, 4))
    std_product = 1.0
    for k in range(2):
        i = (outer + 1 + k) % 3
        std = math.sqrt((1 - cov[outer, i]) * (1 + cov[outer, i]))
        for column in range(4):
            inner[k, column] = (limits[column, i] if column < _RATE else cov[outer, i]) / std
        std_product *= std
    is_singular = (std_product - inner_cov) * (std_product + inner_cov) < _SINGULAR * std_product
    rho = math.copysign(1.0, inner_cov) if is_singular else inner_cov / std_product
    return _log_integral(limits[0, outer], limits[1, outer], limits[2, outer], inner, rho)
