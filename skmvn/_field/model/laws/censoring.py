"""Rows that are measured, or are known only to lie beyond a limit."""

import math
from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.laws.protocol import ObservationLaw
from skmvn._field.model.observations import Observations
from skmvn._field.parameters import Values
from skmvn._normal.box import Box
from skmvn._sampling.proposals.propagation import match_moments


@dataclass(frozen=True)
class Censoring(ObservationLaw):
    """p(t) is 1 on the side of 0 where a censored row's value lies, and 0 on the other."""

    def rows(self, data: Observations) -> Array:
        return np.flatnonzero(~data.is_measured)

    def noise_mixture(self, values: Values) -> tuple[Array, Array] | None:
        return None

    def first_excess(self, data: Observations) -> Array:
        return data.censored.astype(float)

    def box(self, data: Observations) -> Box:
        is_left = data.censored < 0
        return Box.between(np.where(is_left, -math.inf, 0.0), np.where(is_left, 0.0, math.inf))

    def match(
        self, values: Values, data: Observations, mean: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        return match_moments(self.box(data), mean, variance)

    def gradient(self, values: Values, data: Observations, mean: Array, variance: Array) -> Values:
        return {}
