"""The skew part of a field: the sum over the knots of ``skew * k(distance) * x``.

k is a Matern correlation. Each knot has an independent x = |Y| - c, where Y is standard normal,
and c is the mean of |Y| if the knots are centred, and else 0. With replicates, each has a copy of
the knots, which reaches only its own rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.latent.propagation import Prior
from skmvn._field.model.geometry import STRETCH, stretched, typical_sites
from skmvn._field.model.lengths import length_parameter, length_prior
from skmvn._field.model.observations import Observations, Places
from skmvn._field.model.part import Part, Reparametrisation, RowTerm, Term, Units
from skmvn._field.parameters import Parameter, Range, Values, linear
from skmvn._linalg.distances import cross_directions, distances
from skmvn._linalg.evaluated import PullBack
from skmvn._linalg.matern import matern
from skmvn._linalg.neighbours import typical_spacing
from skmvn._normal.box import Box

#: The mean, the variance and the third cumulant of |Y|, for a standard normal Y.
HALF_MEAN = math.sqrt(2 / math.pi)
HALF_VARIANCE = 1 - 2 / math.pi
HALF_THIRD = HALF_MEAN * (4 / math.pi - 1)
#: In working units, the sites span about 1. Replicates that lie this far apart are unrelated.
_REPLICATE_GAP = 1e4


def _loadings(values: Values, sites: Array, knots: Array, mask: Array | None = None) -> Term:
    """Shape (n_sites, n_knots): ``skew * k(distance)``, or 0 where `mask` is False."""
    skew = values["skew"]
    length = values["skew_length_scale"]
    points = stretched(values, sites), stretched(values, knots)

    def at(derivative: bool) -> Array:
        options = {"variance": skew, "derivative": derivative, "overwrite": True}
        entries = matern(distances(*points), values["nu"], length, **options)
        return entries if mask is None else np.multiply(entries, mask, out=entries)

    def pull_back(by: Array) -> Values:
        slopes = at(derivative=True)  # By log(length).
        gradient = {
            "skew": np.einsum("ij,ij->", by, matrix) / skew,
            "skew_length_scale": np.einsum("ij,ij->", by, slopes) / length,
        }
        if STRETCH in values:
            gradient[STRETCH] = cross_directions(*points, by * slopes)
        return gradient

    matrix = at(derivative=False)
    return Term(matrix, pull_back)


@dataclass(frozen=True)
class Knots(Part):
    """The knots' sites in working units. `kind` is "lattice", "sites" or "given"."""

    sites: Array
    kind: str
    centered: bool
    #: With replicates: each knot's, numbered from 0, and the column of the inputs with each row's.
    replicates: Array | None = None
    replicate_input: int = 0

    @cached_property
    def layout(self) -> Array:
        """The sites of one replicate's knots."""
        return self.sites if self.replicates is None else self.sites[self.replicates == 0]

    @cached_property
    def spacing(self) -> float:
        return typical_spacing(self.sites)

    def replicated(self, count: int, replicate_input: int) -> "Knots":
        """With a copy of the `layout` for each of so many replicates."""
        sites = np.tile(self.layout, (count, 1))
        replicates = np.repeat(np.arange(count), len(self.layout))
        return replace(self, sites=sites, replicates=replicates, replicate_input=replicate_input)

    def covering(self, places: Places) -> "Knots":
        """These knots, with more for any replicates among the `places` that have none yet."""
        if self.replicates is None:
            return self
        count = int(places.inputs[:, self.replicate_input].max()) + 1
        return (
            self.replicated(count, self.replicate_input)
            if count > self.replicates[-1] + 1
            else self
        )

    def take(self, index: Array) -> "Knots":
        replicates = None if self.replicates is None else self.replicates[index]
        return replace(self, sites=self.sites[index], replicates=replicates)

    @property
    def points(self) -> Array:
        """The knots' sites, with the replicates far apart along one more axis."""
        if self.replicates is None:
            return self.sites
        return np.c_[self.sites, _REPLICATE_GAP * self.replicates]

    def set_apart(self, sites: Array, places: Places) -> Array:
        """Any `sites` of the `places`, with the replicates far apart as in `points`."""
        if self.replicates is None:
            return sites
        return np.c_[sites, _REPLICATE_GAP * places.inputs[:, self.replicate_input]]

    def loadings(self, values: Values, places: Places) -> Term:
        """Shape (n_places, n_knots): what multiplies each knot's x."""
        mask = None
        if self.replicates is not None:
            mask = places.inputs[:, [self.replicate_input]] == self.replicates
        return _loadings(values, places.sites, self.sites, mask)

    @property
    def offset(self) -> float:
        """The constant c in x = |Y| - c."""
        return HALF_MEAN if self.centered else 0.0

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        cell = min(self.spacing, 1.0)
        skews = Range(-1e2, -1.5, 0.5 * data.skew_sign, 1.5, 1e2)
        lengths = Range(0.1 * cell, 0.3 * cell, cell, max(0.3, 2 * cell), 10.0)
        return [
            Parameter("skew", linear(data.skew_sign), skews, units.y),
            length_parameter("skew_length_scale", lengths, units, "skew"),
        ]

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        mean = 0.0 if "location" in bounded else HALF_MEAN - self.offset
        to_knots = distances(typical_sites(data.sites, 48), self.layout)
        return _SkewByMoments(to_knots, mean, "skew" not in bounded)

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        return length_prior("skew_length_scale", values, self.spacing / 2) if is_full else None

    def add_covariance(
        self, values: Values, data: Observations, groups: Array, entries: Array
    ) -> PullBack | None:
        """Add to the packed `entries` the covariance of any knots that are taken as Gaussian.

        There are none here. A subclass that has some returns the pull-back of what it added.
        """
        return None

    def prior(self) -> Prior:
        """The prior of x: independent N(-c, 1), truncated to x >= -c."""
        centre = np.full(len(self.sites), -self.offset)
        return Prior(
            np.ones(len(centre)), centre, Box.between(centre, centre + math.inf), self.points
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (n_knots, count): draws of x from its prior."""
        return np.abs(rng.standard_normal((len(self.sites), count))) - self.offset

    def times(self, values: Values, sites: Array, x: Array) -> Array:
        """The skew part at the sites, for each column of x."""
        parts = chunks(len(sites), 2**19 // len(self.sites))
        return np.vstack([_loadings(values, sites[part], self.sites).value @ x for part in parts])

    def power_sums(self, values: Values, sites: Array) -> Array:
        """Shape (3, n_sites): the sums over one replicate's knots of k, k^2 and k^3."""
        sums = np.empty((3, len(sites)))
        for part in chunks(len(sites), 2**19 // len(self.layout)):
            k = _loadings(values | {"skew": 1.0}, sites[part], self.layout).value
            sums[:, part] = k.sum(axis=1), (k * k).sum(axis=1), (k * k * k).sum(axis=1)
        return sums

    def cumulant_factors(self, values: Values) -> Array:
        """Shape (3, 1): the factors from `power_sums` to the part's first three cumulants."""
        skew = values["skew"]
        mean = HALF_MEAN - self.offset
        return np.array([[skew * mean], [skew**2 * HALF_VARIANCE], [skew**3 * HALF_THIRD]])


@dataclass(frozen=True)
class _SkewByMoments(Reparametrisation):
    """Searches the skew part's standard deviation and the field's mean, not skew and location.

    The data determine those two whatever the skew's length scale, whereas the best skew and
    location depend on how many knots are within its reach.
    """

    #: The distances from a sample of the sites to the knots.
    to_knots: Array
    #: The mean of x; or 0, to search the location itself.
    knot_mean: float
    #: If False, the skew itself is searched.
    searches_sd: bool

    def _moments(self, values: Values) -> tuple[float, float, Array]:
        """The part's average mean and standard deviation at a skew of 1, and k at `to_knots`."""
        k = matern(self.to_knots, values["nu"], values["skew_length_scale"])
        variance = HALF_VARIANCE * max(float(np.vdot(k, k)), 1e-12) / len(k)
        sd = variance**0.5 if self.searches_sd else 1.0
        return self.knot_mean * k.sum() / len(k), sd, k

    def to_model(self, values: Values) -> Values:
        mean, sd, _ = self._moments(values)
        skew = values["skew"] / sd
        return {**values, "skew": skew, "location": values["location"] - skew * mean}

    def to_search(self, values: Values) -> Values:
        mean, sd, _ = self._moments(values)
        skew = values["skew"]
        return {**values, "skew": skew * sd, "location": values["location"] + skew * mean}

    def pull_back(self, values: Values, gradient: Values) -> Values:
        mean, sd, k = self._moments(values)
        length = values["skew_length_scale"]
        slopes = matern(self.to_knots, values["nu"], length, derivative=True) / length
        by_skew = gradient.get("skew", 0.0) - mean * gradient["location"]
        # skew = searched skew / sd(length), and location = searched location - skew * mean(length).
        log_sd_slope = 0.0
        if self.searches_sd:
            log_sd_slope = HALF_VARIANCE * np.vdot(k, slopes) / len(k) / sd**2
        mean_slope = self.knot_mean * slopes.sum() / len(k)
        indirect = log_sd_slope * by_skew + mean_slope * gradient["location"]
        by_length = gradient.get("skew_length_scale", 0.0) - values["skew"] * indirect
        return {**gradient, "skew": by_skew / sd, "skew_length_scale": by_length}
