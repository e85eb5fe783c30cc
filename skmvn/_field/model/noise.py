"""The nugget."""

import math
from dataclasses import dataclass

from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, RowTerm, Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values


@dataclass(frozen=True)
class Noise(Part):
    """Independent Gaussian noise, of the variance ``nugget``."""

    #: The known variance, in the units of y, if all rows have the same. New rows have it too.
    shared: float = 0.0

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        span = Range(1e-6, 1e-4, 0.1, 1.0, 1e2)
        # Below 1e-13 of the variance, a nugget is lost in the rounding of a factor.
        return [Parameter("nugget", LOGARITHMIC, span, units.y**2, retreat=10, vanishes_at=1e-13)]

    def noise(self, values: Values, data: Observations) -> RowTerm:
        return RowTerm(values["nugget"], {"nugget": 1.0})


def noise_share_prior(values: Values, scales: tuple[str, ...]) -> RowTerm | None:
    """The members' prior on the nugget: s / (1 + s) is uniform, as a density in log(s).

    Here s^2 is the nugget over the field's variance, which is the sum of the squared `scales`.
    """
    variance = sum(values[name] ** 2 for name in scales)
    if not (values["nugget"] and variance):
        return None
    s = math.sqrt(values["nugget"] / variance)
    by_log_s = (1 - s) / (1 + s)
    slopes = {name: -by_log_s * values[name] / variance for name in scales}
    slopes["nugget"] = by_log_s / (2 * values["nugget"])
    return RowTerm(math.log(s) - 2 * math.log1p(s), slopes)
