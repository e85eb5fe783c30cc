"""What integrands have in common."""

from abc import ABC, abstractmethod

from skmvn._core.typing import Array
from skmvn._sampling.points.lattice import Batch


class Integrand(ABC):
    """Maps points to weights whose mean gives the probability."""

    #: The coordinates that a point needs.
    n_dimensions: int
    #: Rough nanoseconds a sample.
    cost: float
    #: The samples in a full batch.
    lanes: int
    #: How many consecutive samples depend on each other. Only a particle filter has more than 1.
    population = 1
    #: An error, relative to the mean weight, that no number of samples removes.
    fixed_error = 0.0

    def log_complement(self, log_mean: float) -> float | None:
        """Return log(1 - p) from the log of the mean weight, or None if that mean is p itself."""
        return None

    @abstractmethod
    def log_weights(self, batches: list[Batch]) -> list[Array]:
        """Return one log weight for each lane of each batch."""


class Batchwise(Integrand):
    """An integrand that keeps no state from one batch to the next."""

    @abstractmethod
    def _one_batch(self, batch: Batch) -> Array:
        """Return one log weight for each lane."""

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        return [self._one_batch(batch) for batch in batches]
