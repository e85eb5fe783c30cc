"""The separation-of-variables integrand, over any factor and any proposal."""

import copy
from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._normal.box import Box
from skmvn._sampling.integrands import kernel
from skmvn._sampling.points.lattice import Batch
from skmvn._sampling.points.radial import RadialProposal


@dataclass(frozen=True)
class Surrogates:
    """Gaussian surrogates that steer the sweep, in the order of the problem's variables.

    `force` and `centre` have two columns, for the two radial scales in `anchors`; a sample blends
    them by its own scale. The centre is the prior covariance times the force.
    """

    precision: Array
    force: Array
    centre: Array
    #: log |I + covariance @ diag(precision)|.
    log_determinant: float = 0.0
    anchors: tuple[float, float] = (1.0, 2.0)


class Sweep:
    """Maps a batch of points to log weights whose mean is the probability of the box."""

    estimates_complement = False

    def __init__(
        self,
        factor: Factor,
        box: Box,
        surrogates: Surrogates | None = None,
        radial: RadialProposal | None = None,
        rtol: float = 0.0,
    ) -> None:
        zeros = np.zeros((len(box), 2))
        surrogates = surrogates or Surrogates(zeros[:, 0], zeros, zeros)
        step = np.array([[1.0, -1.0], [0.0, 1.0]])
        force, centre = surrogates.force @ step, surrogates.centre @ step
        table = np.column_stack(
            [box.lower, box.upper, box.width, surrogates.precision, force, centre]
        )
        self._table = np.column_stack([table[factor.order], factor.rows.slope])
        self._energy = force.T @ centre
        curvatures = kernel.log_curvatures(self._table, factor.rows.column)
        self._constant = -0.5 * (surrogates.log_determinant + curvatures.sum())
        self._radial, self._anchors = radial, surrogates.anchors
        self.factor = factor.single_precision() if self._allows_single(box, rtol) else factor
        self.n_dimensions = factor.rank + 1
        #: Rough nanoseconds a sample. It sizes batches and budgets, so it must not be a timing.
        self.cost = 50 + 15 * factor.size + factor.flops / 50
        self.lanes = _lanes(factor.rank + factor.scratch_rows)

    def _allows_single(self, box: Box, rtol: float) -> bool:
        """Whether working in float32 moves log p by far less than `rtol`."""
        size, smallest = len(box), np.abs(self._table[:, kernel.SLOPE]).min()
        depth = 1 + np.abs(self._energy).sum() + min(box.violation(), 1e9) ** 2
        # The float32 tail is off by a share of each limit's own log mass, and those errors add up
        # as far as the variables are independent of the earlier ones.
        lower, upper, width, centre, slope = self._table[
            :, [kernel.LOWER, kernel.UPPER, kernel.WIDTH, kernel.CENTRE, kernel.SLOPE]
        ].T
        log_masses = Box(lower, upper, width).shifted(centre).moments()[0]
        rounding = 1e-7 * (depth + size**0.5) - 1e-6 * np.maximum(log_masses, -1e100) @ slope**2
        return bool(size >= 96 and smallest > 0.01 and rounding < 0.05 * rtol)

    def favouring_small_scales(self) -> "Sweep":
        """The same, for the mean of something that grows as the t vector's square."""
        other = copy.copy(self)
        other._radial = self._radial and self._radial.favouring_small_scales()
        return other

    def allocate(self, lanes: int) -> Array:
        """The state of one batch, which can be reused for the next."""
        rows = self.factor.rank + self.factor.scratch_rows
        return np.empty((rows, lanes), dtype=self.factor.rows.values.dtype)

    def start(self, batch: Batch) -> Array:
        """The work of a batch, before its first block."""
        work, lanes = np.zeros(kernel.WORK_SIZE), batch.lanes
        scale, blend, log_weight = np.ones(1), np.zeros(1), np.zeros(1)
        if self._radial is not None:
            scale, log_weight = self._radial.draw(batch.uniforms(0))
            blend = np.interp(scale, self._anchors, [0.0, 1.0])
        energy = self._energy[0, 0] + blend * (2 * self._energy[0, 1] + blend * self._energy[1, 1])
        work[kernel.SCALE :][:lanes] = scale
        work[kernel.BLEND :][:lanes] = blend
        kernel.set_log_weights(work, lanes, log_weight + self._constant - 0.5 * energy)
        return work

    def advance(
        self, batch: Batch, state: Array, work: Array, blocks: slice = slice(None)
    ) -> Array:
        """Draw the next `blocks`, and give the log weights up to there."""
        factor, rows, lanes = self.factor, self.factor.rows, batch.lanes
        layout = self._table, rows.starts, rows.indices, rows.values, rows.column
        points = batch.generators, batch.phases, batch.seed
        edges = factor.edges.tolist()
        for block in range(len(edges) - 1)[blocks]:
            first, totals = edges[block], factor.far_effect(block, state)
            if totals is None:
                totals = np.zeros((edges[block + 1] - first, lanes), dtype=state.dtype)
            kernel.walk_block(first, totals, *layout, factor.holds_variables, *points, state, work)
        return kernel.log_weights(work, lanes)

    def cost_shares(self) -> Array:
        """For each number of leading blocks, their share of the cost."""
        shares = self.factor.edges / self.factor.size
        products = 0.0 if self.factor.holds_variables else self.factor.flops / 50 / self.cost
        return (1 - products) * shares + products * shares**2

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        """One log weight for each lane of each batch."""
        states = {lanes: self.allocate(lanes) for lanes in {batch.lanes for batch in batches}}
        return [self.advance(batch, states[batch.lanes], self.start(batch)) for batch in batches]

    def draws(self, batch: Batch) -> tuple[Array, Array, Array]:
        """The log weights, the normal vectors in the factor's order, and the radial scales."""
        state = self.allocate(batch.lanes)
        work = self.start(batch)
        log_weights = self.advance(batch, state, work)
        values = state[: self.factor.rank]
        if not self.factor.holds_variables:
            values = self.factor.apply(values)
        blend = work[kernel.BLEND :][: batch.lanes]
        centre = self._table[:, [kernel.CENTRE]] + self._table[:, [kernel.CENTRE_STEP]] * blend
        return log_weights, values + centre, work[kernel.SCALE :][: batch.lanes]


def _lanes(state_rows: int) -> int:
    if state_rows <= 24:
        return kernel.MAX_LANES
    return 256 if state_rows <= 40_000 else 128
