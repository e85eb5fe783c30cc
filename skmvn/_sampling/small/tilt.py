"""Newton's method for the minimax tilt, in the notation of `proposals.tilting`.

It needs a regular covariance, and has neither that module's stages nor its conjugate gradients.
"""

import math

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array
from skmvn._normal.interval import moments
from skmvn._sampling.integrands.kernel import CENTRE, FORCE, LOWER, SLOPE, UPPER, WIDTH

#: The rows of a search: the point, its truncated variances, and room to work.
ETA, VARIANCE, _TRIAL, _STEP, _RESIDUAL, _CHANGE, _ROOT, SEARCH_ROWS = range(8)
_MOST_STEPS = 100


@reducing
def dot(first: Array, second: Array, size: int) -> float:
    """Of the leading `size` entries."""
    total = 0.0
    for k in range(size):
        total += first[k] * second[k]
    return total


@compiled
def cholesky(matrix: Array) -> bool:
    """Factor the lower triangle in place; whether it is definite. LAPACK's call costs more."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            left = matrix[i, j] - dot(matrix[i], matrix[j], j)
            if i == j and not left > 0:
                return False
            matrix[i, j] = math.sqrt(left) if i == j else left / matrix[j, j]
    return True


@compiled
def solve_newton(cov: Array, table: Array, search: Array, system: Array, vector: Array) -> None:
    """Multiply `vector` by R (V + R cov R)^-1 R, with V the variances and R^2 = (1 - V) / d^2."""
    size, root, variance = len(cov), search[_ROOT], search[VARIANCE]
    for i in range(size):
        root[i] = math.sqrt(max(1 - variance[i], 0.0)) / table[i, SLOPE]
        for j in range(i + 1):
            system[i, j] = root[i] * cov[i, j] * root[j] + (i == j) * variance[i]
    cholesky(system)
    for i in range(size):
        vector[i] = (root[i] * vector[i] - dot(system[i], vector, i)) / system[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= system[i, i]
        for j in range(i):
            vector[j] -= system[i, j] * vector[i]
        vector[i] *= root[i]


@compiled
def _bound(cov: Array, table: Array, scale: float, search: Array) -> float:
    """The dual value at the trial point. It fills in the forces, the centres and the variances."""
    size, total, eta, force = len(cov), 0.0, search[_TRIAL], search[_CHANGE]
    for i in range(size):
        gain = scale / table[i, SLOPE]
        low, high = table[i, LOWER] * gain - eta[i], table[i, UPPER] * gain - eta[i]
        log_mass, mean, search[VARIANCE, i] = moments(low, high, table[i, WIDTH] * gain)
        table[i, FORCE] = force[i] = mean / table[i, SLOPE]
        total += log_mass - mean * (eta[i] + 0.5 * mean)
    for i in range(size):
        table[i, CENTRE] = dot(cov[i], force, size)
        total += 0.5 * force[i] * table[i, CENTRE]
    return total


@compiled
def _newton_step(cov: Array, table: Array, search: Array, system: Array) -> float:
    """Fill in the step, and give what it would gain."""
    size, residual, change = len(cov), search[_RESIDUAL], search[_CHANGE]
    for i in range(size):
        slope = table[i, SLOPE]
        residual[i] = slope * (search[ETA, i] + slope * table[i, FORCE]) - table[i, CENTRE]
        change[i] = -residual[i]
    solve_newton(cov, table, search, system, change)
    for i in range(size):
        slope, variance = table[i, SLOPE], search[VARIANCE, i]
        if variance > 0.99:
            search[_STEP, i] = -(residual[i] + dot(cov[i], change, size)) / (slope * variance)
        else:
            search[_STEP, i] = change[i] * slope / (1 - variance)
    return abs(dot(change, residual, size))


@compiled
def tilt(cov: Array, table: Array, scale: float, gap: float, search: Array, system: Array) -> float:
    """Tilt `table` for its limits times `scale`, from the search's point.

    Returns the bound on the log weights once it can fall by less than `gap`; NaN if it never does.
    """
    bound, length = math.inf, 0.0
    for _ in range(_MOST_STEPS):
        for i in range(len(cov)):
            search[_TRIAL, i] = search[ETA, i] + (length * search[_STEP, i] if length else 0.0)
        found = _bound(cov, table, scale, search)
        if not found <= bound + 1e-11 * (1 + abs(bound)):
            length *= 0.4
            continue
        for i in range(len(cov)):
            search[ETA, i] = search[_TRIAL, i]
        bound, length = found, 1.0
        if _newton_step(cov, table, search, system) < gap:
            return bound
    return math.nan
