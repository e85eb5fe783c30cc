"""A small normal box from start to finish in compiled code, where Python would take all the time.

The steps are the dense engine's: a reordered factor, the minimax tilt, the sweep and the tally.
Whatever is not plain sailing is left to that engine.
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
_GAP, _MOST_STEPS = 0.01, 25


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
def _tilt(cov: Array, table: Array) -> bool:
    """Newton's method, as in `tilting`; whether it converged."""
    size, slope = len(cov), table[:, kernel.SLOPE]
    eta, variance, system = np.zeros(size), np.empty(size), np.empty((size, size))
    bound = _bound(cov, table, eta, variance)
    for _ in range(_MOST_STEPS):
        residual = slope * (eta + slope * table[:, kernel.FORCE]) - table[:, kernel.CENTRE]
        root = np.sqrt(np.maximum(1 - variance, 0.0)) / slope
        for i in range(size):
            for j in range(i + 1):
                system[i, j] = root[i] * cov[i, j] * root[j] + (i == j) * variance[i]
        change = -root * residual
        _solve(system, change)
        change *= root
        if abs(_dot(change, residual, size)) < _GAP:
            return True
        step = change * slope / np.maximum(1 - variance, 0.01)
        for i in range(size):
            if variance[i] > 0.99:
                step[i] = -(residual[i] + _dot(cov[i], change, size)) / (slope[i] * variance[i])
        for attempt in range(_MOST_STEPS + 1):
            trial = _bound(cov, table, eta + step, variance)
            if trial <= bound:
                break
            if attempt == _MOST_STEPS:
                return False
            step *= 0.4
        eta, bound = eta + step, trial
    return False


@compiled
def _reordered(cov: Array, limits: Array) -> tuple[Array, Array, Array]:
    """The covariance, the sweep's table and the factor below its diagonal; or no table."""
    size = len(cov)
    columns = np.ones((5, size))
    columns[:3] = limits
    panel, ranks = np.empty((size, size)), np.full(size, -1)
    alive, walk = np.ones(size, np.bool_), np.empty((2, size))
    steps = factor_panel(cov, columns, alive, panel, ranks, walk, True)
    order, ordered = np.empty(size, np.int64), np.empty((size, size))
    table, values = np.zeros((size, kernel.SLOPE + 1)), np.empty(size * (size - 1) // 2)
    if steps < size:
        return ordered, table[:0], values
    for i in range(size):
        order[ranks[i] // 2] = i
    for i, own in enumerate(order):
        table[i, :3], table[i, kernel.SLOPE] = limits[:, own], panel[i, own]
        for j in range(size):
            ordered[i, j] = cov[max(own, order[j]), min(own, order[j])]
        for j in range(i):
            values[i * (i - 1) // 2 + j] = panel[j, own]
    return ordered, table if table[:, kernel.SLOPE].min() > _LEAST_DEVIATION else table[:0], values


@compiled
def _log_weights(
    table: Array, values: Array, first: int, lanes: int, seed: int, work: Array
) -> Array:
    """Of the samples from `first` on."""
    size = len(table)
    starts, indices = np.zeros(size + 1, np.int64), np.empty(len(values), np.int32)
    energy = 0.0
    for i in range(size):
        starts[i + 1], energy = (
            starts[i] + i,
            energy + table[i, kernel.FORCE] * table[i, kernel.CENTRE],
        )
        for j in range(i):
            indices[starts[i] + j] = j
    for s in range(lanes):
        work[kernel.SCALE + s], work[kernel.BLEND + s] = 1.0, 0.0
        work[kernel.LOG_WEIGHT + s], work[kernel.MANTISSA + s] = -0.5 * energy, 1.0
    phases = radical_inverses(first // REPLICATES, (first + lanes) // REPLICATES)
    state, generators = np.zeros((size, lanes)), LEADING_GENERATORS.copy()
    # Each row of the state is the total of its variable until that is drawn.
    layout = table, starts, indices, values, np.arange(size)
    kernel.walk_block(0, state, *layout, False, generators, phases, seed, state, work)
    return kernel.log_weights(work, lanes)


@compiled
def small_box(
    cov: Array, limits: Array, rtol: float, most: int, seed: int, work: Array
) -> tuple[float, float, int]:
    """log p, its error and the samples; no samples if it cannot meet `rtol` within `most`.

    `cov` has unit variances, and `limits` has the rows lower, upper and width.
    """
    ordered, table, values = _reordered(cov, limits)
    if not (len(table) and _tilt(ordered, table)):
        return 0.0, 0.0, 0
    sums, squares, top, done, size = np.zeros(REPLICATES), 0.0, 0.0, 0, FIRST_ROUND
    while size <= most:
        for first in range(done, size, FIRST_ROUND):
            log_weights = _log_weights(
                table, values, first, min(size - first, FIRST_ROUND), seed, work
            )
            # Tilted weights are bounded near their mean, so the first ones give the scale.
            top = top if first else log_weights.max()
            for s, log_weight in enumerate(log_weights):
                weight = math.exp(log_weight - top)
                sums[s % REPLICATES] += weight
                squares += weight * weight
        _, error, is_collapsed = judge(sums, np.full(REPLICATES, size / REPLICATES), squares)
        log_value = top + math.log(sums.sum() / size)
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
