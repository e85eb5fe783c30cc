"""The base class of integrands that keep no state from one batch to the next."""

from abc import ABC, abstractmethod

from skmvn._core.typing import Array
from skmvn._sampling.points.lattice import Batch


class Batchwise(ABC):
    """Supplies `Integrand.log_weights`, given the log weights of one batch."""

    estimates_complement = False
    population = 1

    @abstractmethod
    def _one_batch(self, batch: Batch) -> Array:
        """Return one log weight for each lane."""

    def log_weights(self, batches: list[Batch]) -> list[Array]:
        return [self._one_batch(batch) for batch in batches]
