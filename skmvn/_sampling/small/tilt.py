"""Newton's method for the minimax tilt, in the notation of `proposals.tilting`.

It needs a regular covariance, and has neither that module's stages nor its conjugate gradients.
Throughout, `table` is the kernel's, whose slopes are the standard deviations d; `search` has shape
(SEARCH_ROWS, size); and `system` is scratch space of shape (size, size).
"""

import math

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array
from skmvn._normal.interval import moments
from skmvn._sampling.integrands.kernel import CENTRE, FORCE, LOWER, SLOPE, UPPER, WIDTH

#: The rows of `search`: the point, its truncated variances, and scratch space.
ETA, VARIANCE, _TRIAL, _STEP, _RESIDUAL, _CHANGE, _ROOT, SEARCH_ROWS = range(8)
_MOST_STEPS = 100


@reducing
def dot(first: Array, second: Array, size: int) -> float:
    """Return the dot product of the leading `size` entries."""
    total = 0.0
    for k in range(size):
        total += first[k] * second[k]
    return total


@compiled
def cholesky(matrix: Array) -> bool:
    """Factor the lower triangle in place, and return whether the matrix is positive definite.

    At these sizes, a call to LAPACK is slower.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            remainder = matrix[i, j] - dot(matrix[i], matrix[j], j)
            if i == j and not remainder > 0:
                return False
            matrix[i, j] = math.sqrt(remainder) if i == j else remainder / matrix[j, j]
    return True


@compiled
def solve_newton(cov: Array, table: Array, search: Array, system: Array, vector: Array) -> None:
    """Multiply `vector` by R (V + R cov R)^-1 R, with V the variances and R^2 = (1 - V) / d^2."""
    size = len(cov)
    root = search[_ROOT]
    variance = search[VARIANCE]
    for i in range(size):
        root[i] = math.sqrt(max(1 - variance[i], 0.0)) / table[i, SLOPE]
        # The comparison adds V on the diagonal, with no branch in the loop.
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
    """Return the dual value at the trial point, and fill in its forces, centres and variances."""
    size = len(cov)
    eta = search[_TRIAL]
    force = search[_CHANGE]
    total = 0.0
    for i in range(size):
        gain = scale / table[i, SLOPE]
        low = table[i, LOWER] * gain - eta[i]
        high = table[i, UPPER] * gain - eta[i]
        log_mass, mean, search[VARIANCE, i] = moments(low, high, table[i, WIDTH] * gain)
        table[i, FORCE] = force[i] = mean / table[i, SLOPE]
        total += log_mass - mean * (eta[i] + 0.5 * mean)
    for i in range(size):
        table[i, CENTRE] = dot(cov[i], force, size)
        total += 0.5 * force[i] * table[i, CENTRE]
    return total


@compiled
def _newton_step(cov: Array, table: Array, search: Array, system: Array) -> float:
    """Fill in the step in eta, and return the Newton decrement: how far the bound may yet fall."""
    size = len(cov)
    residual = search[_RESIDUAL]
    change = search[_CHANGE]
    for i in range(size):
        slope = table[i, SLOPE]
        residual[i] = slope * (search[ETA, i] + slope * table[i, FORCE]) - table[i, CENTRE]
        change[i] = -residual[i]
    solve_newton(cov, table, search, system, change)
    for i in range(size):
        slope = table[i, SLOPE]
        variance = search[VARIANCE, i]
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
    bound = math.inf
    length = 0.0  # The share of the step that is tried. There is no step yet.
    for _ in range(_MOST_STEPS):
        for i in range(len(cov)):
            search[_TRIAL, i] = search[ETA, i] + (length * search[_STEP, i] if length else 0.0)
        trial_bound = _bound(cov, table, scale, search)
        if not trial_bound <= bound + 1e-11 * (1 + abs(bound)):
            length *= 0.4
            continue
        for i in range(len(cov)):
            search[ETA, i] = search[_TRIAL, i]
        bound = trial_bound
        length = 1.0
        if _newton_step(cov, table, search, system) < gap:
            return bound
    return math.nan
