"""Expectation propagation for a normal vector in a box, whose limits are the factors."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._linalg.sources import row_squares
from skmvn._normal.box import Box
from skmvn._sampling.proposals.iteration import Cavities, Iterate, Schedule, Surrogate, iterate

#: The memory for each entry of the covariance: it, the system, the system's factor and that
#: factor's inverse, with working copies.
EP_BYTES_PER_ENTRY = 48


@dataclass(frozen=True)
class EPResult:
    """The surrogates that EP ended on, with its estimate. The arrays have shape (size,)."""

    precision: Array
    #: The covariance times this is the mean of EP's Gaussian.
    force: Array
    cavity_variance: Array
    log_probability: float
    converged: bool


def match_moments(box: Box, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return each cavity's log mass within its limits, and its surrogate's precision and shift.

    The cavity times that surrogate has the mean and the variance of the truncated cavity.
    """
    deviation = np.sqrt(variance)
    log_mass, unit_mean, unit_variance = box.shifted(mean).scaled(1 / deviation).moments()
    precision = np.maximum(1 / np.maximum(unit_variance, 1e-100) - 1, 0.0) / variance
    shift = precision * (mean + deviation * unit_mean) + unit_mean / deviation
    return log_mass, precision, np.where(precision > 0, shift, 0.0)


def system_factor(matrix: Array, root: Array) -> Array:
    """Return the lower Cholesky factor of B = I + R matrix R, where R = diag(root)."""
    system = matrix * root[:, None] * root
    system[np.diag_indices_from(system)] += 1.0
    try:
        return cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "Expectation propagation broke down: cov is not positive semi-definite, or it is "
            "singular and the box barely meets its support. Use engine='dense' with "
            "proposal='tilted'."
        ) from error


def _cavities(matrix: Array, precision: Array, shift: Array) -> tuple[Array, Array, Array, float]:
    """Return the cavities' means and variances, the forces, and the Gaussian terms of log p.

    EP's log p is those terms plus the cavities' log masses.
    """
    root = np.sqrt(precision)
    target = np.divide(shift, root, out=np.zeros_like(root), where=root > 0)
    factor = system_factor(matrix, root)
    log_terms = -np.log(factor.diagonal()).sum()
    inverse = dtrtri(factor, lower=True, overwrite_c=True)[0]
    whitened = inverse @ target
    force = root * (inverse.T @ whitened)
    # The diagonal of B^-1 is each marginal variance as a share of its cavity's.
    share = row_squares(inverse.T)
    # 1 - share cancels for a weak surrogate, whose marginal variance is computed directly.
    is_weak = share > 1 - 1e-6
    marginal_variance = (1 - share) / np.where(is_weak, 1.0, precision)
    strong = np.flatnonzero(precision > 1e-12)
    explained = (matrix[np.ix_(is_weak, strong)] * root[strong]) @ inverse[np.ix_(strong, strong)].T
    marginal_variance[is_weak] = matrix.diagonal()[is_weak] - row_squares(explained)
    variance = np.maximum(marginal_variance / share, 1e-16)
    mean = matrix @ force - variance * force
    inflation = 1 + precision * variance
    log_terms += 0.5 * np.sum(np.log(inflation) + (root * mean - target) ** 2 / inflation)
    return mean, variance, force, log_terms - 0.5 * whitened @ whitened


def propagate(
    matrix: Array,
    box: Box,
    tolerance: float,
    max_iter: int,
    verbose: bool = False,
    start: tuple[Array, Array] | None = None,
) -> EPResult:
    """Run EP until no marginal would move by more than `tolerance` of its standard deviation.

    `matrix` is the covariance. `start` is the first precisions and forces, which by default are 0.
    """
    if start is None:
        first = Surrogate(np.zeros(len(box)), np.zeros(len(box)))
    else:
        precision, force = start
        first = Surrogate(precision, precision * (matrix @ force) + force)

    def cavities_under(surrogate: Surrogate) -> Cavities:
        if start is None and surrogate is first:
            # With no surrogates, the cavities are the prior marginals.
            zeros = first.shift
            return Cavities(zeros, matrix.diagonal(), (zeros, 0.0))
        mean, variance, force, log_terms = _cavities(matrix, *surrogate)
        return Cavities(mean, variance, (force, log_terms))

    schedule = Schedule(
        first_damping=0.7,
        most_damping=0.8,
        most_rounds=max_iter + 1,
        tolerance=tolerance,
        change=_largest_change,
    )
    with Progress(verbose, "ep", "rounds") as progress:

        def show(state: Iterate) -> None:
            progress.advance(status=f"log p = {_log_probability(state):.5g}")

        end = iterate(partial(match_moments, box), first, cavities_under, schedule, show)
    force, _ = end.cavities.by_product
    converged = bool(end.change < tolerance)
    return EPResult(
        end.surrogate.precision, force, end.cavities.variance, _log_probability(end), converged
    )


def _log_probability(state: Iterate) -> float:
    _, log_terms = state.cavities.by_product
    return float(log_terms + state.log_mass.sum())


def _largest_change(cavities: Cavities, old: Surrogate, new: Surrogate) -> float:
    """Return the largest move of a marginal's mean, in standard deviations, or log variance."""
    mean, variance, _ = cavities
    old_precision = 1 / variance + old.precision
    new_precision = 1 / variance + new.precision
    old_mean = (mean / variance + old.shift) / old_precision
    new_mean = (mean / variance + new.shift) / new_precision
    # Within a very narrow interval, a move of a few ulps is many standard deviations.
    moved = np.abs(new_mean - old_mean) * np.sqrt(np.minimum(new_precision, 1e12))
    return max(moved.max(), np.abs(np.log(new_precision / old_precision)).max())
