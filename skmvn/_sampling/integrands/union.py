"""The chance of leaving a box, when it is small (Owen, Maximov and Chertkov 2019).

Pick one limit in proportion to its chance of being broken, draw the vector given that it is, and
weigh the draw by the sum of those chances over the number of limits broken.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.integrands.base import Batchwise
from skmvn._sampling.points.lattice import Batch
from skmvn._sampling.points.radial import RadialProposal


def union_draws(
    cov: Covariance, values: Array, limits: tuple[Any, Any], log_tails: Array, levels: Any
) -> tuple[Array, Array]:
    """Return a log weight for each sample; the mean weight is the chance of breaking a limit.

    The second result marks the variables that break theirs, and has the shape of `values`.
    `values`, of shape (size, lanes), are unconditional draws, and are overwritten. `limits` are the
    lower and the upper ones. `log_tails` are the log chances of breaking the lower limits, and then
    any upper ones. They and the limits have one column, or one a sample. `levels` are two uniform
    numbers for each sample: one picks the limit, and the other how far beyond it the variable is.
    """
    size, lanes = values.shape
    lane = np.arange(lanes)
    log_largest = np.maximum(log_tails.max(axis=0), -1e300)
    cumulative = np.cumsum(np.exp(log_tails - log_largest), axis=0)
    threshold = levels[0] * cumulative[-1]
    if cumulative.shape[1] == 1:
        limit = np.searchsorted(cumulative[:, 0], threshold)
    else:
        limit = (cumulative < threshold).sum(axis=0)
    log_tail = np.broadcast_to(log_tails, (len(log_tails), lanes))[limit, lane]
    tail_draw = ndtri_exp(np.maximum(log_tail, -1e100) + np.log(levels[1]))
    target = np.where(limit < size, tail_draw, -tail_draw)
    # Condition each sample on its variable's new value, by kriging.
    variable = limit % size
    chosen, position = np.unique(variable, return_inverse=True)
    columns = cov.block(np.arange(size), chosen).take(position, axis=1)
    values += columns * (target - values[variable, lane])
    is_broken = (values < limits[0]) | (values > limits[1])
    is_broken[variable, lane] = True
    with np.errstate(divide="ignore"):
        return log_largest + np.log(cumulative[-1] / is_broken.sum(axis=0)), is_broken


class Union(Batchwise):
    """Maps a batch of points to log weights whose mean is one minus the box's probability."""

    #: The radial scale and the two levels. The normal vector is pseudo-random.
    n_dimensions = 3

    def __init__(self, factor: Factor, cov: Covariance, box: Box, df: float | None) -> None:
        self.factor = factor
        self._cov = cov.take(factor.order)
        self._box = box.take(factor.order)
        self._radial = None if df is None else RadialProposal(df, self._log_union_bound)
        self.cost = 100 + (20 if df is None else 80) * factor.size + factor.flops / 25
        if factor.size <= 24:
            self.lanes = 2048
        elif factor.size <= 10_000:
            self.lanes = 256
        else:
            self.lanes = 32

    def log_complement(self, log_mean: float) -> float:
        return log_mean

    def _log_union_bound(self, scales: Array) -> Array:
        """Return, at each radial scale, the log union bound over the 512 nearest limits."""
        nearest = np.sort(np.r_[-self._box.lower, self._box.upper])[:512]
        return np.minimum(logsumexp(log_ndtr(-np.outer(scales, nearest)), axis=1), 0.0)

    def _one_batch(self, batch: Batch) -> Array:
        return self._weighted_failures(batch)[0]

    def _weighted_failures(self, batch: Batch) -> tuple[Array, Array]:
        if self._radial is None:
            scale = np.ones(1)
            log_weight = np.zeros(1)
        else:
            scale, log_weight = self._radial.draw(batch.uniforms(0))
        values = self.factor.apply(batch.rng().standard_normal((self.factor.rank, batch.lanes)))
        lower = np.outer(self._box.lower, scale)
        upper = np.outer(self._box.upper, scale)
        log_tails = log_ndtr(np.r_[lower, -upper])
        levels = batch.uniforms(1), batch.uniforms(2)
        log_weights, is_broken = union_draws(self._cov, values, (lower, upper), log_tails, levels)
        return log_weight + log_weights, is_broken
