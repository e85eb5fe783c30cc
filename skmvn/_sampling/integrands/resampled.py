"""The sweep as a particle filter: between blocks, heavy samples replace light ones.

The variance then grows with the number of blocks, and not exponentially. The estimate stays
unbiased (Whiteley, Lee and Heine 2016). Each randomisation gets populations of its own, so the
randomisations stay independent, and the error comes from them as usual.
"""

import math

import numpy as np

from skmvn._core.typing import Array
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.batchwise import Batchwise
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import REPLICATES, Batch

#: The effective share of a population below which it is resampled.
_LEAST_EVENNESS = 0.7
_POPULATION = 256


def _resample(log_weights: Array, state: Array, work: Array, rng: np.random.Generator) -> None:
    lanes = len(log_weights)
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
    kernel.set_log_weights(work, lanes, top + math.log(weights.mean()))


class Resampled(Batchwise):
    """For a sweep over a regular dense factor."""

    lanes = REPLICATES * _POPULATION

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self.n_dimensions, self.cost = sweep, sweep.n_dimensions, 1.1 * sweep.cost

    def _one_batch(self, batch: Batch) -> Array:
        size, rng = batch.lanes // REPLICATES, batch.rng()
        state, out = self._sweep.allocate(size), np.empty((size, REPLICATES))
        for k in range(REPLICATES):
            own = Batch(batch.generators, np.zeros(1), size, int(rng.integers(2**62)))
            work, edges = self._sweep.start(own), self._sweep.factor.edges
            for block in range(len(edges) - 1):
                if block:
                    _resample(out[:, k], state[: edges[block]], work, rng)
                out[:, k] = self._sweep.advance(own, state, work, slice(block, block + 1))
        return out.ravel()
