"""The sweep as a particle filter: between blocks, heavy samples replace light ones.

The variance then grows with the number of blocks, and not exponentially. The estimate stays
unbiased (Whiteley, Lee and Heine 2016). Each randomisation gets populations of its own, so the
randomisations stay independent, and the error comes from them as usual.
"""

import math
from functools import partial

import numpy as np

from skmvn._core.typing import Array
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import REPLICATES, Batch

#: The effective share of a population below which it is resampled.
_LEAST_EVENNESS = 0.7
_POPULATION = 256


def _resample(rng: np.random.Generator, state: Array, work: Array) -> None:
    lanes = state.shape[1]
    log_weights = kernel.log_weights(work, lanes)
    if not math.isfinite(top := log_weights.max()):
        return
    weights = np.exp(log_weights - top)
    if weights.sum() ** 2 >= _LEAST_EVENNESS * lanes * (weights @ weights):
        return
    levels = (1 - rng.random() + np.arange(lanes)) / lanes
    cumulative = np.cumsum(weights)
    parents = np.searchsorted(cumulative / cumulative[-1], levels)
    state[:] = state.take(parents, axis=1)
    for start in (kernel.SCALE, kernel.BLEND):
        work[start : start + lanes] = work[start + parents]
    work[kernel.LOG_WEIGHT :][:lanes] = top + math.log(weights.mean())
    work[kernel.MANTISSA :][:lanes] = 1.0


class Resampled:
    """For a sweep over a regular dense factor."""

    estimates_complement = False
    lanes = REPLICATES * _POPULATION

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self.n_dimensions, self.cost = sweep, sweep.n_dimensions, 1.1 * sweep.cost

    def _one_batch(self, batch: Batch) -> Array:
        size, rng = batch.lanes // REPLICATES, batch.rng()
        state, out = self._sweep.allocate(size), np.empty((size, REPLICATES))
        for k in range(REPLICATES):
            own = Batch(batch.generators, np.zeros(1), size, int(rng.integers(2**62)))
            out[:, k] = self._sweep.walk(own, state, partial(_resample, rng))[0]
        return out.ravel()

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        """One log weight for each lane of each batch."""
        return [self._one_batch(batch) for batch in batches]
