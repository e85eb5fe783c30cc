"""One box by the dense engine's steps: a reordered factor, the tilt, the sweep and the tally.

A box is left to that engine if it is nearly singular, its tilt fails, or it needs many samples.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import factor_panel
from skmvn._sampling.estimators.stopping import FIRST_ROUND
from skmvn._sampling.estimators.tally import error_statistics
from skmvn._sampling.integrands import kernel
from skmvn._sampling.points.lattice import REPLICATES, Points, radical_inverses
from skmvn._sampling.problem import Problem
from skmvn._sampling.small import student, sweep
from skmvn._sampling.small.tilt import SEARCH_ROWS, tilt

#: At this size, the cost of having no matrix products equals the dense engine's set-up.
MOST_VARIABLES = 200
_GENERATORS = Points("lattice", MOST_VARIABLES + 1, 0).generators % 2**15
# The budget, in samples times variables. It is about what the dense engine's own set-up costs,
# which is more for Student's t.
_MOST_WORK = 4e5
_MOST_STUDENT_WORK = 1.6e6
#: That set-up grows with the variables beyond this many, so the samples stop falling.
_FIXED_SETUP_SIZE = 48
#: Smaller conditional standard deviations make barriers that the tilt must approach by stages.
_LEAST_DEVIATION = 0.03
#: The tilt is near enough when its bound on the log weights can fall by no more than this.
_GAP = 0.01
#: The sweep is in float32, whose tails are off by at most this share of their logarithm.
_ROUNDING = 2e-6
#: About the most that one variable adds to -log p in float32. Deeper limits are in float64.
_DEEPEST_SINGLE = 30.0


@compiled
def _reorder(cov: Array, limits: Array, ordered: Array, table: Array, values: Array) -> bool:
    """Factor `cov` with univariate reordering, and return whether it is far from singular.

    In the new order, it fills in the covariance `ordered`, the kernel's `table` with no tilt, and
    `values`, the factor's entries below the diagonal, row by row.
    """
    size = len(cov)
    pivot_table = np.empty((5, size))  # Rows: lower, upper, width, variance and scratch space.
    panel = np.empty((size, size))
    step_moments = np.empty((2, size))
    is_left = np.empty(size, np.bool_)
    ranks = np.empty(size, np.int64)  # Twice each variable's new position.
    for i in range(size):
        is_left[i] = True
        pivot_table[3, i] = 1.0
        for k in range(3):
            pivot_table[k, i] = limits[k, i]
    reorder = size > 0  # Always true. Numba would compile `factor_panel` again for a literal.
    if factor_panel(cov, pivot_table, is_left, panel, ranks, step_moments, reorder) < size:
        return False
    is_regular = True
    for variable in range(size):
        i = ranks[variable] // 2
        for k in range(kernel.SLOPE):
            table[i, k] = limits[k, variable] if k < 3 else 0.0
        table[i, kernel.SLOPE] = panel[i, variable]
        is_regular &= panel[i, variable] > _LEAST_DEVIATION
        for other in range(size):
            ordered[i, ranks[other] // 2] = cov[max(variable, other), min(variable, other)]
        for j in range(i):
            values[i * (i - 1) // 2 + j] = panel[j, variable]
    return is_regular


@compiled
def next_size(size: int) -> int:
    """Return the next size of the form 2^k or 3 * 2^k. Those are whole lattices."""
    is_power_of_two = size & (size - 1) == 0
    return size * 3 // 2 if is_power_of_two else size * 4 // 3


@compiled
def _sample(
    table: Array,
    values: Array,
    radial: tuple[Array, float],
    budget: tuple[float, float, int, int],
    seed: int,
    work: Array,
) -> tuple[float, float, int]:
    """Sample in growing rounds, as `sample_to_tolerance` does, and return `small_box`'s result."""
    n = len(table)
    spline, shift = radial
    rtol, log_near_one, n_samples, most = budget
    rows = sweep.dense_rows(n)
    generators = _GENERATORS[: n + 1].copy()
    tally = np.zeros((sweep.TALLY_ROWS, REPLICATES))
    log_unit = -math.inf
    n_done = 0
    while n_samples <= most:
        for first in range(n_done, n_samples, sweep.BATCH_SIZE):
            lanes = min(n_samples - first, sweep.BATCH_SIZE)
            phases = radical_inverses(first // REPLICATES, (first + lanes) // REPLICATES)
            points = generators, phases, seed
            if len(spline):
                student.start_student(work, spline, shift, points)
            else:
                sweep.start_normal(work, lanes)
            sweep.walk(table, values, rows, points, np.empty((n, lanes), np.float32), work)
            log_unit = sweep.add_weights(work, lanes, tally, log_unit)
        sums = tally[sweep.SUMS]
        squares = tally[sweep.SQUARES].sum()
        _, error, is_collapsed = error_statistics(sums, tally[sweep.COUNTS], squares)
        log_value = log_unit + math.log(sums.sum() / n_samples)
        error += _ROUNDING * min(abs(log_value), n * _DEEPEST_SINGLE)
        amplification = 1 / math.expm1(-log_value) if log_value > log_near_one else 1.0
        shortfall = error * amplification / rtol
        # Give up if the budget is too small even for an error that falls as 1 / n_samples.
        if not 0 < shortfall * n_samples <= most:
            break
        if shortfall <= 1 and not is_collapsed:
            return log_value, error, n_samples
        n_done = n_samples
        n_samples = next_size(n_samples)
    return 0.0, 0.0, 0


@compiled
def small_box(
    cov: Array,
    limits: Array,
    spline: Array,
    budget: tuple[float, float, int, int],
    seed: int,
    work: Array,
) -> tuple[float, float, int]:
    """Return log p, its relative error and the samples spent; or zeros if it needs an engine.

    `cov` has unit variances, and `limits` has the rows lower, upper and width. `spline` is from
    `student.scale_spline`. `budget` is ``rtol``, the log p above which that is relative to the
    complement, the fewest samples and the most.
    """
    n = len(cov)
    ordered = np.empty((n, n))
    table = np.empty((n, kernel.SLOPE + 1))
    values = np.empty(n * (n - 1) // 2, np.float32)
    search = np.zeros((SEARCH_ROWS, n))
    if not _reorder(cov, limits, ordered, table, values):
        return 0.0, 0.0, 0
    if len(spline):
        shift = student.tilt_student(ordered, table, spline, _GAP, search, np.empty((n, n)))
        is_tilted = not math.isnan(shift)
    else:
        shift = 0.0
        is_tilted = math.isfinite(tilt(ordered, table, 1.0, _GAP, search, np.empty((n, n))))
    if not is_tilted:
        return 0.0, 0.0, 0
    return _sample(table, values, (spline, shift), budget, seed, work)


def most_samples(size: int, df: float | None, rtol: float | None, max_samples: int | None) -> int:
    """Return the samples that `small_box` may spend, or 0 if it does not suit the problem."""
    is_df_supported = df is None or student.FEWEST_DF <= df <= student.MOST_DF
    if size > MOST_VARIABLES or rtol is None or not is_df_supported:
        return 0
    most_work = _MOST_WORK if df is None else _MOST_STUDENT_WORK
    return min(int(most_work / min(size, _FIXED_SETUP_SIZE)), max_samples or 2**30)


def small_probability(problem: Problem) -> Probability | None:
    """Return the result of `small_box`, or None if the problem needs an engine."""
    most = most_samples(problem.size, problem.df, problem.rtol, problem.max_samples)
    if not most or problem._guide:
        return None
    index = np.arange(problem.size)
    log_value, error, n_samples = small_box(
        np.ascontiguousarray(problem.cov.block(index, index)),
        problem._box.stacked(),
        student.scale_spline(problem.df),
        (float(problem.rtol or 0), problem._log_near_one, FIRST_ROUND, int(most)),
        problem.seed,
        np.empty(kernel.WORK_SIZE),
    )
    if not n_samples:
        return None
    return Probability.from_log(log_value, rel_error=error, engine="dense", n_samples=n_samples)
