"""Rows that are counts, or 0 or 1. u is the link of their rate."""

import math
from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.laws.censoring import Censoring
from skmvn._field.model.laws.protocol import ObservationLaw, surrogate_of
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import RowTerm
from skmvn._field.parameters import Values
from skmvn._law.families import FAMILIES
from skmvn._normal.box import Box


@dataclass(frozen=True)
class Counting(ObservationLaw):
    """Binomial or Poisson counts. A row's y is the rate that its count suggests."""

    family: str

    def noise_mixture(self, values: Values) -> tuple[Array, Array] | None:
        return None

    def match(
        self, values: Values, data: Observations, mean: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        family = FAMILIES[self.family]
        origin = family.link(data.y)
        counts, sizes = np.transpose(data.counts)
        log_mass, tilted_mean, tilted_variance = family.tilted(
            counts, sizes, origin + mean, variance
        )
        return log_mass, *surrogate_of(mean, variance, tilted_mean - origin, tilted_variance)

    def gradient(self, values: Values, data: Observations, mean: Array, variance: Array) -> Values:
        return {}


@dataclass(frozen=True)
class Probit(Censoring):
    """A row is 1 if u plus a standard normal error is positive. Every y is 1/2, whose link is 0."""

    def rows(self, data: Observations) -> Array:
        return np.arange(len(data))

    def noise(self, values: Values, data: Observations) -> RowTerm:
        return RowTerm(1.0, {})

    def first_excess(self, data: Observations) -> Array:
        return 2 * data.counts[:, 0] - 1

    def box(self, data: Observations) -> Box:
        is_one = data.counts[:, 0] > 0
        return Box.between(np.where(is_one, 0.0, -math.inf), np.where(is_one, math.inf, 0.0))
