"""A small normal box from start to finish in compiled code, where Python would take all the time.

The steps are the dense engine's: a reordered factor, the minimax tilt, the sweep and the tally.
Whatever is not plain sailing is left to that engine. Loops stand for array expressions, which would
double the time to compile.
"""

import math

import numpy as np

from skmvn._core.jit import compiled, reducing
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import factor_panel
from skmvn._normal.interval import moments
from skmvn._sampling.estimators.stopping import FIRST_ROUND, LOG_NEAR_ONE
from skmvn._sampling.estimators.tally import judge
from skmvn._sampling.integrands import kernel
from skmvn._sampling.points.lattice import LEADING_GENERATORS, REPLICATES, radical_inverses
from skmvn._sampling.problem import Problem

LARGEST = 40
#: Samples times variables: about 3 ms, which is what the engine's own set-up costs.
_MOST_WORK = 2.5e5
#: Smaller conditional deviations make barriers that Newton's method must approach by stages.
_LEAST_DEVIATION = 0.03
#: The tilt is near enough when its bound on the log weights can fall by no more than this.
_GAP, _MOST_STEPS = 0.01, 40


@reducing
def _dot(first: Array, second: Array, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += first[k] * second[k]
    return total


@compiled
def _solve(system: Array, vector: Array) -> None:
    """By Cholesky's factor, in place. LAPACK's overhead is larger than the work."""
    size = len(vector)
    for i in range(size):
        for j in range(i + 1):
            left = system[i, j] - _dot(system[i], system[j], j)
            system[i, j] = math.sqrt(left) if i == j else left / system[j, j]
        vector[i] = (vector[i] - _dot(system[i], vector, i)) / system[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= system[i, i]
        for j in range(i):
            vector[j] -= system[i, j] * vector[i]


@compiled
def _bound(cov: Array, table: Array, eta: Array, variance: Array) -> float:
    """The dual value of `tilting`. It fills in the forces, the centres and the variances."""
    size, total, force = len(eta), 0.0, np.empty(len(eta))
    for i, row in enumerate(table):
        inverse = 1 / row[kernel.SLOPE]
        low, high = row[kernel.LOWER] * inverse - eta[i], row[kernel.UPPER] * inverse - eta[i]
        log_mass, mean, variance[i] = moments(low, high, row[kernel.WIDTH] * inverse)
        row[kernel.FORCE] = force[i] = mean * inverse
        total += log_mass - mean * (eta[i] + 0.5 * mean)
    for i, row in enumerate(table):
        row[kernel.CENTRE] = _dot(cov[i], force, size)
        total += 0.5 * force[i] * row[kernel.CENTRE]
    return total


@compiled
def _newton_step(cov: Array, table: Array, eta: Array, variance: Array, step: Array) -> float:
    """Fill in the step, and give what it would gain."""
    size = len(cov)
    residual, root, change = np.empty(size), np.empty(size), np.empty(size)
    system = np.empty((size, size))
    for i in range(size):
        slope = table[i, kernel.SLOPE]
        residual[i] = slope * (eta[i] + slope * table[i, kernel.FORCE]) - table[i, kernel.CENTRE]
        root[i] = math.sqrt(max(1 - variance[i], 0.0)) / slope
        change[i] = -root[i] * residual[i]
        for j in range(i + 1):
            system[i, j] = root[i] * cov[i, j] * root[j] + (i == j) * variance[i]
    _solve(system, change)
    for i in range(size):
        change[i] *= root[i]
    for i in range(size):
        slope = table[i, kernel.SLOPE]
        if variance[i] > 0.99:
            step[i] = -(residual[i] + _dot(cov[i], change, size)) / (slope * variance[i])
        else:
            step[i] = change[i] * slope / (1 - variance[i])
    return abs(_dot(change, residual, size))


@compiled
def _tilt(cov: Array, table: Array) -> bool:
    """Newton's method, as in `tilting`; whether it converged."""
    size = len(cov)
    eta, trial, step, variance = np.zeros(size), np.zeros(size), np.zeros(size), np.empty(size)
    bound, length = math.inf, 1.0
    for _ in range(_MOST_STEPS):
        for i in range(size):
            trial[i] = eta[i] + length * step[i]
        found = _bound(cov, table, trial, variance)
        if not found <= bound:
            length *= 0.4
            continue
        eta, trial, bound, length = trial, eta, found, 1.0
        if _newton_step(cov, table, eta, variance, step) < _GAP:
            return True
    return False


@compiled
def _reorder(cov: Array, limits: Array, ordered: Array, table: Array, values: Array) -> bool:
    """Fill in the covariance, the sweep's table and the factor's rows; whether it is regular."""
    size = len(cov)
    columns, panel, walk = np.empty((5, size)), np.empty((size, size)), np.empty((2, size))
    alive, ranks, order = (
        np.empty(size, np.bool_),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    for i in range(size):
        alive[i], columns[3, i] = True, 1.0
        for k in range(3):
            columns[k, i] = limits[k, i]
    if factor_panel(cov, columns, alive, panel, ranks, walk, size > 0) < size:
        return False
    for i in range(size):
        order[ranks[i] // 2] = i
    is_regular = True
    for i in range(size):
        own = order[i]
        for k in range(kernel.SLOPE):
            table[i, k] = limits[k, own] if k < 3 else 0.0
        table[i, kernel.SLOPE] = panel[i, own]
        is_regular &= panel[i, own] > _LEAST_DEVIATION
        for j in range(size):
            ordered[i, j] = cov[max(own, order[j]), min(own, order[j])]
        for j in range(i):
            values[i * (i - 1) // 2 + j] = panel[j, own]
    return is_regular


@compiled
def _walk(table: Array, values: Array, first: int, lanes: int, seed: int, work: Array) -> None:
    """Sweep the samples from `first` on. Their weights are left in `work`."""
    size, energy = len(table), 0.0
    starts, columns = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    indices, generators = np.empty(len(values), np.int32), np.empty(size + 1)
    state = np.empty((size, lanes))
    for i in range(size + 1):
        starts[i], generators[i] = i * (i - 1) // 2, LEADING_GENERATORS[i]
    for i in range(size):
        columns[i], energy = i, energy + table[i, kernel.FORCE] * table[i, kernel.CENTRE]
        for j in range(i):
            indices[starts[i] + j] = j
        for s in range(lanes):
            state[i, s] = 0.0
    for s in range(lanes):
        work[kernel.SCALE + s], work[kernel.BLEND + s] = 1.0, 0.0
        work[kernel.LOG_WEIGHT + s], work[kernel.MANTISSA + s] = -0.5 * energy, 1.0
    phases = radical_inverses(first // REPLICATES, (first + lanes) // REPLICATES)
    # Each row of the state is its variable's total until that is drawn. The first row and the flag
    # are no literals, for which Numba would compile the kernel again.
    layout = table, starts, indices, values, columns, size < 0
    kernel.walk_block(starts[0], state, *layout, generators, phases, seed, state, work)


@compiled
def small_box(
    cov: Array, limits: Array, rtol: float, most: int, seed: int, work: Array
) -> tuple[float, float, int]:
    """log p, its error and the samples; no samples if it cannot meet `rtol` within `most`.

    `cov` has unit variances, and `limits` has the rows lower, upper and width.
    """
    n = len(cov)
    ordered, table = np.empty((n, n)), np.empty((n, kernel.SLOPE + 1))
    values, sums, counts = np.empty(n * (n - 1) // 2), np.zeros(REPLICATES), np.zeros(REPLICATES)
    if not (_reorder(cov, limits, ordered, table, values) and _tilt(ordered, table)):
        return 0.0, 0.0, 0
    total, squares, top, done, size = 0.0, 0.0, -math.inf, 0, FIRST_ROUND
    while size <= most:
        for first in range(done, size, FIRST_ROUND):
            lanes = min(size - first, FIRST_ROUND)
            _walk(table, values, first, lanes, seed, work)
            # Tilted weights are bounded near their mean, so the first ones give the scale.
            for s in range(0 if first else lanes):
                top = max(top, work[kernel.LOG_WEIGHT + s] + math.log(work[kernel.MANTISSA + s]))
            for s in range(lanes):
                weight = math.exp(work[kernel.LOG_WEIGHT + s] - top) * work[kernel.MANTISSA + s]
                sums[s % REPLICATES] += weight
                counts[s % REPLICATES] += 1
                total, squares = total + weight, squares + weight * weight
        _, error, is_collapsed = judge(sums, counts, squares)
        log_value = top + math.log(total / size)
        gain = 1 / math.expm1(-log_value) if log_value > LOG_NEAR_ONE else 1.0
        shortfall = error * gain / rtol
        if is_collapsed or not 0 < shortfall * size <= most:
            break
        if shortfall <= 1:
            return log_value, error, size
        done, size = size, size * 3 // 2 if size & (size - 1) == 0 else size * 4 // 3
    return 0.0, 0.0, 0


def small_probability(problem: Problem) -> Probability | None:
    """The answer, or None if the problem needs the engine proper."""
    size, box = problem.size, problem._box
    if size > LARGEST or problem.df or problem.rtol is None or problem._guide:
        return None
    index, most = np.arange(size), min(int(_MOST_WORK / size), problem.max_samples or 2**30)
    limits, work = np.array([box.lower, box.upper, box.width]), np.empty(kernel.WORK_SIZE)
    log_value, error, count = small_box(
        problem.cov.block(index, index), limits, float(problem.rtol), int(most), problem.seed, work
    )
    return (
        Probability.from_log(log_value, rel_error=error, engine="dense", n_samples=count)
        if count
        else None
    )
