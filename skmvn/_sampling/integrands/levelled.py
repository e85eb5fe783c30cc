"""The sweep with more samples for its first variables than for the rest.

After reordering, most of the variance often comes from a short prefix, and most of the cost from
what follows. So each sample draws several prefixes, keeps one in proportion to its weight, and goes
on with their mean weight. That is unbiased, and the samples stay independent.
"""

import math
from dataclasses import replace

import numpy as np

from skmvn._core.typing import Array
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.base import Batchwise
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Batch


class Levelled(Batchwise):
    """Draws the first `n_blocks` blocks `repeats` times, which is a power of 2, on a lattice."""

    def __init__(self, sweep: Sweep, n_blocks: int, repeats: int) -> None:
        self._sweep = sweep
        self._n_blocks = n_blocks
        self._repeats = repeats
        self.n_dimensions = sweep.n_dimensions
        self.lanes = sweep.lanes
        self.cost = sweep.cost * (1 + (repeats - 1) * sweep.cost_shares()[n_blocks])

    def _one_batch(self, batch: Batch) -> Array:
        sweep = self._sweep
        lanes = batch.lanes
        rng = batch.rng()
        state = sweep.allocate(lanes)
        n_rows = sweep.factor.edges[self._n_blocks]
        kept_prefix = np.zeros((n_rows, lanes), state.dtype)
        kept_scale = np.ones(lanes)
        kept_blend = np.ones(lanes)
        log_total = np.full(lanes, -math.inf)
        for k in range(self._repeats):
            # Together these are the batch's share of a lattice with that many times the points.
            repeat = replace(batch, phases=(k + batch.phases) / self._repeats)
            work = sweep.start(repeat)
            log_weights = sweep.advance(repeat, state, work, slice(self._n_blocks))
            log_total = np.logaddexp(log_total, log_weights)
            # Reservoir sampling: a prefix replaces the kept one with probability weight / total.
            is_kept = log_weights >= log_total - rng.exponential(size=lanes)
            np.copyto(kept_prefix, state[:n_rows], where=is_kept)
            np.copyto(kept_scale, work[kernel.SCALE :][:lanes], where=is_kept)
            np.copyto(kept_blend, work[kernel.BLEND :][:lanes], where=is_kept)
        state[:n_rows] = kept_prefix
        work[kernel.SCALE :][:lanes] = kept_scale
        work[kernel.BLEND :][:lanes] = kept_blend
        kernel.set_log_weights(work, lanes, log_total - math.log(self._repeats))
        return sweep.advance(batch, state, work, slice(self._n_blocks, None))
