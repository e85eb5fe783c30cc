"""The model as the sum of its parts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.features import Features
from skmvn._field.model.geometry import Geometry, typical_rows
from skmvn._field.model.knots import Knots
from skmvn._field.model.laws.censoring import Censoring
from skmvn._field.model.laws.protocol import ObservationLaw
from skmvn._field.model.link import LinkPrior
from skmvn._field.model.mean import Mean
from skmvn._field.model.noise import Noise, noise_share_prior
from skmvn._field.model.observations import Observations, Places
from skmvn._field.model.part import Part, RowTerm, Term, Units
from skmvn._field.model.warp import Warp
from skmvn._field.parameters import ParameterTable, Values, sum_gradients
from skmvn._linalg.regression import packed_diagonal
from skmvn._tables.table import Table


@dataclass(frozen=True)
class Model:
    """u = mean + Gaussian part + skew part + noise. The law says how warp(y) follows from u."""

    geometry: Geometry
    mean: Mean
    kernel: CovarianceFunction
    knots: Knots | None
    noise: Noise
    warp: Warp
    #: For a user's kernel: how its inputs are made, and which columns of X are the coordinates.
    #: Without one, the inputs are the sites, and all but the covariates are coordinates.
    features: tuple[Features, ...] = ()
    coordinate_positions: tuple[int, ...] = ()
    law: ObservationLaw = Censoring()
    #: The arguments of that kernel's terms that the field decided, for ``kernel_``.
    settled: Values = field(default_factory=dict)
    link_prior: LinkPrior | None = None

    @property
    def parts(self) -> list[Part]:
        return [part for part in vars(self).values() if isinstance(part, Part)]

    def table(self, data: Observations) -> ParameterTable:
        """The parameters of all the parts."""
        symbol = " km" if self.geometry.metric == "geographic" else ""
        units = Units(self.warp.level, self.warp.unit, self.geometry.extent, symbol)
        return ParameterTable(
            entry for part in self.parts for entry in part.parameters(data, units)
        )

    def other_columns(self, width: int) -> tuple[int, ...]:
        """The positions of the columns of X that are not coordinates."""
        if not self.coordinate_positions:
            return self.mean.covariates.positions
        return tuple(k for k in range(width) if k not in self.coordinate_positions)

    def coordinates(self, table: Table) -> Array:
        """The coordinates of X's rows, in the user's units."""
        return table.without(self.other_columns(table.shape[1])).refuse_text().numbers()

    def encode_features(self, table: Table) -> Array | None:
        """The inputs of a user's kernel, of shape (n_rows, n_inputs); None without one."""
        if not self.features:
            return None
        return np.hstack([features.encode(table) for features in self.features])

    def places(self, table: Table, handle_unknown: str) -> Places:
        """The rows of a new X, encoded as the training rows were."""
        X = self.coordinates(table)
        encoded, unseen = self.mean.covariates.encode(table, handle_unknown)
        design = self.mean.design(self.mean.terms(encoded, X))
        sites = self.geometry.sites(X, table.argument)
        return Places(sites, design, unseen=unseen, features=self.encode_features(table))

    def completed(self, given: Values) -> Values:
        """A user's values in working units, with any that follow from them."""
        for part in self.parts:
            given = part.complete(given)
        return given

    def rescaled(self, values: Values, gain: float) -> Values:
        """The values with the kernel's scales times `gain`, and the nugget times its square."""
        scales = {name: gain * values[name] for name in self.kernel.scales}
        return values | scales | {"nugget": gain**2 * values["nugget"]}

    def active_knots(self, values: Values) -> Knots | None:
        """The knots, unless the skew is 0."""
        return self.knots if self.knots and values["skew"] else None

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm:
        """The sum of the parts' log priors. `is_full` is as in `Part.log_prior`."""
        priors = [part.log_prior(values, data, is_full) for part in self.parts]
        if is_full:
            priors.append(noise_share_prior(values, self.kernel.scales))
        return RowTerm.total(priors)

    def noise_variances(self, values: Values, data: Observations) -> RowTerm:
        """Each row's noise variance and its derivatives, all of shape (n_rows,)."""
        variance, slopes = RowTerm.total(part.noise(values, data) for part in self.parts)
        by_row = {name: np.broadcast_to(slope, len(data)) for name, slope in slopes.items()}
        return RowTerm(np.full(len(data), variance), by_row)

    def residuals(self, values: Values, data: Observations) -> Term:
        """warp(y) - mean, which the knots, the Gaussian part and the noise are to explain."""
        contributions = (part.residuals(values, data) for part in self.parts)
        terms = [term for term in contributions if term is not None]
        value = np.sum([term.value for term in terms], axis=0)
        return Term(value, lambda by: sum_gradients(term.pull_back(by) for term in terms))

    def covariance(
        self, values: Values, data: Observations, noise: RowTerm
    ) -> Callable[[Array], Term]:
        """A function that gives the covariance of the Gaussian part plus noise in groups of rows.

        It takes row indices of shape (n_groups, m), and returns a packed lower triangle for each
        group, of shape (n_groups, m (m + 1) / 2).
        """
        kernel = self.kernel.at(values, data.inputs)

        def within(groups: Array) -> Term:
            entries, kernel_pull_back = kernel.differentiable_blocks(groups)
            pull_backs = [kernel_pull_back]
            if self.knots:
                knots_pull_back = self.knots.add_covariance(values, data, groups, entries)
                if knots_pull_back is not None:
                    pull_backs.append(knots_pull_back)
            diagonal = packed_diagonal(groups.shape[1])
            entries[:, diagonal] += noise.value[groups]

            def pull_back(by: Array) -> Values:
                by_diagonal = by[:, diagonal]
                by_noise = {
                    name: np.vdot(by_diagonal, slope[groups])
                    for name, slope in noise.slopes.items()
                }
                return sum_gradients([by_noise, *(step(by) for step in pull_backs)])

            return Term(entries, pull_back)

        return within

    def skewness(self, values: Values, data: Observations) -> float:
        """The skewness of an observation on the working scale, averaged over the sites."""
        knots = self.active_knots(values)
        if knots is None:
            return 0.0
        values = self.kernel.with_derived(values)
        rows = typical_rows(data.sites, 2048)
        sums = knots.power_sums(values, data.sites[rows])
        _, variance, third = knots.cumulant_factors(values) * sums
        variance += self.kernel.at(values, data.inputs[rows]).diagonal() + values["nugget"]
        return float(np.mean(third / np.maximum(variance, 1e-200) ** 1.5))
