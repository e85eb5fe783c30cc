"""The Matern covariance, which on suitable inputs is also the periodic one and that of labels."""

import math
from dataclasses import dataclass

from skmvn._core.typing import Array
from skmvn._field.model.anisotropy import Anisotropy
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.geometry import STRETCH, stretched
from skmvn._field.model.lengths import length_parameter, length_prior
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Reparametrisation, RowTerm, Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values, sum_gradients
from skmvn._linalg.distances import packed_directions, packed_distances
from skmvn._linalg.evaluated import Embedding, EvaluatedKernel, PullBack
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.matern import matern, weighted_matern

#: At this length, whole numbers that differ have a squared-exponential correlation of exactly 0.
_LABEL_LENGTH = 0.01


def scale_parameter(units: Units) -> Parameter:
    return Parameter("scale", LOGARITHMIC, Range(1e-3, 0.05, 0.9, 3.0, 1e2), units.y)


@dataclass(frozen=True)
class ScaledFunction(CovarianceFunction):
    """A correlation times ``scale^2``."""

    @property
    def scales(self) -> tuple[str, ...]:
        return ("scale",)

    @property
    def sole_scale(self) -> str | None:
        return "scale"


@dataclass(frozen=True)
class MaternFunction(ScaledFunction):
    """``scale^2 k_nu(|(a - b) A| / length_scale)``, where A is any anisotropy's stretch."""

    #: None takes the field's own, ``values["nu"]``, which is chosen and not searched.
    nu: float | None = None
    anisotropy: Anisotropy | None = None
    start_length: float = 0.2

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        step = min(data.spacing, 0.1)
        lengths = Range(step / 20, step, max(self.start_length, step), 2, 1e2)
        scale = scale_parameter(units)
        length = length_parameter("length_scale", lengths, units, "scale")
        stretch = (
            self.anisotropy.parameters(data, units, self.start_length) if self.anisotropy else []
        )
        return [scale, length, *stretch]

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        if self.anisotropy is None:
            return Reparametrisation()
        return self.anisotropy.reparametrisation(data, bounded)

    def complete(self, given: Values) -> Values:
        return self.anisotropy.complete(given) if self.anisotropy else given

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        length = length_prior("length_scale", values, data.spacing) if is_full else None
        shape = self.anisotropy.log_prior(values, data, is_full) if self.anisotropy else None
        return RowTerm.total([length, shape])

    def with_derived(self, values: Values) -> Values:
        return values | {STRETCH: self.anisotropy.matrix(values)} if self.anisotropy else values

    def pull_back_derived(self, values: Values, gradient: Values) -> Values:
        if self.anisotropy is None:
            return gradient
        return sum_gradients([gradient, self.anisotropy.pull_back(values, gradient[STRETCH])])

    def length(self, values: Values) -> float | None:
        return values["length_scale"]

    def short_range(self, data: Observations) -> Values:
        return {"length_scale": 0.7 * data.spacing, "scale": 1.0}

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        nu = values["nu"] if self.nu is None else self.nu
        embedding = Embedding(stretched(values, inputs))
        scale = values["scale"]
        length = values["length_scale"]
        return _EvaluatedMatern(embedding, nu, scale, length, STRETCH in values)


@dataclass(frozen=True)
class SameFunction(ScaledFunction):
    """``scale^2`` between rows whose inputs, which are whole numbers, are equal; and else 0."""

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        return [scale_parameter(units)]

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        embedding = Embedding(inputs, is_label=True)
        return _EvaluatedMatern(embedding, math.inf, values["scale"], _LABEL_LENGTH, False)


class _EvaluatedMatern(MaternCovariance, EvaluatedKernel):
    def __init__(
        self, embedding: Embedding, nu: float, scale: float, length: float, is_stretched: bool
    ) -> None:
        super().__init__(embedding.points / length, nu, scale**2)
        self.embeddings = {embedding.is_label: embedding}
        self._scale = scale
        self._length = length
        self._is_stretched = is_stretched

    def differentiable_blocks(self, groups: Array) -> tuple[Array, PullBack]:
        distance = packed_distances(self.sites, groups)

        def pull_back(by: Array) -> Values:
            by_variance, by_log_length, pair_weights = weighted_matern(distance, self._nu, 1.0, by)
            gradient: Values = {
                "scale": 2 * self._scale * by_variance,
                "length_scale": self._variance * by_log_length / self._length,
            }
            if self._is_stretched:
                directions = packed_directions(self.sites, groups, distance, pair_weights)
                gradient[STRETCH] = self._variance * directions
            return gradient

        return matern(distance, self._nu, variance=self._variance), pull_back
