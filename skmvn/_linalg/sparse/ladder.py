"""Ever more accurate sparse precisions for one covariance, in an order that suits a filter.

A filter works best if a front moves steadily across the variables, so that it soon forgets each one
that it has drawn. The factor is a few times larger in that order than in the best.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skmvn._core.typing import Array
from skmvn._linalg.ordering import coarse_to_fine_order
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse.cholesky import PanelMatrix
from skmvn._linalg.sparse.markov import MarkovPrior, markov_approximation, neighbour_graph
from skmvn._linalg.sparse.noise import SignalAndNoise, with_leaves
from skmvn._linalg.sparse.ordering import banded_order, front_order, hubs_first
from skmvn._linalg.sparse.pattern import BLOCK_SIZE, Pattern, pattern_of
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._normal.box import Box

#: The memory for each entry of a pattern: two rungs' precisions, a factor, its covariances, and the
#: sweep's copies.
BYTES_PER_PANEL_ENTRY = 48
_FIRST_NEIGHBOURS = 4
_LARGEST_BLOCK = 256
#: White noise above this share of the variance gets variables of its own.
_NOTABLE_NOISE = 0.01
#: The share of that noise that the signal keeps.
_KEPT_NOISE = 0.01


class Rung(NamedTuple):
    """A sparse model of a covariance. It may have further variables, which have no limits."""

    prior: MarkovPrior
    #: Where each variable of the covariance is in the model.
    position: Array
    is_exact: bool

    def spread(self, values: Array, fill: float = 0.0) -> Array:
        """Put a value for each of the covariance's variables in the model's order."""
        spread = np.full(self.prior.precision.pattern.size, fill)
        spread[self.position] = values
        return spread

    def box(self, box: Box) -> Box:
        """The limits of the model's variables."""
        lower = self.spread(box.lower, -np.inf)
        return Box(lower, self.spread(box.upper, np.inf), self.spread(box.width, np.inf))


def ladder(
    cov: Covariance,
    max_memory: float,
    max_work: float = np.inf,
    max_neighbours: int = 256,
    keeps_order: bool = False,
) -> Iterator[Rung]:
    """Yield rungs with twice the neighbours each, as far as the limits and the rank of `cov` allow.

    A `PrecisionCovariance` has one rung, which is exact. The work of a rung is the sum of the cubes
    of its blocks' numbers of members. If it `keeps_order`, the variables are drawn in their own.
    """
    if isinstance(cov, PrecisionCovariance):
        yield from _own_rung(cov, max_memory, keeps_order)
        return
    is_noisy = cov.white_noise().min() > _NOTABLE_NOISE
    source = SignalAndNoise(cov, _KEPT_NOISE) if is_noisy else cov
    block_size = BLOCK_SIZE
    front = np.arange(cov.size) if keeps_order else front_order(cov)
    for graph in _graphs(cov, front, max_neighbours):
        order = front if keeps_order else hubs_first(graph, front)
        if source is not cov:
            graph, order = with_leaves(graph, order)
        pattern = pattern_of(graph, order, block_size, keeps_order)
        # A block costs the cube of its members, so wide fronts need large blocks to share that.
        block_size = int(np.clip(pattern.n_entries / pattern.size / 3, BLOCK_SIZE, _LARGEST_BLOCK))
        work = np.sum(np.diff(pattern.starts).astype(float) ** 3)
        if BYTES_PER_PANEL_ENTRY * pattern.n_entries > max_memory or work > max_work:
            return
        try:
            prior = markov_approximation(source, pattern)
        except np.linalg.LinAlgError:
            return
        is_exact = _is_complete(pattern)
        yield Rung(prior, np.argsort(pattern.order)[-cov.size :], is_exact)
        if is_exact:
            return


def least_bytes(cov: Covariance) -> float:
    """The memory that a first rung takes at the least."""
    if isinstance(cov, PrecisionCovariance):
        return BYTES_PER_PANEL_ENTRY * cov.field.cholesky.pattern.n_entries
    return BYTES_PER_PANEL_ENTRY * cov.size * min(cov.size, BLOCK_SIZE)


def _is_complete(pattern: Pattern) -> bool:
    """Whether every earlier variable is a parent of every block."""
    return np.array_equal(np.diff(pattern.starts), pattern.edges[1:])


def _own_rung(cov: PrecisionCovariance, max_memory: float, keeps_order: bool) -> Iterator[Rung]:
    """Yield the whole field, scaled as `cov` is. Its other variables get unit variances."""
    field = cov.field
    scale = 1 / np.sqrt(field.variances)
    scale[cov.index] = cov.scale
    inverse = sparse.diags_array(1 / scale)
    log_determinant = field.cholesky.log_determinant - 2 * np.log(np.abs(scale)).sum()
    if keeps_order:
        patterns = [pattern_of(field.matrix, np.arange(field.size), keeps_order=True)]
    else:
        patterns = [pattern_of(field.matrix, banded_order(field.matrix)), field.cholesky.pattern]
    for pattern in patterns:
        if BYTES_PER_PANEL_ENTRY * pattern.n_entries <= max_memory:
            precision = PanelMatrix.of((inverse @ field.matrix @ inverse).tocsr(), pattern)
            position = np.argsort(pattern.order)[cov.index]
            yield Rung(MarkovPrior(precision, log_determinant), position, True)
            return


def _graphs(cov: Covariance, front: Array, max_neighbours: int) -> Iterator[sparse.csr_array]:
    """Yield ever denser graphs, for variables that will be drawn in the order `front`.

    Neighbours in a coarse-to-fine order link the variables at every scale. Those along the front
    make a chain exact from the first graph on, and matter most under a smooth kernel.
    """
    coarse_to_fine = coarse_to_fine_order(cov)
    count = min(_FIRST_NEIGHBOURS, max_neighbours // 2)
    while count <= max_neighbours:
        yield neighbour_graph(cov, front, count) + neighbour_graph(cov, coarse_to_fine, count)
        count *= 2
