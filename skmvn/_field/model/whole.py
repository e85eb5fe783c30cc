"""The model as the sum of its parts."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.anisotropy import Anisotropy
from skmvn._field.model.geometry import STRETCH, Geometry, typical_sites
from skmvn._field.model.kernel import Kernel, Noise
from skmvn._field.model.knots import Knots
from skmvn._field.model.mean import Mean
from skmvn._field.model.observations import Observations, Places
from skmvn._field.model.part import Pairs, Part, RowTerm, Term, Units
from skmvn._field.model.warp import Warp
from skmvn._field.parameters import Table, Values, total
from skmvn._linalg.distances import packed_distances
from skmvn._linalg.regression import packed_diagonal
from skmvn._tables.table import Table as InputTable


def _sum(terms: Iterable[RowTerm | None]) -> RowTerm:
    present = [term for term in terms if term]
    return RowTerm(sum(term.value for term in present), total(term.slopes for term in present))


@dataclass(frozen=True)
class Model:
    """warp(y) = mean + Gaussian part + skew part + noise."""

    geometry: Geometry
    mean: Mean
    kernel: Kernel
    knots: Knots | None
    noise: Noise
    warp: Warp
    anisotropy: Anisotropy | None = None

    @property
    def parts(self) -> list[Part]:
        return [part for part in vars(self).values() if isinstance(part, Part)]

    def table(self, data: Observations) -> Table:
        symbol = " km" if self.geometry.metric == "geographic" else ""
        units = Units(self.warp.level, self.warp.unit, self.geometry.extent, symbol)
        return Table(entry for part in self.parts for entry in part.parameters(data, units))

    def coordinates(self, table: InputTable) -> Array:
        """The columns of X that are not covariates."""
        return table.without(self.mean.covariates.positions).refuse_text().numbers()

    def places(self, table: InputTable, handle_unknown: str) -> Places:
        """The rows of X."""
        X = self.coordinates(table)
        encoded, unseen = self.mean.covariates.encode(table, handle_unknown)
        design = self.mean.design(self.mean.terms(encoded, X))
        return Places(self.geometry.sites(X, table.argument), design, unseen=unseen)

    def completed(self, given: Values) -> Values:
        """A user's values in working units, with any that follow from them."""
        for part in self.parts:
            given = part.complete(given)
        return given

    def with_stretch(self, values: Values) -> Values:
        """The values as the parts' terms need them."""
        return values | {STRETCH: self.anisotropy.matrix(values)} if self.anisotropy else values

    def without_stretch(self, values: Values, gradient: Values) -> Values:
        """The parts' gradient, with that by the stretch carried on to its parameters."""
        if self.anisotropy is None:
            return gradient
        return total([gradient, self.anisotropy.pull_back(values, gradient[STRETCH])])

    def rescaled(self, values: Values, gain: float) -> Values:
        """With the Gaussian part and the nugget's noise multiplied by `gain`."""
        return values | {"scale": gain * values["scale"], "nugget": gain**2 * values["nugget"]}

    def active_knots(self, values: Values) -> Knots | None:
        """The knots, unless the skew is 0."""
        return self.knots if self.knots and values["skew"] else None

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        return _sum(part.log_prior(values, data, is_full) for part in self.parts)

    def noise_variances(self, values: Values, data: Observations) -> RowTerm:
        variance, slopes = _sum(part.noise(values, data) for part in self.parts)
        by_row = {name: np.broadcast_to(slope, len(data)) for name, slope in slopes.items()}
        return RowTerm(np.full(len(data), variance), by_row)

    def residuals(self, values: Values, data: Observations) -> Term:
        """What is left of y for the knots, the Gaussian part and the noise."""
        terms = [term for part in self.parts if (term := part.residuals(values, data))]
        value = np.sum([term.value for term in terms], axis=0)
        return Term(value, lambda by: total(term.pull_back(by) for term in terms))

    def covariance(
        self, values: Values, sites: Array, points: Array, noise: RowTerm, groups: Array
    ) -> Term:
        """The covariance of the last two, within each group of rows."""
        pairs = Pairs(groups, packed_distances(points, groups), sites, points)
        entries, first = self.kernel.covariance(values, pairs)
        steps = [first, *(part.add_covariance(values, pairs, entries) for part in self.parts)]
        diagonal = packed_diagonal(groups.shape[1])
        entries[:, diagonal] += noise.value[groups]

        def pull_back(by: Array) -> Values:
            by_noise = {n: np.vdot(by[:, diagonal], s[groups]) for n, s in noise.slopes.items()}
            return total([by_noise, *(step(by) for step in steps if step)])

        return Term(entries, pull_back)

    def skewness(self, values: Values, data: Observations) -> float:
        """The skewness of an observation on the working scale, averaged over the sites."""
        knots = self.active_knots(values)
        if knots is None:
            return 0.0
        sums = knots.power_sums(self.with_stretch(values), typical_sites(data.sites, 2048))
        _, variance, third = knots.cumulant_factors(values) * sums
        variance += values["scale"] ** 2 + values["nugget"]
        return float(np.mean(third / np.maximum(variance, 1e-200) ** 1.5))
