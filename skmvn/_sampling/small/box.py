"""One box by the dense engine's steps: a reordered factor, the tilt, the sweep and the tally.

Whatever is not plain sailing is left to that engine.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import factor_panel
from skmvn._sampling.estimators.stopping import FIRST_ROUND, LOG_NEAR_ONE
from skmvn._sampling.estimators.tally import judge
from skmvn._sampling.integrands import kernel
from skmvn._sampling.points.lattice import LEADING_GENERATORS, REPLICATES, radical_inverses
from skmvn._sampling.problem import Problem
from skmvn._sampling.small import student, sweep
from skmvn._sampling.small.tilt import SEARCH_ROWS, tilt

LARGEST = 40
#: Samples times variables: about what the engine's own set-up costs, which is more for Student's t.
_MOST_WORK, _MOST_STUDENT_WORK = 4e5, 1.6e6
#: Smaller conditional deviations make barriers that Newton's method must approach by stages.
_LEAST_DEVIATION = 0.03
#: The tilt is near enough when its bound on the log weights can fall by no more than this.
_GAP = 0.01
#: The sweep is in float32, whose tails are off by at most this share of their logarithm.
_ROUNDING, _DEEPEST_SINGLE = 2e-6, 30.0


@compiled
def _reorder(cov: Array, limits: Array, ordered: Array, table: Array, values: Array) -> bool:
    """Fill in the covariance, the sweep's table and the factor's rows; whether it is regular."""
    size = len(cov)
    columns, panel, walk = np.empty((5, size)), np.empty((size, size)), np.empty((2, size))
    alive, ranks = np.empty(size, np.bool_), np.empty(size, np.int64)
    for i in range(size):
        alive[i], columns[3, i] = True, 1.0
        for k in range(3):
            columns[k, i] = limits[k, i]
    if factor_panel(cov, columns, alive, panel, ranks, walk, size > 0) < size:
        return False
    is_regular = True
    for own in range(size):
        i = ranks[own] // 2
        for k in range(kernel.SLOPE):
            table[i, k] = limits[k, own] if k < 3 else 0.0
        table[i, kernel.SLOPE] = panel[i, own]
        is_regular &= panel[i, own] > _LEAST_DEVIATION
        for other in range(size):
            ordered[i, ranks[other] // 2] = cov[max(own, other), min(own, other)]
        for j in range(i):
            values[i * (i - 1) // 2 + j] = panel[j, own]
    return is_regular


@compiled
def next_size(size: int) -> int:
    """Sizes of the form 2^k and 3 * 2^k are whole lattices."""
    return size * 3 // 2 if size & (size - 1) == 0 else size * 4 // 3


@compiled
def _sample(
    table: Array,
    values: Array,
    radial: tuple[Array, float],
    budget: tuple[float, int, int],
    seed: int,
    work: Array,
) -> tuple[float, float, int]:
    n, (spline, shift), (rtol, size, most) = len(table), radial, budget
    rows, generators = sweep.dense_rows(n), LEADING_GENERATORS[: n + 1].copy()
    tally, top, done = np.zeros((sweep.TALLY_ROWS, REPLICATES)), -math.inf, 0
    while size <= most:
        for first in range(done, size, sweep.LANES):
            lanes = min(size - first, sweep.LANES)
            phases = radical_inverses(first // REPLICATES, (first + lanes) // REPLICATES)
            points = generators, phases, seed
            if len(spline):
                student.start_student(work, spline, shift, points)
            else:
                sweep.start_normal(work, lanes)
            sweep.walk(table, values, rows, points, np.empty((n, lanes), np.float32), work)
            top = sweep.add_weights(work, lanes, tally, top)
        sums, squares = tally[sweep.SUMS], tally[sweep.SQUARES].sum()
        _, error, is_collapsed = judge(sums, tally[sweep.COUNTS], squares)
        log_value = top + math.log(sums.sum() / size)
        error += _ROUNDING * min(abs(log_value), n * _DEEPEST_SINGLE)
        gain = 1 / math.expm1(-log_value) if log_value > LOG_NEAR_ONE else 1.0
        shortfall = error * gain / rtol
        if not 0 < shortfall * size <= most:
            break
        if shortfall <= 1 and not is_collapsed:
            return log_value, error, size
        done, size = size, next_size(size)
    return 0.0, 0.0, 0


@compiled
def small_box(
    cov: Array,
    limits: Array,
    spline: Array,
    budget: tuple[float, int, int],
    seed: int,
    work: Array,
) -> tuple[float, float, int]:
    """log p, its error and the samples; no samples if it cannot keep to the budget.

    `cov` has unit variances, and `limits` has the rows lower, upper and width. The budget is `rtol`
    with the fewest and the most samples.
    """
    n = len(cov)
    ordered, table = np.empty((n, n)), np.empty((n, kernel.SLOPE + 1))
    values, search = np.empty(n * (n - 1) // 2, np.float32), np.zeros((SEARCH_ROWS, n))
    if not _reorder(cov, limits, ordered, table, values):
        return 0.0, 0.0, 0
    if len(spline):
        shift = student.tilt_student(ordered, table, spline, _GAP, search, np.empty((n, n)))
    else:
        shift = 0 * tilt(ordered, table, 1.0, _GAP, search, np.empty((n, n)))
    if math.isnan(shift):
        return 0.0, 0.0, 0
    return _sample(table, values, (spline, shift), budget, seed, work)


def most_samples(size: int, df: float | None, rtol: float | None, max_samples: int | None) -> int:
    """What a small box may spend; 0 if it is not one."""
    is_tabled = df is None or student.FEWEST_DF <= df <= student.MOST_DF
    if size > LARGEST or rtol is None or not is_tabled:
        return 0
    return min(int((_MOST_WORK if df is None else _MOST_STUDENT_WORK) / size), max_samples or 2**30)


def small_probability(problem: Problem) -> Probability | None:
    """The answer, or None if the problem needs the engine proper."""
    box = problem._box
    most = most_samples(problem.size, problem.df, problem.rtol, problem.max_samples)
    if not most or problem._guide:
        return None
    index = np.arange(problem.size)
    log_value, error, count = small_box(
        np.ascontiguousarray(problem.cov.block(index, index)),
        box.stacked(),
        student.scale_spline(problem.df),
        (float(problem.rtol or 0), FIRST_ROUND, int(most)),
        problem.seed,
        np.empty(kernel.WORK_SIZE),
    )
    if not count:
        return None
    return Probability.from_log(log_value, rel_error=error, engine="dense", n_samples=count)
