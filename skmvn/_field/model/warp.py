"""From y to the working scale, on which the field lives, and back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, Term
from skmvn._field.parameters import Values


@dataclass(frozen=True)
class Warp(Part):
    """Standardises y."""

    level: float
    unit: float

    @classmethod
    def of(cls, y: Array) -> "Warp":
        reach = float(np.ptp(y))
        if not reach:
            return cls(float(y[0]), abs(float(y[0])) or 1.0)
        return cls(float(y.mean()), reach * float(((y - y.mean()) / reach).std()))

    def to_working(self, y: Any) -> Any:
        return (y - self.level) / self.unit

    def to_user(self, z: Any) -> Any:
        return self.level + self.unit * z

    def log_jacobian(self, size: int) -> float:
        """What turns the log density of so many working values into that of y."""
        return -size * math.log(self.unit)

    def residuals(self, values: Values, data: Observations) -> Term:
        return Term(self.to_working(data.y), lambda by: {})
