"""Probabilities in one and two dimensions, by closed forms and quadrature."""

import math

import numpy as np
from scipy.special import logsumexp

from skmvn._core.result import log_one_minus
from skmvn._core.typing import Array
from skmvn._normal.bivariate import log_rectangles
from skmvn._normal.box import Box
from skmvn._sampling.points.radial import log_expectation
from skmvn._sampling.problem import Problem


def _log_box(box: Box, rho: float, scales: Array) -> Array:
    scaled = box.scaled(scales[:, None])
    if len(box) == 1:
        return scaled.moments()[0, :, 0]
    limits = np.stack([scaled.lower.T, scaled.upper.T, scaled.width.T], axis=-1)
    return log_rectangles(limits[0].copy(), limits[1].copy(), rho)


def _log_sum(boxes: list[Box], rho: float, df: float | None) -> float:
    def log_function(scales: Array) -> Array:
        return logsumexp([_log_box(box, rho, scales) for box in boxes], axis=0)

    if not boxes:
        return -math.inf
    return float(log_function(np.ones(1))[0]) if df is None else log_expectation(log_function, df)


def _outside(box: Box) -> list[Box]:
    """Disjoint boxes that cover the complement: variable k is the first to leave its interval."""
    pieces = []
    for k in range(len(box)):
        for low, high in ((-math.inf, box.lower[k]), (box.upper[k], math.inf)):
            if low < high:
                lower, upper = np.r_[box.lower[:k], low], np.r_[box.upper[:k], high]
                pieces.append(Box(lower, upper, np.r_[box.width[:k], math.inf]))
    return pieces


def exact_log_probability(problem: Problem) -> float:
    """The log probability of a problem with at most two variables."""
    box, rho = problem._box, 0.0
    if len(box) == 2:
        rho = float(problem.cov.block(np.array([1]), np.array([0]))[0, 0])
        if abs(rho) >= 1:
            box = box.merged(np.zeros(2, dtype=int), np.array([1.0, rho]))[1]
    if len(box) == 0:
        return 0.0
    log_value = _log_sum([box], rho, problem.df)
    if log_value < math.log(0.5):
        return log_value
    return log_one_minus(_log_sum(_outside(box), rho, problem.df))
