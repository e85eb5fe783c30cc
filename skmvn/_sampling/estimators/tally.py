"""Running sums of weights, and the error that they imply."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._sampling.points.lattice import REPLICATES

# For the noise in a deviation from 16 values, and the luck of stopping on a small one; and for what
# no sample has seen. benchmarks/calibration.py checks the coverage that results.
_INFLATION, _UNSEEN = 1.04, 0.75
#: With fewer effective samples, or a larger spread, an estimate is too skewed for its error.
_FEWEST_EFFECTIVE, _WIDEST_SPREAD = 60, 0.25


class Tally:
    """Sums of weights for each randomisation, relative to the largest weight so far."""

    def __init__(self) -> None:
        self.n_samples = 0
        self._top = -math.inf
        self._sums, self._counts = np.zeros(REPLICATES), np.zeros(REPLICATES)
        self._squares = 0.0

    def add(self, log_weights: Array) -> "Tally":
        """Take in the next samples."""
        top = float(log_weights.max())
        if math.isnan(top) or top == math.inf:
            raise FloatingPointError(
                "A sample's weight is not finite: the limits are too extreme for this "
                "proposal. Use engine=Dense(proposal='tilted')."
            )
        replicate = (self.n_samples + np.arange(len(log_weights))) % REPLICATES
        self.n_samples += len(log_weights)
        self._counts += np.bincount(replicate, minlength=REPLICATES)
        if top > self._top:
            shrink = math.exp(self._top - top)
            self._sums, self._squares = self._sums * shrink, self._squares * shrink**2
            self._top = top
        if top > -math.inf:
            weights = np.exp(log_weights - self._top)
            self._sums += np.bincount(replicate, weights, minlength=REPLICATES)
            self._squares += float(weights @ weights)
        return self

    @property
    def log_mean(self) -> float:
        """The log of the estimate."""
        return (
            self._top + math.log(self._sums.sum() / self.n_samples) if self._squares else -math.inf
        )

    @property
    def effective_size(self) -> float:
        """The number of equal weights that would be as informative."""
        return float(self._sums.sum() ** 2 / self._squares) if self._squares else 0.0

    def shares(self) -> Array:
        """Each randomisation's departure from the mean, as a share of the estimate."""
        return self._sums / self._sums.sum() - self._counts / self.n_samples

    @property
    def spread(self) -> float:
        """The relative standard error, from the randomisations alone."""
        return judge(self._sums, self._counts, self._squares)[0]

    @property
    def rel_error(self) -> float:
        """The relative standard error to report."""
        return judge(self._sums, self._counts, self._squares)[1]

    @property
    def is_collapsed(self) -> bool:
        """Whether so few samples carry the estimate that its spread says little."""
        return judge(self._sums, self._counts, self._squares)[2]


@compiled
def judge(sums: Array, counts: Array, squares: float) -> tuple[float, float, bool]:
    """The spread, the error and whether the weights collapsed, for weights of at most about 1.

    The spread cannot see a region that no sample has hit, and such a region can hold about as much
    as the heaviest sample does, so most of that sample's share is added.
    """
    total = n_samples = used = departures = logs = log_squares = alive = 0.0
    for k in range(len(sums)):
        total, n_samples, used = total + sums[k], n_samples + counts[k], used + (counts[k] > 0)
    if not squares > 0 or used < 2:
        return math.inf, math.inf, True
    for k in range(len(sums)):
        departures += (sums[k] / total - counts[k] / n_samples) ** 2
        if sums[k] > 0:
            log_mean = math.log(sums[k] / counts[k])
            logs, log_squares, alive = logs + log_mean, log_squares + log_mean**2, alive + 1
    spread = math.sqrt(departures * used / (used - 1))
    error = math.hypot(_INFLATION * spread, _UNSEEN / total)
    is_uneven = n_samples > _FEWEST_EFFECTIVE and spread > _WIDEST_SPREAD
    if not (is_uneven or total**2 / squares < min(_FEWEST_EFFECTIVE, 0.3 * n_samples)):
        return spread, error, False
    return spread, max(error, math.sqrt(abs(log_squares / alive - (logs / alive) ** 2))), True
