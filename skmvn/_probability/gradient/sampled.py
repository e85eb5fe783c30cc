"""The tilted sweep on fixed points, with its reverse pass."""

import math

import numpy as np

from skmvn._core.checks import DEFAULT_MAX_MEMORY, MemoryLimitError
from skmvn._core.interrupts import interruptible, run_in_background
from skmvn._core.parallel import thread_count, thread_map
from skmvn._core.typing import Array
from skmvn._linalg.sparse.pattern import dense_pattern
from skmvn._probability.boxes import Boxes
from skmvn._probability.gradient.method import Derivatives, singular_error
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.small.batch import regular_factors
from skmvn._sampling.small.gradient import gradients

#: A task's samples times their variables. This many take some tens of milliseconds.
_TASK_WORK = 1e6
#: The memory for each entry of one covariance.
_BYTES_PER_ENTRY = 56


def _box_seeds(seed: int, n_boxes: int) -> Array:
    """Return a seed for each box that depends on its place alone, and so not on its numbers.

    Places count from the last box, which has the seed that it would have alone.
    """
    others = np.random.default_rng([seed, 1]).integers(2**62, size=max(n_boxes - 1, 0))
    return np.r_[others[::-1], seed].astype(np.int64)


class Sampled:
    """A `Method` whose `by_matrix` is the derivative by the covariance."""

    def __init__(self, boxes: Boxes, n_samples: int, seed: int, n_jobs: int | None) -> None:
        if _BYTES_PER_ENTRY * boxes.size**2 > DEFAULT_MAX_MEMORY:
            raise MemoryLimitError(
                f"cov has {boxes.size:,} variables, too many for the dense matrices of "
                "method='sampled'. Use method='ep', and leave n_samples out."
            )
        self.pattern = dense_pattern(boxes.size)
        self._boxes = boxes
        self._n_samples = n_samples + -n_samples % REPLICATES
        self._generators = Points("lattice", boxes.size + 1, seed).generators
        self._seeds = _box_seeds(seed, len(boxes))
        self._n_threads = thread_count(n_jobs)

    def _run_task(self, part: slice, scales: Array, stop: Array) -> tuple[Array, Array, Array]:
        covs = self._boxes.matrices(part)
        factors, is_regular = regular_factors(covs, math.inf)
        if not is_regular.all():
            index = part.start + np.argmin(is_regular)
            raise singular_error("cov" if self._boxes.is_shared else f"cov[{index}]")
        limits = self._boxes.limits(part) * scales[part, None, None]
        points = (self._generators, self._n_samples, self._seeds[part])
        return gradients(covs, factors, limits, points, stop)

    @interruptible()
    def at(self, scales: Array) -> Derivatives:
        size = self._boxes.size
        parts = self._boxes.parts(_TASK_WORK / (self._n_samples * size))
        results = [np.empty((len(scales), *shape)) for shape in [(3,), (2, size), (size, size)]]
        stop = np.zeros(1, dtype=bool)

        def fill() -> None:
            tasks = thread_map(lambda p: self._run_task(p, scales, stop), parts, self._n_threads)
            for part, pieces in zip(parts, tasks, strict=True):
                if stop[0]:
                    return
                for whole, piece in zip(results, pieces, strict=True):
                    whole[part] = piece

        # A task has at least one box. If that alone is slow, this thread stays free for Ctrl-C.
        if (self._n_samples + size**2) * size > _TASK_WORK:
            run_in_background(fill, stop)
        else:
            fill()
        table, by_limits, by_cov = results
        log_value, rel_error, is_collapsed = table.T.copy()
        return Derivatives(
            log_value, rel_error, is_collapsed, by_limits, by_cov.reshape(-1, size**2)
        )

    def model_changes(self) -> Array:
        return np.zeros(len(self._boxes))

    def by_covariance(self, by_matrix: Array) -> Array:
        return by_matrix

    def by_precision(self, by_matrix: Array) -> Array:
        cov = self._boxes.covs[0]
        return -(cov @ by_matrix.reshape(-1, *cov.shape) @ cov).reshape(by_matrix.shape)
