"""Measurements of which a share is wild."""

from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.laws.censoring import Censoring
from skmvn._field.parameters import Values


@dataclass(frozen=True)
class Contamination(Censoring):
    """A new row is wild with the chance `share`, and then has an error of this `variance` more.

    The wild training rows were set aside, so the others are plain or censored measurements.
    """

    share: float
    variance: float
    n_regular = 1

    def noise_mixture(self, values: Values) -> tuple[Array, Array] | None:
        return np.array([0.0, self.variance]), np.array([1 - self.share, self.share])
