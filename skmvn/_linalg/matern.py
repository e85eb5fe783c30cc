"""The Matern correlation, in scikit-learn's convention."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaln, kve

from skmvn._core.jit import compiled, inlined, reducing
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative

# With r = rate * d + bend * d^2, the correlation is (1 + linear * r + square * r^2) exp(-r).
CLOSED_FORMS = {
    0.5: (1.0, 0.0, 0.0, 0.0),
    1.5: (math.sqrt(3), 0.0, 1.0, 0.0),
    2.5: (math.sqrt(5), 0.0, 1.0, 1 / 3),
    math.inf: (0.0, 0.5, 0.0, 0.0),
}
# Smaller correlations become 0: their products are subnormal numbers, which slow BLAS down.
_LAST_EXPONENT = 120.0
# Up to this order, the Bessel function overflows only where the correlation is 1 to rounding.
_LARGEST_BESSEL_ORDER = 30


@inlined
def _closed_form(distance: float, rate: float, bend: float, c: tuple[float, ...]) -> float:
    r = distance * (rate + bend * distance)
    value = (c[0] + r * (c[1] + r * (c[2] + r * c[3]))) * exp_negative(-r)
    return value if r < _LAST_EXPONENT else 0.0


@compiled
def _overwrite(values: Array, rate: float, bend: float, polynomial: tuple[float, ...]) -> None:
    for k in range(len(values)):
        values[k] = _closed_form(values[k], rate, bend, polynomial)


@compiled
def _fill(out: Array, values: Array, rate: float, bend: float, c: tuple[float, ...]) -> None:
    for k in range(len(values)):
        out[k] = _closed_form(values[k], rate, bend, c)


@reducing
def _weigh(
    out: Array, values: Array, weights: Array, rate: float, bend: float, both: Any
) -> tuple[float, float]:
    first = second = 0.0
    for k in range(len(values)):
        # The two share their exponential.
        first += weights[k] * _closed_form(values[k], rate, bend, both[0])
        out[k] = weights[k] * _closed_form(values[k], rate, bend, both[1])
        second += out[k]
    return first, second


def _shape(nu: float, length: float, variance: float, derivative: bool) -> tuple[Any, ...]:
    rate, bend, linear, square = CLOSED_FORMS[nu]
    terms = (0.0, 1 - linear, linear - 2 * square, square) if derivative else (1, linear, square, 0)
    gain = float(variance) * (2 if derivative and bend else 1)
    return rate / length, bend / length**2, tuple(gain * term for term in terms)


def weighted_matern(
    distance: Array, nu: float, length: float, weights: Array
) -> tuple[float, float, Array]:
    """The weighted sums of the correlation and of its derivative, and the latter's terms."""
    if nu not in CLOSED_FORMS:
        terms = weights * matern(distance, nu, length, derivative=True)
        return float(np.vdot(weights, matern(distance, nu, length))), float(terms.sum()), terms
    (rate, bend, plain), slope = (_shape(nu, length, 1.0, d) for d in (False, True))
    terms = np.empty(distance.shape)
    value, derivative = _weigh(
        terms.reshape(-1), distance.ravel(), weights.ravel(), rate, bend, (plain, slope[2])
    )
    return value, derivative, terms


def matern(
    distance: Array,
    nu: float,
    length: float = 1.0,
    *,
    variance: float = 1.0,
    derivative: bool = False,
    overwrite: bool = False,
) -> Array:
    """The covariance at each distance, or its derivative in log(length)."""
    if nu not in CLOSED_FORMS:
        form = _bessel_form if nu <= _LARGEST_BESSEL_ORDER else _debye_form
        return variance * form(distance * (math.sqrt(2 * nu) / length), nu, derivative)
    shape = _shape(nu, length, variance, derivative)
    values = np.ascontiguousarray(distance)
    if overwrite:
        _overwrite(values.reshape(-1), *shape)
        return values
    out = np.empty(values.shape)
    _fill(out.reshape(-1), values.reshape(-1), *shape)
    return out


def _bessel_form(r: Array, nu: float, derivative: bool) -> Array:
    safe = np.maximum(r, 1e-300)
    power, order = (nu + 1, nu - 1) if derivative else (nu, nu)
    log_value = (1 - nu) * math.log(2) - gammaln(nu) + power * np.log(safe) - safe
    bessel = kve(order, np.minimum(safe, 1e8))
    at_origin = (r == 0) | np.isinf(bessel)
    value = np.exp(log_value + np.log(np.where(at_origin, 1.0, bessel)))
    return np.where(at_origin, 0.0 if derivative else 1.0, value)


def _debye_form(r: Array, nu: float, derivative: bool) -> Array:
    """The uniform expansion for a large order (DLMF 10.41.4 and 10.41.9), over its value at 0."""
    r = np.minimum(r, 1e100)
    if derivative:
        return r * r / (2 * (nu - 1)) * _debye_form(r, nu - 1, False)
    term = series = Polynomial([1.0])
    for _ in range(8):
        term = (
            Polynomial([0, 0, 0.5, 0, -0.5]) * term.deriv()
            + (Polynomial([0.125, 0, -0.625]) * term).integ()
        ) / -nu
        series = series + term
    root = np.hypot(1, r / nu)
    excess = (r / nu) ** 2 / (1 + root)
    decay = np.exp(nu * (np.log1p(excess / 2) - excess))
    return decay / np.sqrt(root) * series(1 / root) / series(1.0)
