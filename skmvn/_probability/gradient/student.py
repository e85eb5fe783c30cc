"""The t probability and its derivatives, as normal ones averaged over the radial scale r.

The average is a trapezoid rule in u = log r, about the mode of the integrand. The rule moves with
the inputs, but its error of about 1e-8 is all that this adds to the derivatives.
"""

import math

import numpy as np
from scipy.special import digamma

from skmvn._core.typing import Array
from skmvn._probability.gradient.method import Derivatives, Method
from skmvn._sampling.points.radial import LOWEST_LOG_SCALE, log_scale_density

#: The step of the rule: this share of the integrand's standard deviation, but at most the second.
_STEP = 0.75
_LONGEST_STEP = 0.22
#: Terms below this share of the sum end the rule.
_LOG_NEGLIGIBLE = math.log(1e-9)
_MOST_STEPS = 200


def _mode(method: Method, limits: Array, df: float) -> tuple[Array, Array]:
    """Return each box's u at the integrand's mode, and the curvature of its log there.

    The slope in u is nearly linear in r^2, in which the secant method finds its root.
    """

    def slope_at(squares: Array) -> Array:
        scales = np.sqrt(squares)
        moved = np.nan_to_num(method.at(scales).by_limits) * limits
        return df * (1 - squares) + scales * moved.sum(axis=(1, 2))

    squares = np.ones(len(limits))
    slope = slope_at(squares)
    fall = df + np.abs(slope)
    for _ in range(_MOST_STEPS):
        step = np.clip(slope / fall, -(1 - 1e-9) * squares, 10 * squares)
        # A step of nothing would give no secant.
        step = np.where(np.abs(step) < 1e-4 * squares, 1e-4 * squares, step)
        last_slope = slope
        squares = squares + step
        slope = slope_at(squares)
        fall = np.maximum((last_slope - slope) / step, 0.1 * df)
        if np.all((slope**2 < 0.2 * fall * squares) & (np.abs(step) < 0.5 * squares)):
            break
    return 0.5 * np.log(squares), 2 * fall * squares


def _node(k: int) -> tuple[float, float]:
    """Node k's place and weight, in steps. They spread out to the left, where the tail is long."""
    stretch = math.exp(-(k + 3) / 3)
    return k - stretch, 1 + stretch / 3


def over_scale(method: Method, limits: Array, df: float) -> tuple[Derivatives, Array]:
    """Return the results for a t vector, and the derivatives of log p by `df`.

    `limits` has shape (n_boxes, 2, n), and is relative to the mean.
    """
    mode, curvature = _mode(method, np.where(np.isfinite(limits), limits, 0.0), df)
    step = np.minimum(_STEP / np.sqrt(curvature), _LONGEST_STEP)
    log_total = np.full(len(mode), -np.inf)
    # The averages so far, weighted by the terms, of the other results and the derivative by df.
    averages: list[Array] = []
    for nodes in (range(_MOST_STEPS), range(-1, -_MOST_STEPS, -1)):
        for place, weight in map(_node, nodes):
            u = mode + step * place
            scales = np.exp(np.maximum(u, LOWEST_LOG_SCALE / 2))
            normal = method.at(scales)
            log_term = normal.log_value + log_scale_density(u, df) + np.log(step * weight)
            log_total = np.logaddexp(log_total, log_term)
            log_share = log_term - np.where(np.isfinite(log_total), log_total, 0.0)
            by_df = 0.5 * (math.log(df / 2) - digamma(df / 2) + 1 - scales**2) + u
            by_limits = normal.by_limits * scales[:, None, None]
            parts = [normal.rel_error, normal.failed, by_limits, normal.by_matrix, by_df]
            averages = [
                _mixed(*pair, log_share) for pair in zip(averages or parts, parts, strict=True)
            ]
            if log_share.max(initial=-np.inf) < _LOG_NEGLIGIBLE:
                break
    rel_error, failed, by_limits, by_matrix, by_df = averages
    by_df = np.where(np.isfinite(log_total), by_df, np.nan)
    return Derivatives(log_total, rel_error, 1.0 * (failed > 1e-3), by_limits, by_matrix), by_df


def _mixed(average: Array, new: Array, log_share: Array) -> Array:
    """Give `new` its share of each box's average. A negligible node is left out, failed or not."""
    share = np.exp(log_share).reshape(-1, *[1] * (new.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(share > 1e-12, (1 - share) * average + share * new, average)
