"""Distances and the Matern correlation, in scikit-learn's convention."""

import math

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


@compiled
def _fill_distances(first: Array, second_by_axis: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        row = out[i]
        for j in range(len(row)):
            row[j] = 0.0
        for axis in range(first.shape[1]):
            x, others = first[i, axis], second_by_axis[axis]
            for j in range(len(row)):
                row[j] += (x - others[j]) * (x - others[j])
        for j in range(len(row)):
            row[j] = math.sqrt(row[j])


def distances(first: Array, second: Array) -> Array:
    """Euclidean distances between two lists of sites."""
    out = np.empty((len(first), len(second)))
    _fill_distances(np.array(first, order="C"), np.array(second.T, order="C"), out)
    return out


@compiled
def packed_distances(sites: Array, groups: Array) -> Array:
    """For each row of indices, the lower triangle of its distance matrix, row by row."""
    size = groups.shape[1]
    out = np.zeros((len(groups), size * (size + 1) // 2))
    local = np.empty(size)
    for g in range(len(groups)):
        packed = out[g]
        for axis in range(sites.shape[1]):
            for i in range(size):
                x = sites[groups[g, i], axis]
                local[i] = x
                row = packed[i * (i + 1) // 2 :]
                for j in range(i):
                    row[j] += (x - local[j]) * (x - local[j])
        for k in range(len(packed)):
            packed[k] = math.sqrt(packed[k])
    return out


@reducing
def packed_directions(sites: Array, groups: Array, distance: Array, weights: Array) -> Array:
    """The weighted sum of u u' over packed pairs, with u the unit vector between the two.

    Above three dimensions, only its diagonal. `weights` is overwritten.
    """
    size, width = groups.shape[1], sites.shape[1]
    out, local = np.zeros((width, width)), np.empty((width, size))
    for g in range(len(groups)):
        own, length = weights[g], distance[g]
        for k in range(len(own)):
            own[k] = own[k] / (length[k] * length[k]) if length[k] > 0 else 0.0
        for i in range(size):
            local[:, i] = sites[groups[g, i]]
        for a in range(width):
            for b in range(0 if width <= 3 else a, a + 1):
                x, y, total = local[a], local[b], 0.0
                for i in range(size):
                    row = own[i * (i + 1) // 2 :]
                    for j in range(i):
                        total += row[j] * (x[i] - x[j]) * (y[i] - y[j])
                out[a, b] += total
                out[b, a] = out[a, b]
    return out


def cross_directions(first: Array, second: Array, weights: Array) -> Array:
    """The same over the pairs of two lists of sites, by products of matrices."""
    squares = distances(first, second) ** 2
    # Nearer than this, the expansion below would cancel to rounding.
    shares = np.divide(weights, squares, out=np.zeros(squares.shape), where=squares > 1e-14)
    first, second = first - first.mean(axis=0), second - first.mean(axis=0)
    cross = first.T @ shares @ second
    own = (first.T * shares.sum(axis=1)) @ first + (second.T * shares.sum(axis=0)) @ second
    return own - cross - cross.T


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
    rate, bend, linear, square = CLOSED_FORMS[nu]
    terms = (0.0, 1 - linear, linear - 2 * square, square) if derivative else (1, linear, square, 0)
    gain = float(variance) * (2 if derivative and bend else 1)
    shape = rate / length, bend / length**2, tuple(gain * term for term in terms)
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
