"""Where polishes start, and which of them lead to the same mode."""

import math

import numpy as np

from skmvn._field.model.covariance.matern import MaternFunction
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.knots import Knots
from skmvn._field.model.observations import Observations
from skmvn._field.parameters import Values
from skmvn._linalg.matern import matern

_PLAIN_MATERN = MaternFunction()


def short_range_starts(
    found: Values, kernel: CovarianceFunction, data: Observations
) -> list[Values]:
    """What was taken for mostly noise may be a field that varies from one site to the next."""
    short = kernel.short_range(data)
    if not short or found["nugget"] < kernel.variance(found):
        return []
    return [found | short | {"nugget": 0.01}]


def skewed_starts(
    gaussian: Values, knots: Knots, data: Observations, kernel: CovarianceFunction = _PLAIN_MATERN
) -> list[Values]:
    """The Gaussian fit, with a part of its variance at two ranges handed to each sign of skew."""
    scale = math.sqrt(kernel.variance(gaussian))
    length = kernel.length(gaussian) or _PLAIN_MATERN.start_length
    lessened = {name: 0.85 * gaussian[name] for name in kernel.scales}
    reparametrisation = knots.reparametrisation(data, set())
    starts = []
    short = 0.7 * knots.spacing
    for reach in (short, max(2.5 * short, min(0.5 * length, 0.1))):
        # About half of the variance that lies within that range.
        share = 0.7 * math.sqrt(1 - matern(np.array([reach]), gaussian["nu"], length)[0])
        for sign in (data.skew_sign, -data.skew_sign):
            skew = {"skew": sign * max(share * scale, 0.02), "skew_length_scale": reach}
            starts.append(reparametrisation.to_model(gaussian | skew | lessened))
    return starts


def skew_mode(values: Values, knots: Knots) -> tuple[bool, bool]:
    """The likelihood often has a mode for each sign, within a knot's cell and well beyond it."""
    return values["skew"] > 0, values["skew_length_scale"] > 1.3 * knots.spacing
