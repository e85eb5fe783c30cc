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

#: The matrix, the system, its factor and its inverse, with working copies.
BYTES_PER_ENTRY = 48


@dataclass(frozen=True)
class Approximation:
    """The surrogates that EP ended on, with its estimate."""

    precision: Array
    force: Array
    cavity_variance: Array
    log_probability: float
    converged: bool


def match_moments(box: Box, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Each cavity's log mass, and the surrogate's precision and shift that match its moments."""
    deviation = np.sqrt(variance)
    log_mass, pull, spread = box.shifted(mean).scaled(1 / deviation).moments()
    precision = np.maximum(1 / np.maximum(spread, 1e-100) - 1, 0.0) / variance
    shift = precision * (mean + deviation * pull) + pull / deviation
    return log_mass, precision, np.where(precision > 0, shift, 0.0)


def system_factor(matrix: Array, root: Array) -> Array:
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
    """Each variable's moments without its surrogate, the forces, and the Gaussian terms."""
    root = np.sqrt(precision)
    target = np.divide(shift, root, out=np.zeros_like(root), where=root > 0)
    factor = system_factor(matrix, root)
    log_terms = -np.log(factor.diagonal()).sum()
    inverse = dtrtri(factor, lower=True, overwrite_c=True)[0]
    whitened, share = inverse @ target, row_squares(inverse.T)
    force = root * (inverse.T @ whitened)
    # 1 - share cancels for a weak surrogate, whose variance is then found the long way.
    is_weak = share > 1 - 1e-6
    variance = (1 - share) / np.where(is_weak, 1.0, precision)
    strong = np.flatnonzero(precision > 1e-12)
    explained = (matrix[np.ix_(is_weak, strong)] * root[strong]) @ inverse[np.ix_(strong, strong)].T
    variance[is_weak] = matrix.diagonal()[is_weak] - row_squares(explained)
    variance = np.maximum(variance / share, 1e-16)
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
) -> Approximation:
    """Iterate until no marginal would move by more than `tolerance` of its deviation.

    `start` is precisions and forces.
    """
    first = Surrogate(np.zeros(len(box)), np.zeros(len(box)))
    if start is not None:
        precision, force = start
        first = Surrogate(precision, precision * (matrix @ force) + force)

    def cavities_under(surrogate: Surrogate) -> Cavities:
        if start is None and surrogate is first:
            # With no surrogates, the cavities are the variables' own laws.
            return Cavities(first.shift, matrix.diagonal(), (first.shift, 0.0))
        mean, variance, force, log_terms = _cavities(matrix, *surrogate)
        return Cavities(mean, variance, (force, log_terms))

    schedule = Schedule(0.7, 0.8, max_iter + 1, tolerance, _largest_change)
    with Progress(verbose, "ep", "rounds") as progress:

        def show(state: Iterate) -> None:
            progress.advance(status=f"log p = {_log_probability(state):.5g}")

        end = iterate(partial(match_moments, box), first, cavities_under, schedule, show)
    force = end.cavities.by_product[0]
    converged = bool(end.change < tolerance)
    return Approximation(
        end.surrogate.precision, force, end.cavities.variance, _log_probability(end), converged
    )


def _log_probability(state: Iterate) -> float:
    return float(state.cavities.by_product[1] + state.log_mass.sum())


def _largest_change(cavities: Cavities, old: Surrogate, new: Surrogate) -> float:
    """The most that a marginal's mean moves, in deviations, or its log variance."""
    mean, variance, _ = cavities
    total = 1 / variance + old.precision
    new_total = 1 / variance + new.precision
    moved = (mean / variance + new.shift) / new_total - (mean / variance + old.shift) / total
    # Within a very narrow interval, a move of a few ulps is many deviations.
    moved = np.abs(moved) * np.sqrt(np.minimum(new_total, 1e12))
    return max(moved.max(), np.abs(np.log(new_total / total)).max())
