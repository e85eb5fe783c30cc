"""The link from a probability or a rate to the working scale, in the place of a warp."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, RowTerm
from skmvn._field.model.warp import FittedWarp, Warp
from skmvn._field.parameters import Values
from skmvn._law.families import FAMILIES, Family
from skmvn._law.transformed import Transform

#: Nearer to 1 than this, floats are too sparse to keep a chance's link. It is then taken as 1.
_ALL_BUT = 1 - 1e-12
#: The standard deviations of the priors in `LinkPrior`.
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
    #: For a rate with no upper limit: each site's link, above which it follows its tangent.
    tops: Array | None = None

    def _tops_for(self, values: Any) -> Array:
        assert self.tops is not None
        return self.tops[:, None] if np.ndim(values) == 2 else self.tops

    def straight_above(self, highest: Array) -> Transform:
        return replace(self, tops=highest + self.warp.level)

    def take(self, rows: Array) -> Transform:
        return self if self.tops is None else replace(self, tops=self.tops[rows])

    def forward(self, y: Any) -> Array:
        u = self.family.link(np.minimum(y, _ALL_BUT * self.family.high))
        if self.tops is not None:
            tops = self._tops_for(y)
            u = np.where(u > tops, tops + y * np.exp(-tops) - 1, u)
        return u - self.warp.level

    def inverse(self, z: Array) -> Array:
        u = z + self.warp.level
        if self.tops is not None:
            tops = self._tops_for(z)
            return np.exp(np.minimum(u, tops)) * (1 + np.maximum(u - tops, 0))
        rate = self.family.inverse(u)
        return np.where(rate < _ALL_BUT * self.family.high, rate, self.family.high)

    def log_slope(self, y: Array) -> Array:
        slope = self.family.log_slope(y)
        return slope if self.tops is None else np.maximum(slope, -self._tops_for(y))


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
