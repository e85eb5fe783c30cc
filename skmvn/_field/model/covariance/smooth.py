"""A Matern covariance with a length for each column: automatic relevance determination."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.covariance.matern import ScaledFunction, scale_parameter
from skmvn._field.model.lengths import length_parameter
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import RowTerm, Units
from skmvn._field.parameters import Parameter, Range, Values
from skmvn._linalg.distances import packed_directions, packed_distances
from skmvn._linalg.evaluated import Embedding, EvaluatedKernel, PullBack
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.matern import matern, weighted_matern

_NU = 1.5
#: The standard deviation of the prior on the log of each length.
_LOG_LENGTH_SD = 1.2


@dataclass(frozen=True)
class SmoothFunction(ScaledFunction):
    """``scale^2 k(|(a - b) / length_scale|)``, on standardised inputs."""

    #: For each input, the number of its length. The indicators of one column share theirs.
    owners: tuple[int, ...]

    @property
    def _n_lengths(self) -> int:
        return self.owners[-1] + 1

    @property
    def _typical_length(self) -> float:
        """With it, two random rows are about equally correlated for any number of columns."""
        return 2 * math.sqrt(self._n_lengths)

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        multiples = np.array([1e-3, 0.2, 1, 2, 1e3])
        span = Range(*np.outer(multiples * self._typical_length, np.ones(self._n_lengths)))
        lengths = length_parameter("length_scale", span, units, "scale")
        return [scale_parameter(units), replace(lengths, may_end_on_bound=True)]

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        lengths = values["length_scale"]
        scores = np.log(lengths / self._typical_length) / _LOG_LENGTH_SD
        return RowTerm(-0.5 * scores @ scores, {"length_scale": -scores / _LOG_LENGTH_SD / lengths})

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        return _EvaluatedSmooth(inputs, list(self.owners), values["scale"], values["length_scale"])


class _EvaluatedSmooth(MaternCovariance, EvaluatedKernel):
    def __init__(self, inputs: Array, owners: list[int], scale: float, lengths: Array) -> None:
        super().__init__(inputs / lengths[owners], _NU, scale**2)
        self.embeddings = {"smooth": Embedding(self.sites)}
        self._owners = owners
        self._scale = scale
        self._lengths = lengths

    def differentiable_blocks(self, groups: Array) -> tuple[Array, PullBack]:
        distance = packed_distances(self.sites, groups)

        def pull_back(by: Array) -> Values:
            by_variance, _, pair_weights = weighted_matern(distance, _NU, 1.0, by)
            # A pair's derivative by log(length) is shared among the axes as their squares are.
            by_axis = packed_directions(self.sites, groups, distance, pair_weights).diagonal()
            by_log_lengths = self._variance * np.bincount(self._owners, by_axis)
            return {
                "scale": 2 * self._scale * by_variance,
                "length_scale": by_log_lengths / self._lengths,
            }

        return matern(distance, _NU, variance=self._variance), pull_back
