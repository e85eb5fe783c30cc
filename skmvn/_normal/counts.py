"""A normal density times the likelihood of a count: the product's mass, mean and variance.

Given u, the count is Poisson with the mean ``size * exp(u)``, or binomial with `size` trials and
the chance Phi(u). Either way the product is log-concave. It is integrated by the trapezoid rule,
outwards from its mode, which converges geometrically and follows a long tail as far as it goes.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.interval import LOG_ROOT_2PI, moments

#: The rule's step, in standard deviations at the mode. For a normal, its error is then 1e-13.
_STEP = 0.8
#: A count of 0 cuts the normal off over a distance of about 1 in u, which the step must resolve.
_LONGEST_STEP = 0.25
#: The rule stops where the log of the product has fallen by this.
_FALL = 25.0
_MOST_NEWTON_STEPS = 200


@compiled
def _log_likelihood(
    is_binomial: bool, count: float, size: float, u: float
) -> tuple[float, float, float]:
    """Its terms that depend on u, their slope, and minus their curvature."""
    if not is_binomial:
        expected = size * math.exp(min(u, 300.0))
        return count * u - expected, count - expected, expected
    value = slope = curvature = 0.0
    for sign, times in ((1.0, count), (-1.0, size - count)):
        if times > 0:
            # The derivatives of log Phi(u) are the mean and the variance, less 1, of Z > -u.
            log_chance, mean, variance = moments(-sign * u, math.inf, math.inf)
            value += times * log_chance
            slope += times * sign * mean
            curvature += times * (1 - variance)
    return value, slope, curvature


@compiled
def _log_constant(is_binomial: bool, count: float, size: float) -> float:
    """The log likelihood's other terms."""
    if is_binomial:
        return math.lgamma(size + 1) - math.lgamma(count + 1) - math.lgamma(size - count + 1)
    return count * math.log(size) - math.lgamma(count + 1)


@compiled
def _mode(
    is_binomial: bool, count: float, size: float, mean: float, variance: float, u: float
) -> tuple[float, float]:
    """The product's mode and its precision there, by Newton's steps from u."""
    precision = 1 / variance
    for _ in range(_MOST_NEWTON_STEPS):
        _, slope, curvature = _log_likelihood(is_binomial, count, size, u)
        precision = curvature + 1 / variance
        step = (slope + (mean - u) / variance) / precision
        # From far below, a whole step would overshoot into the exponential.
        u += min(step, 2.0)
        if step * step * precision < 1e-4:
            break
    return u, precision


@compiled
def _tilted(
    is_binomial: bool, count: float, size: float, mean: float, variance: float, start: float
) -> tuple[float, float, float]:
    if size == 0:
        return 0.0, mean, variance
    mode, precision = _mode(is_binomial, count, size, mean, variance, start)
    step = min(_STEP / math.sqrt(precision), _LONGEST_STEP)
    peak = _log_likelihood(is_binomial, count, size, mode)[0] - (mode - mean) ** 2 / (2 * variance)
    total = 1.0
    first = second = 0.0
    for signed_step in (step, -step):
        offset = fall = 0.0
        while fall < _FALL:
            offset += signed_step
            fall = peak + (mode - mean + offset) ** 2 / (2 * variance)
            fall -= _log_likelihood(is_binomial, count, size, mode + offset)[0]
            weight = math.exp(-fall)
            total += weight
            first += weight * offset
            second += weight * offset * offset
    log_mass = peak + math.log(total * step / math.sqrt(variance)) - LOG_ROOT_2PI
    log_mass += _log_constant(is_binomial, count, size)
    return log_mass, mode + first / total, second / total - (first / total) ** 2


@compiled
def _fill(is_binomial: bool, rows: Array, out: Array) -> None:
    for i in range(len(rows)):
        count, size, mean, variance, start = rows[i]
        out[0, i], out[1, i], out[2, i] = _tilted(is_binomial, count, size, mean, variance, start)


def tilted_moments(
    is_binomial: bool, counts: Array, sizes: Array, mean: Array, variance: Array, own: Array
) -> Array:
    """Shape (3, n_rows): the log mass, the mean and the variance of each row's product.

    `own` is the u that each count suggests by itself. It only guides the search for the mode.
    """
    weights = (counts + 0.5) * variance
    start = (mean + weights * own) / (1 + weights)
    out = np.empty((3, len(mean)))
    _fill(is_binomial, np.column_stack([counts, sizes, mean, variance, start]), out)
    return out
