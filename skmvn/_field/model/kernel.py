"""The Gaussian part and the noise."""

import math
from dataclasses import dataclass

from skmvn._core.typing import Array
from skmvn._field.model.geometry import STRETCH, stretched
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Pairs, Part, RowTerm, Term, Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values
from skmvn._linalg.distances import packed_directions
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.matern import matern, weighted_matern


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
    """Inverse gamma: against lengths that the spacing cannot show, and weakly against long ones."""
    length = values[name]
    return RowTerm(-math.log(length) - spacing / length, {name: (spacing / length - 1) / length})


@dataclass(frozen=True)
class Kernel(Part):
    """A Matern covariance. Its smoothness is ``values["nu"]``, which is chosen and not searched."""

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        step = min(data.spacing, 0.1)
        return [
            Parameter("scale", LOGARITHMIC, Range(1e-3, 0.05, 0.9, 3.0, 1e2), units.y),
            length_parameter("length_scale", Range(step / 20, step, 0.2, 2, 1e2), units, "scale"),
        ]

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        return length_prior("length_scale", values, data.spacing) if is_full else None

    def source(self, values: Values, sites: Array) -> MaternCovariance:
        """The covariance at any sites."""
        points = stretched(values, sites) / values["length_scale"]
        return MaternCovariance(points, values["nu"], values["scale"] ** 2)

    def covariance(self, values: Values, pairs: Pairs) -> Term:
        """The entries to which the other parts add."""
        scale, length = values["scale"], values["length_scale"]

        def pull_back(by: Array) -> Values:
            plain, slope, terms = weighted_matern(pairs.distance, values["nu"], length, by)
            gradient = {"scale": 2 * scale * plain, "length_scale": scale**2 * slope / length}
            if STRETCH in values:
                directions = packed_directions(pairs.points, pairs.groups, pairs.distance, terms)
                gradient[STRETCH] = scale**2 * directions
            return gradient

        return Term(matern(pairs.distance, values["nu"], length, variance=scale**2), pull_back)


@dataclass(frozen=True)
class Noise(Part):
    """The nugget."""

    #: The known variance, in the units of y, if all rows have the same. New rows have it too.
    shared: float = 0.0

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        span = Range(1e-6, 1e-4, 0.1, 1.0, 1e2)
        # Below 1e-13 of the variance, a nugget is lost in the rounding of a factor.
        return [Parameter("nugget", LOGARITHMIC, span, units.y**2, retreat=10, vanishes_at=1e-13)]

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        """The noise's share s / (1 + s) of the two deviations is uniform."""
        if not (is_full and values["nugget"] and values["scale"]):
            return None
        s = math.sqrt(values["nugget"]) / values["scale"]
        by_log = (1 - s) / (1 + s)
        slopes = {"nugget": by_log / (2 * values["nugget"]), "scale": -by_log / values["scale"]}
        return RowTerm(math.log(s) - 2 * math.log1p(s), slopes)

    def noise(self, values: Values, data: Observations) -> RowTerm:
        return RowTerm(values["nugget"], {"nugget": 1.0})
