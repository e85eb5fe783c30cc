"""The parameter and the prior of a length scale."""

import math

from skmvn._field.model.part import RowTerm, Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values


def length_parameter(name: str, span: Range, units: Units, needs: str) -> Parameter:
    return Parameter(
        name,
        LOGARITHMIC,
        span,
        units.distance,
        symbol=units.distance_symbol,
        allows_least=False,
        needs=needs,
        retreat=0.5,
    )


def length_prior(name: str, values: Values, spacing: float) -> RowTerm:
    """An inverse gamma prior of shape 1 and scale `spacing`, as a density in log(length).

    It penalises lengths that are too short for the sites to resolve, and long ones only weakly.
    """
    length = values[name]
    return RowTerm(-math.log(length) - spacing / length, {name: (spacing / length - 1) / length})
