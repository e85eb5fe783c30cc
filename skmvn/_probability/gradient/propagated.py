"""Corrected expectation propagation, on a precision whose pattern does not move with the inputs."""

import math

import numpy as np
from scipy import sparse

from skmvn._core.checks import DEFAULT_MAX_MEMORY, MemoryLimitError
from skmvn._core.parallel import thread_map
from skmvn._core.typing import Array
from skmvn._linalg.kernels import KernelFamily, MaternCovariance
from skmvn._linalg.ordering import coarse_to_fine_order
from skmvn._linalg.sparse.cholesky import PanelMatrix
from skmvn._linalg.sparse.markov import (
    MarkovPrior,
    markov_approximation,
    neighbour_graph,
    pull_back,
)
from skmvn._linalg.sparse.ordering import least_fill_order, widened
from skmvn._linalg.sparse.pattern import Pattern, dense_pattern, pattern_of
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._normal.box import Box
from skmvn._probability.boxes import Boxes
from skmvn._probability.gradient.method import Derivatives, singular_error
from skmvn._sampling.markov.correction import corrected_ep
from skmvn._sampling.markov.propagation import converge
from skmvn._sampling.proposals.iteration import Surrogate

#: Up to this size, a kernel's whole matrix is about as fast as a sparse approximation.
_LARGEST_DENSE_KERNEL = 500
#: The neighbours of that approximation, and the least that the correction pairs a variable with.
_NEIGHBOURS = 32
#: The memory for each entry of the pattern.
_BYTES_PER_ENTRY = 96


def _kernel_pattern(family: KernelFamily) -> Pattern:
    """The pattern of a kernel's nearest neighbours.

    They are found at rounded parameters, so that they stay the same while an optimiser converges.
    With one length scale, or on a line, they never change.
    """
    cov = family.at(np.round(family.theta))
    if cov.sites is not None and cov.is_local:
        # The rounding makes ties between distances fall the same way at every length scale.
        sites = cov.sites - cov.sites.min(axis=0)
        cov = MaternCovariance(np.round(sites / (sites.max() or 1.0) * math.pi, 10), 0.5, 1.0)
        if sites.shape[1] == 1:
            order = np.argsort(sites[:, 0], kind="stable")
            return pattern_of(neighbour_graph(cov, order, _NEIGHBOURS), order)
    graph = neighbour_graph(cov, coarse_to_fine_order(cov), _NEIGHBOURS)
    return pattern_of(graph, least_fill_order(graph))


def _pattern_for(boxes: Boxes, family: KernelFamily | None) -> Pattern:
    source = boxes.source(0)
    if isinstance(source, PrecisionCovariance):
        graph = widened(source.field.matrix, _NEIGHBOURS)
        return pattern_of(graph, least_fill_order(graph))
    if family is not None and boxes.size > _LARGEST_DENSE_KERNEL:
        return _kernel_pattern(family)
    return dense_pattern(boxes.size)


class Propagated:
    """A `Method` whose `by_matrix` is the `moments` of `corrected_ep`."""

    def __init__(self, boxes: Boxes, family: KernelFamily | None, n_jobs: int | None) -> None:
        self.pattern = _pattern_for(boxes, family)
        if _BYTES_PER_ENTRY * self.pattern.n_entries > DEFAULT_MAX_MEMORY:
            raise MemoryLimitError(
                f"cov has {boxes.size:,} variables, too many for the memory of method='ep' in this "
                "form. Give a KernelCovariance or a SparsePrecision, or use fewer variables."
            )
        self._boxes = boxes
        self._n_jobs = n_jobs
        self._shared_prior = self._prior_of(0) if boxes.is_shared else None
        self._starts: list[Surrogate | None] = [None] * len(boxes)

    def _prior_of(self, b: int) -> MarkovPrior:
        source = self._boxes.source(b)
        if isinstance(source, PrecisionCovariance):
            precision = PanelMatrix.of(source.field.matrix, self.pattern)
            return MarkovPrior(precision, source.field.cholesky.log_determinant)
        try:
            return markov_approximation(source, self.pattern)
        except np.linalg.LinAlgError:
            raise singular_error("cov" if self._boxes.is_shared else f"cov[{b}]") from None

    def _rough_start(self, b: int, box: Box) -> Surrogate | None:
        """For a large dense matrix, EP on its band, whose rounds cost far less."""
        size = len(box)
        if not self.pattern.is_dense or size <= _LARGEST_DENSE_KERNEL:
            return None
        offsets = [-_NEIGHBOURS, _NEIGHBOURS]
        band = sparse.diags_array([1.0, 1.0], offsets=offsets, shape=(size, size), format="csr")
        pattern = pattern_of(band, np.arange(size), keeps_order=True)
        prior = markov_approximation(self._boxes.source(b), pattern)
        return converge(prior, box, None)[0].surrogate

    def _one_box(self, b: int, scale: float) -> tuple[float, bool, Array, Array]:
        order = self.pattern.order
        box = Box(*self._boxes.limits(slice(b, b + 1))[0]).take(order).scaled(scale)
        by_limits = np.full((2, len(box)), np.nan)
        if not box.width.min() > 0:
            return -math.inf, False, by_limits, np.full(self.pattern.n_entries, np.nan)
        prior = self._shared_prior or self._prior_of(b)
        result = corrected_ep(prior, box, self._starts[b] or self._rough_start(b, box))
        self._starts[b] = result.surrogate
        by_limits[:, order] = result.by_limits
        return result.log_value, not result.converged, by_limits, result.moments.values

    def at(self, scales: Array) -> Derivatives:
        results = thread_map(
            lambda b: self._one_box(b, scales[b]), range(len(scales)), self._n_jobs
        )
        log_value, failed, by_limits, moments = map(np.array, zip(*results, strict=True))
        return Derivatives(
            log_value, np.full(len(scales), np.nan), 1.0 * failed, by_limits, moments
        )

    def by_covariance(self, by_matrix: Array) -> Array:
        for b, moments in enumerate(by_matrix):
            by_matrix[b] = pull_back(
                self._boxes.source(b), PanelMatrix(self.pattern, moments)
            ).values
        return by_matrix

    def by_precision(self, by_matrix: Array) -> Array:
        assert self._shared_prior is not None
        prior_covariances = self._shared_prior.cholesky().covariances()
        return 0.5 * (prior_covariances.values - by_matrix)
