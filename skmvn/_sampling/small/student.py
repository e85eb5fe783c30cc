"""The radial scale r of Student's t, for small boxes.

A spline maps a standard normal score to log r. The proposal draws that score from N(shift, 1), with
the shift where the box has its mass.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammainccinv, gammaincinv, ndtr

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._normal.fast import exp_negative, radius_quantile, tail_radius
from skmvn._sampling.integrands import kernel
from skmvn._sampling.points.lattice import REPLICATES, fill_uniforms
from skmvn._sampling.small.tilt import tilt

# Outside this range a problem is left to the engines.
FEWEST_DF = 1.0  # Below it, r underflows.
MOST_DF = 1e6  # Above it, SciPy's quantile loses digits.
# This many cubics, over scores up to this size, give log r to 1e-9.
_PIECES = 384
_LARGEST_SCORE = 12.0
#: The two tilts are at the scores this far on either side of the shift.
_ANCHOR = 1.3
#: A box that needs a larger shift is left to the engines.
_FARTHEST_SHIFT = 3.5


@lru_cache(maxsize=32)
def scale_spline(df: float | None) -> Array:
    """Return the cubics of log r in its normal score, of shape (pieces, 4); none if df is None."""
    if df is None:
        return np.empty((0, 4))
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _PIECES + 1)
    half = df / 2
    lower_tails = ndtr(scores[scores < 0])
    upper_tails = ndtr(-scores[scores >= 0])
    quantiles = np.r_[gammaincinv(half, lower_tails), gammainccinv(half, upper_tails)]
    log_scales = 0.5 * np.log(quantiles / half)
    return CubicSpline(np.arange(_PIECES + 1), log_scales).c.T.copy()


@compiled
def _log_scale(spline: Array, score: float) -> float:
    position = (score + _LARGEST_SCORE) * (_PIECES / (2 * _LARGEST_SCORE))
    k = min(max(int(position), 0), _PIECES - 1)
    x = position - k
    return ((spline[k, 0] * x + spline[k, 1]) * x + spline[k, 2]) * x + spline[k, 3]


@compiled
def tilt_student(
    cov: Array, table: Array, spline: Array, gap: float, search: Array, system: Array
) -> float:
    """Tilt `table` at two scales about the best shift, and return that shift; NaN on failure.

    The best shift equals the slope of the tilt's bound in the score, since the importance weight
    then cancels that slope. The secant method finds it.
    """
    shift = last_shift = last_excess = 0.0
    for step in range(8):
        upper = tilt(cov, table, math.exp(_log_scale(spline, shift + _ANCHOR)), gap, search, system)
        for row in table:
            row[kernel.FORCE_STEP] = row[kernel.FORCE]
            row[kernel.CENTRE_STEP] = row[kernel.CENTRE]
        lower = tilt(cov, table, math.exp(_log_scale(spline, shift - _ANCHOR)), gap, search, system)
        for row in table:
            row[kernel.FORCE_STEP] -= row[kernel.FORCE]
            row[kernel.CENTRE_STEP] -= row[kernel.CENTRE]
        excess = (upper - lower) / (2 * _ANCHOR) - shift
        if abs(excess) < 0.1:
            return shift
        secant = (last_excess - excess) / (shift - last_shift) if step else 1.5
        last_shift = shift
        last_excess = excess
        shift += min(max(excess / max(secant, 0.5), -1.5), 1.5)
        if not (abs(shift) < _FARTHEST_SHIFT and math.isfinite(excess)):
            break
    return math.nan


@compiled
def start_student(
    work: Array, spline: Array, shift: float, points: tuple[Array, Array, int]
) -> None:
    """Fill in each sample's scale, its blend of the two tilts, and its importance log weight."""
    generators, phases, seed = points
    lanes = len(phases) * REPLICATES
    low = math.exp(_log_scale(spline, shift - _ANCHOR))
    inverse_span = 1 / (math.exp(_log_scale(spline, shift + _ANCHOR)) - low)
    # This row holds the uniform numbers, then the scores, then log r, and at last r.
    row = work[kernel.SCALE :]
    shifts = work[kernel.BLEND : kernel.BLEND + REPLICATES]
    dimension = lanes * 0  # Numba would compile `fill_uniforms` again for a literal 0.
    fill_uniforms(row, phases, shifts, generators[0], dimension, seed)
    for s in range(lanes):
        row[s] = shift + radius_quantile(tail_radius(row[s]))
    for s in range(lanes):
        work[kernel.LOG_WEIGHT + s] = shift * (0.5 * shift - row[s])
        row[s] = _log_scale(spline, row[s])
    for s in range(lanes):
        scale = exp_negative(work[kernel.SCALE + s])
        work[kernel.SCALE + s] = scale
        work[kernel.BLEND + s] = min(max((scale - low) * inverse_span, -0.5), 1.5)
