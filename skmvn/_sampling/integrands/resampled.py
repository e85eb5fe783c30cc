"""The sweep as a particle filter: between blocks, heavy samples replace light ones.

The variance then grows with the number of blocks, and not exponentially. The estimate stays
unbiased (Whiteley, Lee and Heine 2016). A batch is one *population*, whose particles are resampled
together. Populations are independent, and the error comes from their spread.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.base import Batchwise
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Batch

#: A population is resampled when its effective sample size falls below this share of it. Resampling
#: nearly even weights adds little noise, and at 0.5 the variance is up to three times as large.
_LEAST_EFFECTIVE_SHARE = 0.9


def weight_variance(log_weights: Array) -> float:
    """The relative variance of some weights; 0 if none is positive."""
    log_largest = log_weights.max()
    if not math.isfinite(log_largest):
        return 0.0
    weights = np.exp(log_weights - log_largest)
    return float(len(weights) * (weights @ weights) / weights.sum() ** 2 - 1)


def is_uneven(variance: float) -> bool:
    """Whether weights with this relative variance should be resampled."""
    return 1 / (1 + variance) < _LEAST_EFFECTIVE_SHARE


def resample(
    log_weights: Array, state: Array, rows: Array | slice, work: Array, rng: np.random.Generator
) -> Array:
    """Resample these `rows` of the state and `work`, in place. Return each particle's parent."""
    lanes = len(log_weights)
    log_largest = log_weights.max()
    cumulative = np.cumsum(np.exp(log_weights - log_largest))
    # Systematic resampling: evenly spaced levels, with one random offset.
    levels = (1 - rng.random() + np.arange(lanes)) / lanes
    parents = np.searchsorted(cumulative / cumulative[-1], levels)
    state[rows] = state[rows].take(parents, axis=1)
    for start in (kernel.SCALE, kernel.BLEND):
        work[start : start + lanes] = work[start + parents]
    kernel.set_log_weights(work, lanes, log_largest + math.log(cumulative[-1] / lanes))
    return parents


class Run(NamedTuple):
    """One population at the end of the sweep."""

    log_weights: Array
    state: Array
    work: Array
    #: For each block before which the particles were resampled: the rows moved, and the parents.
    resamplings: dict[int, tuple[Array | slice, Array]]
    #: The sum of the weights' relative variances at each resampling and at the end. Divided by the
    #: population, it is about the relative variance of the mean weight.
    variance: float

    @property
    def log_mean(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights)) - math.log(len(self.log_weights))


class Resampled(Batchwise):
    """Runs a sweep as a particle filter. Its factor must be of full rank.

    Resampling would soon leave few values of Student's radial scale, and choose them by the first
    variables alone. If the sweep's proposal for it is accurate, let a population share one scale.
    """

    def __init__(self, sweep: Sweep, population: int = 256, shares_scale: bool = False) -> None:
        self.sweep = sweep
        self._shares_scale = shares_scale
        self.population = self.lanes = population
        self.n_dimensions = sweep.n_dimensions
        self.cost = 1.1 * sweep.cost

    def run(self, batch: Batch) -> Run:
        """Filter one population."""
        sweep = self.sweep
        rng = batch.rng()
        # With shifts of its own, it is independent of the other populations.
        batch = replace(batch, seed=int(rng.integers(2**62)))
        state = sweep.allocate(batch.lanes)
        work = sweep.start(batch, rng.uniform(size=1) if self._shares_scale else None)
        resamplings = {}
        total_variance = 0.0
        n_blocks = len(sweep.factor.edges) - 1
        for block in range(1, n_blocks + 1):
            log_weights = sweep.advance(batch, state, work, slice(block - 1, block))
            variance = weight_variance(log_weights)
            if block < n_blocks and is_uneven(variance):
                rows = sweep.factor.rows_in_use(block)
                resamplings[block] = rows, resample(log_weights, state, rows, work, rng)
                total_variance += variance
        return Run(log_weights, state, work, resamplings, total_variance + variance)

    def _one_batch(self, batch: Batch) -> Array:
        return self.run(batch).log_weights

    def paths(self, run: Run, particles: Array) -> tuple[Array, Array]:
        """`Sweep.vectors` of these particles, whose pasts are traced through their ancestors."""
        factor = self.sweep.factor
        state = np.empty((factor.size, len(particles)), run.state.dtype)
        lineage = particles
        stop = factor.size
        is_traced = np.zeros(factor.size, dtype=bool)
        for block, (rows_in_use, parents) in reversed(run.resamplings.items()):
            # These rows were last written at this resampling, or between it and the next.
            rows = np.r_[rows_in_use, factor.edges[block] : stop]
            rows = rows[~is_traced[rows]]
            state[rows] = run.state[rows[:, None], lineage]
            is_traced[rows] = True
            lineage = parents[lineage]
            stop = factor.edges[block]
        rows = np.flatnonzero(~is_traced)
        state[rows] = run.state[rows[:, None], lineage]
        return self.sweep.vectors(state, run.work, particles)

    def draws(self, batch: Batch) -> tuple[Array, Array, Array]:
        """As `Sweep.draws`."""
        run = self.run(batch)
        return run.log_weights, *self.paths(run, np.arange(batch.lanes))
