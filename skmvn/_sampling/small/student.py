"""The radial scale r of Student's t, drawn by its normal score from a shifted normal law."""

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

#: Outside these, the engines have the problem: r underflows, or SciPy's quantile loses digits.
FEWEST_DF, MOST_DF = 1.0, 1e6
#: So many cubics, over scores up to this size, give log r to 1e-9.
_PIECES, _REACH = 384, 12.0
#: The two tilts are this far from the proposal's middle, which is at most this far from 0.
_ANCHOR, _FARTHEST_SHIFT = 1.3, 3.5


@lru_cache(maxsize=32)
def scale_spline(df: float | None) -> Array:
    """The cubics of log r by its normal score, a row a piece. A normal vector has none."""
    if df is None:
        return np.empty((0, 4))
    scores, half = np.linspace(-_REACH, _REACH, _PIECES + 1), df / 2
    below, above = ndtr(scores[scores < 0]), ndtr(-scores[scores >= 0])
    logs = 0.5 * np.log(np.r_[gammaincinv(half, below), gammainccinv(half, above)] / half)
    return CubicSpline(np.arange(_PIECES + 1), logs).c.T.copy()


@compiled
def _log_scale(spline: Array, score: float) -> float:
    position = (score + _REACH) * (_PIECES / (2 * _REACH))
    k = min(max(int(position), 0), _PIECES - 1)
    x = position - k
    return ((spline[k, 0] * x + spline[k, 1]) * x + spline[k, 2]) * x + spline[k, 3]


@compiled
def tilt_student(
    cov: Array, table: Array, spline: Array, gap: float, search: Array, system: Array
) -> float:
    """Tilt at two scales, about the score where the mass is. Returns that score, or NaN."""
    shift, last_shift, last_excess = 0.0, 0.0, 0.0
    for step in range(8):
        upper = tilt(cov, table, math.exp(_log_scale(spline, shift + _ANCHOR)), gap, search, system)
        for row in table:
            row[kernel.FORCE_STEP], row[kernel.CENTRE_STEP] = row[kernel.FORCE], row[kernel.CENTRE]
        lower = tilt(cov, table, math.exp(_log_scale(spline, shift - _ANCHOR)), gap, search, system)
        for row in table:
            row[kernel.FORCE_STEP] -= row[kernel.FORCE]
            row[kernel.CENTRE_STEP] -= row[kernel.CENTRE]
        # A shift of the normal law cancels as much slope of the bound.
        excess = (upper - lower) / (2 * _ANCHOR) - shift
        if abs(excess) < 0.1:
            return shift
        stiffness = (last_excess - excess) / (shift - last_shift) if step else 1.5
        last_shift, last_excess = shift, excess
        shift += min(max(excess / max(stiffness, 0.5), -1.5), 1.5)
        if not (abs(shift) < _FARTHEST_SHIFT and math.isfinite(excess)):
            break
    return math.nan


@compiled
def start_student(
    work: Array, spline: Array, shift: float, points: tuple[Array, Array, int]
) -> None:
    """Each sample's scale, its blend of the two tilts, and the log weight that undoes the shift."""
    generators, phases, seed = points
    lanes = len(phases) * REPLICATES
    low = math.exp(_log_scale(spline, shift - _ANCHOR))
    gain = 1 / (math.exp(_log_scale(spline, shift + _ANCHOR)) - low)
    levels, shifts = work[kernel.SCALE :], work[kernel.BLEND : kernel.BLEND + REPLICATES]
    fill_uniforms(levels, phases, shifts, generators[0], lanes * 0, seed)
    for s in range(lanes):
        levels[s] = shift + radius_quantile(tail_radius(levels[s]))
    for s in range(lanes):
        work[kernel.LOG_WEIGHT + s] = shift * (0.5 * shift - levels[s])
        levels[s] = _log_scale(spline, levels[s])
    for s in range(lanes):
        scale = exp_negative(work[kernel.SCALE + s])
        work[kernel.SCALE + s] = scale
        work[kernel.BLEND + s] = min(max((scale - low) * gain, -0.5), 1.5)
