"""The chance of leaving a box, as the expected number of clusters of failures less their excess.

Put the variables in a spatial order, and call one a *leader* if it fails while its few nearest
earlier ones do not. The number N of leaders is 0 if none fails, and mostly 1 otherwise, so

    1 - p = E[N] - E[max(N - 1, 0)].

The first term is a sum of probabilities of small boxes, as in the bound of Hunter (1976). Only the
second needs draws of the whole vector, and it varies far less than the union sampler's weights.
"""

import math
from typing import NamedTuple

import numpy as np

from skmvn._core.result import log_one_minus
from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.integrands.union import Union
from skmvn._sampling.points.lattice import Batch


class Leaders(NamedTuple):
    """The rule that makes a variable a leader, and the expected number of those."""

    #: Shape (size, count): each variable's earlier neighbours. An unused place holds -1.
    neighbours: Array
    log_expected: float
    #: The relative standard error of the expected number.
    error: float


class Clusters(Union):
    """Weights whose mean is E[N] + E[max(N - 1, 0)]. The first term keeps them all positive."""

    def __init__(
        self, factor: Factor, cov: Covariance, box: Box, df: float | None, leaders: Leaders
    ) -> None:
        super().__init__(factor, cov, box, df)
        self._log_expected = leaders.log_expected
        self.fixed_error = leaders.error
        neighbours = leaders.neighbours[factor.order]
        self._is_used = neighbours >= 0
        self._neighbours = np.argsort(factor.order)[neighbours]

    def log_complement(self, log_mean: float) -> float:
        log_twice = self._log_expected + math.log(2)
        return log_twice + log_one_minus(log_mean - log_twice)

    def _one_batch(self, batch: Batch) -> Array:
        log_weights, is_broken = self._weighted_failures(batch)
        variable, lane = np.nonzero(is_broken)
        follows = is_broken[self._neighbours[variable], lane[:, None]] & self._is_used[variable]
        n_leaders = np.bincount(lane[~follows.any(axis=1)], minlength=batch.lanes)
        with np.errstate(divide="ignore"):
            return np.logaddexp(self._log_expected, log_weights + np.log(n_leaders - 1))
