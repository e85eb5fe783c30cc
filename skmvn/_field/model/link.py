"""The link from a probability or a rate to the working scale, in the place of a warp."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, RowTerm
from skmvn._field.model.warp import FittedWarp, Warp
from skmvn._field.parameters import Values
from skmvn._law.families import FAMILIES, Family

_LOG_SCALE_SD = 0.7
_LOG_AXIS_SD = 0.7


@dataclass(frozen=True, kw_only=True)
class Link(Warp):
    """The working value of a rate is ``link(rate) - level``."""

    family: str

    @classmethod
    def about(cls, counts: Array, sizes: Array, family: str) -> "Link":
        """The one under which the rate of all the counts together is 0."""
        own = FAMILIES[family]
        level = float(own.link(own.own_rate(counts.sum(), sizes.sum())))
        return cls(level, 1.0, floor=0.0, ceiling=own.high, family=family)

    def at(self, values: Values) -> FittedWarp:
        return _FittedLink(self, 1.0, FAMILIES[self.family])

    def log_unit(self, data: Observations) -> float:
        """A count k spans about 1 / k of the link's scale. A search works with densities there."""
        return -float(np.log1p(data.counts[:, 0]).sum())

    def log_jacobian(self, values: Values, data: Observations) -> RowTerm:
        return RowTerm(-self.log_unit(data), {})


@dataclass(frozen=True)
class _FittedLink(FittedWarp):
    family: Family

    def forward(self, y: Any) -> Array:
        return self.family.link(y) - self.warp.level

    def inverse(self, z: Array) -> Array:
        return self.family.inverse(z + self.warp.level)

    def log_slope(self, y: Array) -> Array:
        return self.family.log_slope(y)


@dataclass(frozen=True)
class LinkPrior(Part):
    """Priors on the covariance, where labels or counts may say too little of it.

    Where classes separate, the likelihood rises without end with the field's standard deviation.
    And with many axes, a length for each would fit the noise.
    """

    #: The parameters whose squares add up to the field's variance.
    scales: tuple[str, ...]

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        by_axis = [name for name in values if name.endswith("length_scales")]
        return RowTerm.total([self._of_variance(values), *(_of_axes(values, n) for n in by_axis)])

    def _of_variance(self, values: Values) -> RowTerm | None:
        """The log of the standard deviation is normal about 0."""
        variance = sum(values[name] ** 2 for name in self.scales)
        if not variance:
            return None
        score = 0.5 * math.log(variance) / _LOG_SCALE_SD
        slopes = {name: -score / _LOG_SCALE_SD * values[name] / variance for name in self.scales}
        return RowTerm(-0.5 * score**2, slopes)


def _of_axes(values: Values, name: str) -> RowTerm:
    """The logs of the axes' lengths are normal about their mean."""
    logs = np.log(values[name])
    scores = (logs - logs.mean()) / _LOG_AXIS_SD
    return RowTerm(-0.5 * scores @ scores, {name: -scores / _LOG_AXIS_SD / values[name]})
