"""The Gaussian part and the noise."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Pairs, Part, PullBack, Term, Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.matern import matern
from skmvn._linalg.regression import packed_diagonal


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


@dataclass(frozen=True)
class Kernel(Part):
    """A Matern covariance. Its smoothness is ``values["nu"]``, which is chosen and not searched."""

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        step = min(data.spacing, 0.1)
        return [
            Parameter("scale", LOGARITHMIC, Range(1e-3, 0.05, 0.9, 3.0, 1e2), units.y),
            length_parameter("length_scale", Range(step / 20, step, 0.2, 2, 1e2), units, "scale"),
        ]

    def source(self, values: Values, sites: Array) -> MaternCovariance:
        """The covariance at any sites."""
        return MaternCovariance(sites / values["length_scale"], values["nu"], values["scale"] ** 2)

    def covariance(self, values: Values, pairs: Pairs) -> Term:
        """The entries to which the other parts add."""
        scale, length = values["scale"], values["length_scale"]
        at = partial(matern, pairs.distance, values["nu"], length)
        return Term(
            at(variance=scale**2),
            lambda by: {
                "scale": 2 * scale * np.vdot(by, at()),
                "length_scale": scale**2 / length * np.vdot(by, at(derivative=True)),
            },
        )


@dataclass(frozen=True)
class Noise(Part):
    """The nugget, and the rows' known variances."""

    #: The known variance, in the units of y, if all rows have the same. New rows have it too.
    shared: float = 0.0

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        span = Range(1e-6, 1e-4, 0.1, 1.0, 1e2)
        # Below 1e-13 of the variance, a nugget is lost in the rounding of a factor.
        return [Parameter("nugget", LOGARITHMIC, span, units.y**2, retreat=10, vanishes_at=1e-13)]

    def variance(self, values: Values, known: Array) -> Array:
        return values["nugget"] + known

    def add_covariance(self, values: Values, pairs: Pairs, entries: Array) -> PullBack:
        diagonal = packed_diagonal(pairs.groups.shape[1])
        entries[:, diagonal] += self.variance(values, pairs.noise[pairs.groups])
        return lambda by: {"nugget": by[:, diagonal].sum()}
