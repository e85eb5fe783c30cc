"""Probabilities of up to three variables, by closed forms and quadrature."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.result import Probability, log_one_minus
from skmvn._core.typing import Array
from skmvn._normal.bivariate import log_rectangle
from skmvn._normal.interval import moments
from skmvn._normal.trivariate import log_cuboid
from skmvn._sampling.points.radial import log_expectation
from skmvn._sampling.problem import LOG_NEAR_ONE, Problem

LARGEST_EXACT = 3


@compiled
def _log_inside(cov: Array, limits: Array, size: int) -> float:
    """Return log P(the first `size` variables are within their limits).

    `limits` has the rows lower, upper and width, and a column for each variable.
    """
    if size == 3:
        return log_cuboid(cov, limits)
    first = limits[0, 0], limits[1, 0], limits[2, 0]
    if size == 1:
        return moments(*first)[0]
    second = limits[0, 1], limits[1, 1], limits[2, 1]
    return log_rectangle(first, second, cov[1, 0])


@compiled
def _log_outside(cov: Array, limits: Array) -> float:
    """Return log(1 - p), as a sum over the disjoint events "variable k is the first to leave"."""
    total = -math.inf
    piece = limits.copy()
    for k in range(len(cov) - 1, -1, -1):
        for low, high in ((-math.inf, limits[0, k]), (limits[1, k], math.inf)):
            if low < high:
                piece[0, k] = low
                piece[1, k] = high
                piece[2, k] = math.inf
                total = np.logaddexp(total, _log_inside(cov, piece, k + 1))
    return total


@compiled
def log_exact(cov: Array, limits: Array) -> float:
    """Return log p for one to three normal variables, no two of them equal or opposite.

    Near 1, p is computed from its complement, which keeps the digits of 1 - p.
    """
    log_value = _log_inside(cov, limits, len(cov))
    if log_value < LOG_NEAR_ONE:
        return log_value
    return math.log1p(-math.exp(_log_outside(cov, limits)))


@compiled
def _at_scales(cov: Array, limits: Array, scales: Array, is_outside: bool) -> Array:
    """Return the normal log p, or log(1 - p), with the limits times each of the `scales`."""
    log_values = np.empty(len(scales))
    scaled = np.empty(limits.shape)
    for k in range(len(scales)):
        for row in range(3):
            for i in range(len(cov)):
                scaled[row, i] = limits[row, i] * scales[k]
        if is_outside:
            log_values[k] = _log_outside(cov, scaled)
        else:
            log_values[k] = _log_inside(cov, scaled, len(cov))
    return log_values


def _without_copies(problem: Problem) -> tuple[Array, Array]:
    """Return the correlations and the stacked limits, with equal or opposite variables merged."""
    box = problem._box
    index = np.arange(problem.size)
    cov = np.tril(problem.cov.block(index, index), -1)
    cov += cov.T + np.eye(len(cov))
    first_copy = np.argmax(np.abs(cov) >= 1, axis=1)
    if np.any(first_copy < index):
        original = first_copy[first_copy]
        index, box = box.merged(original, cov[index, original])
    return np.ascontiguousarray(cov[index][:, index]), box.stacked()


def exact_log_probability(problem: Problem) -> float:
    """The log probability of a problem with at most three variables."""
    if problem.size == 0:
        return 0.0
    cov, limits = _without_copies(problem)
    if problem.df is None:
        return float(log_exact(cov, limits))
    log_value = log_expectation(lambda r: _at_scales(cov, limits, r, False), problem.df)
    if log_value < math.log(0.5):
        return log_value
    return log_one_minus(log_expectation(lambda r: _at_scales(cov, limits, r, True), problem.df))


def exact_probability(problem: Problem) -> Probability:
    """Return `exact_log_probability` as a `Probability` with no error."""
    return Probability.from_log(exact_log_probability(problem), rel_error=0.0, engine="exact")
