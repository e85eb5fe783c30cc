"""The separation-of-variables integrand, over any factor and any proposal."""

import copy
from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._normal.box import Box
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.base import Integrand
from skmvn._sampling.points.lattice import Batch
from skmvn._sampling.points.radial import RadialProposal


@dataclass(frozen=True)
class Surrogates:
    """Gaussian surrogates that steer the sweep, in the order of the problem's variables.

    Variable i's is ``exp(-precision[i] * d^2 / 2 + force[i] * d)``, with d its distance from
    ``centre[i]``. The centre is the prior covariance times the force, and is the mean of the prior
    times all the surrogates.

    `precision` has shape (size,). `force` and `centre` have shape (size, 2), with a column for each
    radial scale in `anchors`; a Student-t sample interpolates between them at its own scale.
    """

    precision: Array
    force: Array
    centre: Array
    #: log |I + covariance @ diag(precision)|.
    log_determinant: float = 0.0
    anchors: tuple[float, float] = (1.0, 2.0)


class Sweep(Integrand):
    """Maps a batch of points to log weights whose mean is the probability of the box.

    `factor` is of the problem's covariance or, if the surrogates have precisions, of the guide's.
    `radial` draws the scale of a Student-t vector. A loose enough `rtol` allows float32.

    A batch goes through `allocate`, `start` and `advance`, which `log_weights` does in one call.
    """

    def __init__(
        self,
        factor: Factor,
        box: Box,
        surrogates: Surrogates | None = None,
        radial: RadialProposal | None = None,
        rtol: float = 0.0,
    ) -> None:
        if surrogates is None:
            zeros = np.zeros((len(box), 2))
            surrogates = Surrogates(zeros[:, 0], zeros, zeros)
        # From the values at the two anchors to the first value and the step to the second.
        to_step = np.array([[1.0, -1.0], [0.0, 1.0]])
        force = surrogates.force @ to_step
        centre = surrogates.centre @ to_step
        table = np.column_stack(
            [box.lower, box.upper, box.width, surrogates.precision, force, centre]
        )
        self._table = np.column_stack([table[factor.order], factor.rows.slope])
        # A sample's force' covariance force is this quadratic form in (1, blend).
        self._energy = force.T @ centre
        log_curvatures = kernel.log_curvatures(self._table, factor.rows.column)
        self._constant = -0.5 * (surrogates.log_determinant + log_curvatures.sum())
        self._radial = radial
        self._anchors = surrogates.anchors
        self.factor = factor.single_precision() if self._allows_single(box, rtol) else factor
        # The first coordinate of a point is for the radial scale.
        self.n_dimensions = factor.rank + 1
        #: Rough nanoseconds a sample. It sizes batches and budgets, so it must not be a timing.
        self.cost = 50 + 15 * factor.size + factor.flops / 50
        self.lanes = _batch_size(factor.rank + factor.scratch_rows)

    def _allows_single(self, box: Box, rtol: float) -> bool:
        """Whether the problem is large, and float32 moves log p by far less than `rtol`."""
        size = len(box)
        least_slope = np.abs(self._table[:, kernel.SLOPE]).min()
        depth = 1 + np.abs(self._energy).sum() + min(box.violation(), 1e9) ** 2
        # The float32 tail is off by a share of each limit's own log mass, and those errors add up
        # as far as the variables are independent of the earlier ones.
        lower, upper, width, centre, slope = self._table[
            :, [kernel.LOWER, kernel.UPPER, kernel.WIDTH, kernel.CENTRE, kernel.SLOPE]
        ].T
        log_masses = Box(lower, upper, width).shifted(centre).moments()[0]
        rounding = 1e-7 * (depth + size**0.5) - 1e-6 * np.maximum(log_masses, -1e100) @ slope**2
        return bool(size >= 96 and least_slope > 0.01 and rounding < 0.05 * rtol)

    def favouring_small_scales(self) -> "Sweep":
        """Return a copy that draws small radial scales more often, as second moments need."""
        sweep = copy.copy(self)
        if self._radial is not None:
            sweep._radial = self._radial.favouring_small_scales()
        return sweep

    def allocate(self, lanes: int) -> Array:
        """Return an empty state, with a row for each draw. It can be reused for the next batch."""
        n_rows = self.factor.rank + self.factor.scratch_rows
        return np.empty((n_rows, lanes), dtype=self.factor.rows.values.dtype)

    def start(self, batch: Batch, levels: Array | None = None) -> Array:
        """Return the kernel's `work` array for a batch, with its scales and first log weights.

        The scales are drawn from the uniform numbers `levels`, or else from the batch's own.
        """
        lanes = batch.lanes
        if self._radial is None:
            scale = np.ones(1)
            blend = np.zeros(1)
            log_weight = np.zeros(1)
        else:
            scale, log_weight = self._radial.draw(batch.uniforms(0) if levels is None else levels)
            blend = np.interp(scale, self._anchors, [0.0, 1.0])
        energy = self._energy[0, 0] + blend * (2 * self._energy[0, 1] + blend * self._energy[1, 1])
        work = np.zeros(kernel.WORK_SIZE)
        work[kernel.SCALE :][:lanes] = scale
        work[kernel.BLEND :][:lanes] = blend
        kernel.set_log_weights(work, lanes, log_weight + self._constant - 0.5 * energy)
        return work

    def advance(
        self, batch: Batch, state: Array, work: Array, blocks: slice = slice(None)
    ) -> Array:
        """Draw the next `blocks` of the factor into `state`, and return the log weights so far."""
        points = batch.generators, batch.phases, batch.seed
        edges = self.factor.edges
        layout = self.layout
        for block in range(len(edges) - 1)[blocks]:
            totals = self.far_effect(block, state)
            kernel.walk_block(edges[block], totals, *layout, *points, state, work)
        return kernel.log_weights(work, batch.lanes)

    @property
    def layout(self) -> tuple[Array, Array, Array, Array, Array, bool]:
        """The arguments of `kernel.walk_block` from `table` to `holds_variables`."""
        rows = self.factor.rows
        sparse_rows = rows.starts, rows.indices, rows.values, rows.column
        return self._table, *sparse_rows, self.factor.holds_variables

    def far_effect(self, block: int, state: Array) -> Array:
        """Return what the earlier blocks add to this one, of shape (block size, lanes)."""
        totals = self.factor.far_effect(block, state)
        if totals is None:
            size = self.factor.edges[block + 1] - self.factor.edges[block]
            return np.zeros((size, state.shape[1]), dtype=state.dtype)
        return totals

    def cost_shares(self) -> Array:
        """Return an array whose entry k is the first k blocks' share of the cost."""
        shares = self.factor.edges / self.factor.size
        # The cost of the matrix products grows as the square of the number of variables.
        quadratic = 0.0 if self.factor.holds_variables else self.factor.flops / 50 / self.cost
        return (1 - quadratic) * shares + quadratic * shares**2

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        """Return one log weight for each lane of each batch."""
        batch_sizes = {batch.lanes for batch in batches}
        states = {lanes: self.allocate(lanes) for lanes in batch_sizes}
        return [self.advance(batch, states[batch.lanes], self.start(batch)) for batch in batches]

    def draws(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Return the log weights, the normal vectors and the radial scales of a batch.

        The vectors have shape (size, lanes), in the factor's order. Divided by the scales, they
        are Student-t vectors.
        """
        state = self.allocate(batch.lanes)
        work = self.start(batch)
        return self.advance(batch, state, work), *self.vectors(state, work, np.arange(batch.lanes))

    def vectors(self, state: Array, work: Array, lanes: Array) -> tuple[Array, Array]:
        """Return the normal vectors and radial scales of some lanes, given their final state."""
        values = state[: self.factor.rank]
        if not self.factor.holds_variables:
            values = self.factor.apply(values)
        blend = work[kernel.BLEND + lanes]
        centre = self._table[:, [kernel.CENTRE]] + self._table[:, [kernel.CENTRE_STEP]] * blend
        return values + centre, work[kernel.SCALE + lanes]


def _batch_size(state_rows: int) -> int:
    if state_rows <= 24:
        return kernel.MAX_LANES
    return 256 if state_rows <= 40_000 else 128
