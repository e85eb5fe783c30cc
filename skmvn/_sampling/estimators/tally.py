"""Running sums of weights, and the error that they imply."""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._sampling.points.lattice import REPLICATES

# benchmarks/calibration.py checks the coverage that results from these two.
#: Widens the standard error, which comes from only 16 values and tends to be low at the stop.
_INFLATION = 1.04
#: The allowance for regions that no sample has hit, as a share of the largest weight.
_UNSEEN = 0.75
# With fewer effective samples, or a larger relative standard error, the weights count as
# collapsed: the estimate's distribution is too skewed for that error to describe it.
_FEWEST_EFFECTIVE = 60
_WIDEST_SPREAD = 0.25
#: If the randomisations' log means have a larger standard deviation, most of the mass may lie where
#: no sample has been. For lognormal weights, the estimate is then too low by more than that.
_WIDEST_LOG_SPREAD = 1.0


class Tally:
    """Sums of weights for each randomisation of the points, relative to the largest weight.

    Runs of `population` samples go to the randomisations in turn.
    """

    def __init__(self, population: int = 1) -> None:
        self._population = population
        self.n_samples = 0
        self._log_largest = -math.inf
        self._sums = np.zeros(REPLICATES)
        self._counts = np.zeros(REPLICATES)
        self._squares = 0.0

    def replicates(self, count: int) -> Array:
        """Return the randomisation of each of the next `count` samples."""
        return (self.n_samples + np.arange(count)) // self._population % REPLICATES

    def add(self, log_weights: Array) -> "Tally":
        """Add the log weights of the next samples in the sequence, and return the tally."""
        log_largest = float(log_weights.max())
        if math.isnan(log_largest) or log_largest == math.inf:
            raise FloatingPointError(
                "A sample's weight is not finite: the limits are too extreme for this "
                "proposal. Use engine=Dense(proposal='tilted')."
            )
        replicate = self.replicates(len(log_weights))
        self.n_samples += len(log_weights)
        self._counts += np.bincount(replicate, minlength=REPLICATES)
        if log_largest > self._log_largest:
            shrink = math.exp(self._log_largest - log_largest)
            self._sums = self._sums * shrink
            self._squares = self._squares * shrink**2
            self._log_largest = log_largest
        if log_largest > -math.inf:
            weights = np.exp(log_weights - self._log_largest)
            self._sums += np.bincount(replicate, weights, minlength=REPLICATES)
            self._squares += float(weights @ weights)
        return self

    @property
    def log_mean(self) -> float:
        """The log of the mean weight, which is the estimate."""
        if not self._squares:
            return -math.inf
        return self._log_largest + math.log(self._sums.sum() / self.n_samples)

    @property
    def effective_size(self) -> float:
        """The effective sample size, sum(w)^2 / sum(w^2)."""
        return float(self._sums.sum() ** 2 / self._squares) if self._squares else 0.0

    def departures(self) -> Array:
        """Return each randomisation's share of the weight, less its share of the samples."""
        return self._sums / self._sums.sum() - self._counts / self.n_samples

    @property
    def spread(self) -> float:
        """The relative standard error, from the randomisations alone."""
        return error_statistics(self._sums, self._counts, self._squares)[0]

    @property
    def rel_error(self) -> float:
        """The relative standard error to report: `spread` with its allowances."""
        return error_statistics(self._sums, self._counts, self._squares)[1]

    @property
    def is_collapsed(self) -> bool:
        """Whether so few samples carry the estimate that its spread says little."""
        return error_statistics(self._sums, self._counts, self._squares)[2]


@compiled
def error_statistics(sums: Array, counts: Array, squares: float) -> tuple[float, float, bool]:
    """Return a tally's `spread`, `rel_error` and `is_collapsed`.

    `sums` and `counts` have an entry for each randomisation, and `squares` is the sum of all
    squared weights. The largest weight must be about 1.

    The spread misses any region that no sample has hit. Such a region can hold about as much as
    the heaviest sample does, so the error includes most of that sample's share. If the weights
    have collapsed, the error is at least the standard deviation of the randomisations' log means.
    If that is too wide to say anything, the error is infinite.
    """
    total = n_samples = n_used = 0.0
    for k in range(len(sums)):
        total += sums[k]
        n_samples += counts[k]
        if counts[k] > 0:
            n_used += 1
    if not squares > 0 or n_used < 2:
        return math.inf, math.inf, True
    departures = log_sum = log_squares = n_positive = 0.0
    for k in range(len(sums)):
        departures += (sums[k] / total - counts[k] / n_samples) ** 2
        if sums[k] > 0:
            log_mean = math.log(sums[k] / counts[k])
            log_sum += log_mean
            log_squares += log_mean**2
            n_positive += 1
    spread = math.sqrt(departures * n_used / (n_used - 1))
    error = math.hypot(_INFLATION * spread, _UNSEEN / total)
    is_wide = n_samples > _FEWEST_EFFECTIVE and spread > _WIDEST_SPREAD
    if not (is_wide or total**2 / squares < min(_FEWEST_EFFECTIVE, 0.3 * n_samples)):
        return spread, error, False
    log_variance = abs(log_squares / n_positive - (log_sum / n_positive) ** 2)
    if log_variance > _WIDEST_LOG_SPREAD**2 or 2 * n_positive < n_used:
        return spread, math.inf, True
    return spread, max(error, math.sqrt(log_variance)), True
