"""The model as the sum of its parts."""

from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.geometry import Geometry, typical_sites
from skmvn._field.model.kernel import Kernel, Noise
from skmvn._field.model.knots import Knots
from skmvn._field.model.mean import Mean
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Pairs, Part, Term, Units
from skmvn._field.model.warp import Warp
from skmvn._field.parameters import Table, Values, total
from skmvn._linalg.matern import packed_distances


@dataclass(frozen=True)
class Model:
    """warp(y) = mean + Gaussian part + skew part + noise."""

    geometry: Geometry
    warp: Warp
    mean: Mean
    kernel: Kernel
    knots: Knots | None
    noise: Noise

    @property
    def parts(self) -> list[Part]:
        return [part for part in vars(self).values() if isinstance(part, Part)]

    def table(self, data: Observations) -> Table:
        symbol = " km" if self.geometry.metric == "geographic" else ""
        units = Units(self.warp.level, self.warp.unit, self.geometry.extent, symbol)
        return Table(entry for part in self.parts for entry in part.parameters(data, units))

    def active_knots(self, values: Values) -> Knots | None:
        """The knots, unless the skew is 0."""
        return self.knots if self.knots and values["skew"] else None

    def known_noise(self, data: Observations) -> Array:
        """The rows' known variances, in working units."""
        return data.noise / self.warp.unit**2

    def residuals(self, values: Values, data: Observations) -> Term:
        """What is left of y for the knots, the Gaussian part and the noise."""
        terms = [term for part in self.parts if (term := part.residuals(values, data))]
        value = np.sum([term.value for term in terms], axis=0)
        return Term(value, lambda by: total(term.pull_back(by) for term in terms))

    def covariance(self, values: Values, sites: Array, noise: Array, groups: Array) -> Term:
        """The covariance of the last two, within each group of rows."""
        pairs = Pairs(groups, packed_distances(sites, groups), sites, noise)
        entries, first = self.kernel.covariance(values, pairs)
        steps = [first, *(part.add_covariance(values, pairs, entries) for part in self.parts)]
        return Term(entries, lambda by: total(step(by) for step in steps if step))

    def skewness(self, values: Values, data: Observations) -> float:
        """The skewness of an observation, averaged over the sites."""
        knots = self.active_knots(values)
        if knots is None:
            return 0.0
        sums = knots.power_sums(values, typical_sites(data.sites, 2048))
        _, variance, third = knots.cumulant_factors(values) * sums
        variance += values["scale"] ** 2 + values["nugget"]
        return float(np.mean(third / np.maximum(variance, 1e-200) ** 1.5))
