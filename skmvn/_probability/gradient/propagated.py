"""Corrected expectation propagation, on a precision whose pattern does not move with the inputs."""

import math

import numpy as np
from scipy import sparse

from skmvn._core.checks import DEFAULT_MAX_MEMORY, MemoryLimitError
from skmvn._core.parallel import thread_map
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse.cholesky import PanelMatrix
from skmvn._linalg.sparse.markov import (
    MarkovPrior,
    markov_approximation,
    pull_back,
)
from skmvn._linalg.sparse.ordering import least_fill_order, widened
from skmvn._linalg.sparse.pattern import Pattern, dense_pattern, pattern_of
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._normal.box import Box
from skmvn._probability.boxes import Boxes
from skmvn._probability.gradient.kernel import LARGEST_DENSE, NEIGHBOURS, SparseKernel
from skmvn._probability.gradient.method import Derivatives, singular_error
from skmvn._sampling.markov.correction import corrected_ep
from skmvn._sampling.markov.propagation import converge, log_probability_with
from skmvn._sampling.proposals.iteration import Surrogate

#: The memory for each entry of the pattern.
_BYTES_PER_ENTRY = 96


def _pattern_for(source: Covariance) -> Pattern:
    if not isinstance(source, PrecisionCovariance):
        return dense_pattern(source.size)
    # The correction pairs each variable with those on the pattern, so it needs a wide one.
    graph = widened(source.field.matrix, NEIGHBOURS)
    return pattern_of(graph, least_fill_order(graph))


class Propagated:
    """A `Method` whose `by_matrix` is the `moments` of `corrected_ep`.

    A `kernel` stands in for the boxes' own covariance.
    """

    def __init__(self, boxes: Boxes, kernel: SparseKernel | None, n_jobs: int | None) -> None:
        self.pattern = _pattern_for(boxes.source(0)) if kernel is None else kernel.pattern
        if _BYTES_PER_ENTRY * self.pattern.n_entries > DEFAULT_MAX_MEMORY:
            raise MemoryLimitError(
                f"cov has {boxes.size:,} variables, too many for the memory of method='ep' in this "
                "form. Give a KernelCovariance or a SparsePrecision, or use fewer variables."
            )
        self._boxes = boxes
        self._kernel = kernel
        self._n_jobs = n_jobs
        self._model = None if kernel is None else kernel.family.at(kernel.family.theta)
        self._shared_prior = self._prior_of(0) if boxes.is_shared else None
        self._starts: list[Surrogate | None] = [None] * len(boxes)
        self._scales = np.ones(len(boxes))

    def _source(self, b: int) -> Covariance:
        return self._boxes.source(b) if self._model is None else self._model

    def _box(self, b: int, pattern: Pattern) -> Box:
        """Box b at its scale, in a pattern's order. A kernel's signals have no limits."""
        limits = self._boxes.limits(slice(b, b + 1))[0]
        unlimited = np.tile([[-np.inf], [np.inf], [np.inf]], pattern.size - self._boxes.size)
        return Box(*np.hstack([unlimited, limits])).take(pattern.order).scaled(self._scales[b])

    def _prior_of(self, b: int) -> MarkovPrior:
        source = self._source(b)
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
        if not self.pattern.is_dense or size <= LARGEST_DENSE:
            return None
        offsets = [-NEIGHBOURS, NEIGHBOURS]
        band = sparse.diags_array([1.0, 1.0], offsets=offsets, shape=(size, size), format="csr")
        pattern = pattern_of(band, np.arange(size), keeps_order=True)
        prior = markov_approximation(self._boxes.source(b), pattern)
        return converge(prior, box, None)[0].surrogate

    def _one_box(self, b: int) -> tuple[float, bool, Array, Array]:
        box = self._box(b, self.pattern)
        # Beyond that, log p overflows.
        if not box.width.min() > 0 or box.violation() > 1e150:
            by_limits = np.full((2, self._boxes.size), np.nan)
            return -math.inf, False, by_limits, np.full(self.pattern.n_entries, np.nan)
        prior = self._shared_prior or self._prior_of(b)
        result = corrected_ep(prior, box, self._starts[b] or self._rough_start(b, box))
        self._starts[b] = result.surrogate
        position = np.argsort(self.pattern.order)[-self._boxes.size :]
        by_limits = result.by_limits[:, position]
        return result.log_value, not result.converged, by_limits, result.moments.values

    def at(self, scales: Array) -> Derivatives:
        self._scales = scales
        results = thread_map(self._one_box, range(len(scales)), self._n_jobs)
        log_value, failed, by_limits, moments = map(np.array, zip(*results, strict=True))
        return Derivatives(
            log_value, np.full(len(scales), np.nan), 1.0 * failed, by_limits, moments
        )

    def model_changes(self) -> Array:
        changes = np.zeros(len(self._starts))
        if self._kernel is None or self._shared_prior is None:
            return changes
        pattern = self._kernel.coarser
        other = markov_approximation(self._source(0), pattern)
        moved = np.argsort(self.pattern.order)[pattern.order]
        for b, start in enumerate(self._starts):
            if start is not None:
                own = log_probability_with(self._shared_prior, self._box(b, self.pattern), start)
                start = Surrogate(start.precision[moved], start.shift[moved])
                changes[b] = abs(own - log_probability_with(other, self._box(b, pattern), start))
        return changes

    def by_covariance(self, by_matrix: Array) -> Array:
        for b, moments in enumerate(by_matrix):
            by_matrix[b] = pull_back(self._source(b), PanelMatrix(self.pattern, moments)).values
        return by_matrix

    def by_precision(self, by_matrix: Array) -> Array:
        assert self._shared_prior is not None
        prior_covariances = self._shared_prior.cholesky().covariances()
        return 0.5 * (prior_covariances.values - by_matrix)
