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

#: A population is resampled when its effective sample size falls below this share of it.
_LEAST_EFFECTIVE_SHARE = 0.7
#: The particles of each randomisation in a full batch.
_POPULATION = 256


def _resample(log_weights: Array, state: Array, work: Array, rng: np.random.Generator) -> None:
    """Apply systematic resampling to `state` and `work` in place, if the weights are uneven."""
    lanes = len(log_weights)
    log_largest = log_weights.max()
    if not math.isfinite(log_largest):
        return
    weights = np.exp(log_weights - log_largest)
    if weights.sum() ** 2 >= _LEAST_EFFECTIVE_SHARE * lanes * (weights @ weights):
        return
    levels = (1 - rng.random() + np.arange(lanes)) / lanes
    cumulative = np.cumsum(weights)
    parents = np.searchsorted(cumulative / cumulative[-1], levels)
    state[:] = state.take(parents, axis=1)
    for start in (kernel.SCALE, kernel.BLEND):
        work[start : start + lanes] = work[start + parents]
    kernel.set_log_weights(work, lanes, log_largest + math.log(weights.mean()))


class Resampled(Batchwise):
    """Runs a sweep as a particle filter. Its factor must be dense and of full rank."""

    lanes = REPLICATES * _POPULATION

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self.n_dimensions = sweep.n_dimensions
        self.cost = 1.1 * sweep.cost

    def _one_batch(self, batch: Batch) -> Array:
        sweep = self._sweep
        edges = sweep.factor.edges
        n_particles = batch.lanes // REPLICATES
        rng = batch.rng()
        state = sweep.allocate(n_particles)
        log_weights = np.empty((n_particles, REPLICATES))
        for k in range(REPLICATES):
            # One phase, and a shift for each particle: these are pseudo-random points.
            population = Batch(batch.generators, np.zeros(1), n_particles, int(rng.integers(2**62)))
            work = sweep.start(population)
            for block in range(len(edges) - 1):
                if block > 0:
                    _resample(log_weights[:, k], state[: edges[block]], work, rng)
                log_weights[:, k] = sweep.advance(population, state, work, slice(block, block + 1))
        return log_weights.ravel()
