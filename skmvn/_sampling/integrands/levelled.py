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
from skmvn._sampling.integrands.batchwise import Batchwise
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Batch


class Levelled(Batchwise):
    """Draws the first `n_blocks` blocks `repeats` times, which is a power of 2, on a lattice."""

    def __init__(self, sweep: Sweep, n_blocks: int, repeats: int) -> None:
        self._sweep, self._n_blocks, self._repeats = sweep, n_blocks, repeats
        self.n_dimensions, self.lanes = sweep.n_dimensions, sweep.lanes
        self.cost = sweep.cost * (1 + (repeats - 1) * sweep.cost_shares()[n_blocks])

    def _one_batch(self, batch: Batch) -> Array:
        sweep, lanes, rng = self._sweep, batch.lanes, batch.rng()
        state, rows = sweep.allocate(lanes), sweep.factor.edges[self._n_blocks]
        kept, radial = np.zeros((rows, lanes), state.dtype), np.ones((2, lanes))
        total = np.full(lanes, -math.inf)
        for k in range(self._repeats):
            # Together these are the batch's share of a lattice with that many times the points.
            own = replace(batch, phases=(k + batch.phases) / self._repeats)
            work = sweep.start(own)
            log_weights = sweep.advance(own, state, work, slice(self._n_blocks))
            total = np.logaddexp(total, log_weights)
            is_kept = log_weights >= total - rng.exponential(size=lanes)
            np.copyto(kept, state[:rows], where=is_kept)
            np.copyto(
                radial, [work[kernel.SCALE :][:lanes], work[kernel.BLEND :][:lanes]], where=is_kept
            )
        state[:rows] = kept
        work[kernel.SCALE :][:lanes], work[kernel.BLEND :][:lanes] = radial
        kernel.set_log_weights(work, lanes, total - math.log(self._repeats))
        return sweep.advance(batch, state, work, slice(self._n_blocks, None))
