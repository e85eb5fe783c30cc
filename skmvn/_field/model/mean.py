"""The mean of the field."""

from dataclasses import dataclass

import numpy as np

from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, Term, Units
from skmvn._field.parameters import Parameter, Range, Values, linear


@dataclass(frozen=True)
class Mean(Part):
    """A constant."""

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        span = Range(-1e3, -2.0, 0.0, 2.0, 1e3)
        return [Parameter("location", linear(data.lean), span, units.y, units.level)]

    def at(self, values: Values) -> float:
        return values["location"]

    def residuals(self, values: Values, data: Observations) -> Term:
        return Term(np.full(len(data), -self.at(values)), lambda by: {"location": -by.sum()})
