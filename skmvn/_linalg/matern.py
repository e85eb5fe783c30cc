"""The Matern correlation, in scikit-learn's convention.

A smoothness nu of 1/2, 3/2, 5/2 or infinity has a compiled closed form. Any other uses the Bessel
function, or Debye's expansion of it if nu is large.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaln, kve

from skmvn._core.jit import compiled, inlined, reducing
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative

#: (rate, square_rate, linear, square) for each nu. At the distance d, the correlation is
#: (1 + linear * r + square * r^2) exp(-r), with r = rate * d + square_rate * d^2.
CLOSED_FORMS = {
    0.5: (1.0, 0.0, 0.0, 0.0),
    1.5: (math.sqrt(3), 0.0, 1.0, 0.0),
    2.5: (math.sqrt(5), 0.0, 1.0, 1 / 3),
    math.inf: (0.0, 0.5, 0.0, 0.0),
}
#: Beyond this r the correlation is set to 0. Products of smaller ones would be subnormal numbers,
#: which slow BLAS down.
_LAST_EXPONENT = 120.0
#: Up to this order, the Bessel function overflows only where the correlation is 1 to rounding.
_LARGEST_BESSEL_ORDER = 30

#: Four coefficients, lowest power first.
_Cubic = tuple[float, ...]


@inlined
def _closed_form(distance: float, rate: float, square_rate: float, cubic: _Cubic) -> float:
    """cubic(r) exp(-r), with r as in `CLOSED_FORMS`."""
    r = distance * (rate + square_rate * distance)
    value = (cubic[0] + r * (cubic[1] + r * (cubic[2] + r * cubic[3]))) * exp_negative(-r)
    return value if r < _LAST_EXPONENT else 0.0


@compiled
def _overwrite(distance: Array, rate: float, square_rate: float, cubic: _Cubic) -> None:
    for k in range(len(distance)):
        distance[k] = _closed_form(distance[k], rate, square_rate, cubic)


@compiled
def _fill(out: Array, distance: Array, rate: float, square_rate: float, cubic: _Cubic) -> None:
    for k in range(len(distance)):
        out[k] = _closed_form(distance[k], rate, square_rate, cubic)


@reducing
def _weighted_sums(
    terms: Array,
    distance: Array,
    weights: Array,
    rate: float,
    square_rate: float,
    cubics: tuple[_Cubic, _Cubic],
) -> tuple[float, float]:
    """The weighted sums of two closed forms. `terms` is filled with the terms of the second."""
    first = second = 0.0
    for k in range(len(distance)):
        # The compiler evaluates their common exponential once.
        first += weights[k] * _closed_form(distance[k], rate, square_rate, cubics[0])
        terms[k] = weights[k] * _closed_form(distance[k], rate, square_rate, cubics[1])
        second += terms[k]
    return first, second


def _coefficients(
    nu: float, length: float, variance: float, derivative: bool
) -> tuple[float, float, _Cubic]:
    """The arguments of `_closed_form` for the covariance, or for its derivative by log(length)."""
    rate, square_rate, linear, square = CLOSED_FORMS[nu]
    scale = float(variance)
    if derivative:
        # For p(r) exp(-r) it is r (p - p') exp(-r), doubled if r is quadratic in the distance.
        cubic = (0.0, 1 - linear, linear - 2 * square, square)
        if square_rate:
            scale *= 2
    else:
        cubic = (1.0, linear, square, 0.0)
    return rate / length, square_rate / length**2, tuple(scale * term for term in cubic)


def weighted_matern(
    distance: Array, nu: float, length: float, weights: Array
) -> tuple[float, float, Array]:
    """The weighted sums of the correlation and of its derivative by log(length).

    The third result holds the terms of the second sum, in the shape of `distance`.
    """
    if nu not in CLOSED_FORMS:
        terms = weights * matern(distance, nu, length, derivative=True)
        return float(np.vdot(weights, matern(distance, nu, length))), float(terms.sum()), terms
    rate, square_rate, value_cubic = _coefficients(nu, length, 1.0, derivative=False)
    _, _, derivative_cubic = _coefficients(nu, length, 1.0, derivative=True)
    cubics = (value_cubic, derivative_cubic)
    terms = np.empty(distance.shape)
    value, derivative = _weighted_sums(
        terms.reshape(-1), distance.ravel(), weights.ravel(), rate, square_rate, cubics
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
    """The covariance at each distance, or its derivative by log(length).

    With `overwrite`, the result may reuse the memory of `distance`.
    """
    if nu not in CLOSED_FORMS:
        form = _bessel_form if nu <= _LARGEST_BESSEL_ORDER else _debye_form
        return variance * form(distance * (math.sqrt(2 * nu) / length), nu, derivative)
    coefficients = _coefficients(nu, length, variance, derivative)
    values = np.ascontiguousarray(distance)
    if overwrite:
        _overwrite(values.reshape(-1), *coefficients)
        return values
    out = np.empty(values.shape)
    _fill(out.reshape(-1), values.reshape(-1), *coefficients)
    return out


def _bessel_form(r: Array, nu: float, derivative: bool) -> Array:
    """2^(1 - nu) / Gamma(nu) r^nu K_nu(r). The derivative has r^(nu + 1) K_(nu - 1)(r) instead."""
    safe = np.maximum(r, 1e-300)
    power = nu + 1 if derivative else nu
    order = nu - 1 if derivative else nu
    log_value = (1 - nu) * math.log(2) - gammaln(nu) + power * np.log(safe) - safe
    bessel = kve(order, np.minimum(safe, 1e8))
    at_origin = (r == 0) | np.isinf(bessel)
    value = np.exp(log_value + np.log(np.where(at_origin, 1.0, bessel)))
    return np.where(at_origin, 0.0 if derivative else 1.0, value)


def _debye_form(r: Array, nu: float, derivative: bool) -> Array:
    """`_bessel_form` by the uniform expansion for a large order (DLMF 10.41.4 and 10.41.9).

    The expansion is divided by its value at r = 0, so that the correlation there is exactly 1.
    """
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
    excess = (r / nu) ** 2 / (1 + root)  # root - 1, without cancellation.
    decay = np.exp(nu * (np.log1p(excess / 2) - excess))
    return decay / np.sqrt(root) * series(1 / root) / series(1.0)
