"""The skew part: a sum over knots of ``skew * k(distance) * x``, with x = |Y| - c."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.latent.propagation import Prior
from skmvn._field.model.geometry import STRETCH, stretched, typical_sites
from skmvn._field.model.lengths import length_parameter, length_prior
from skmvn._field.model.observations import Observations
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


def loadings(values: Values, sites: Array, knots: Array) -> Term:
    """What each knot's x adds at each site."""
    skew, length = values["skew"], values["skew_length_scale"]

    points = stretched(values, sites), stretched(values, knots)

    def at(derivative: bool) -> Array:
        options = {"variance": skew, "derivative": derivative, "overwrite": True}
        return matern(distances(*points), values["nu"], length, **options)

    def pull_back(by: Array) -> Values:
        slopes = at(True)
        gradient = {
            "skew": np.einsum("ij,ij->", by, matrix) / skew,
            "skew_length_scale": np.einsum("ij,ij->", by, slopes) / length,
        }
        if STRETCH in values:
            gradient[STRETCH] = cross_directions(*points, by * slopes)
        return gradient

    matrix = at(False)
    return Term(matrix, pull_back)


@dataclass(frozen=True)
class Knots(Part):
    """`kind` is "lattice", "sites" or "given"."""

    sites: Array
    kind: str
    centered: bool

    @cached_property
    def spacing(self) -> float:
        return typical_spacing(self.sites)

    @property
    def offset(self) -> float:
        """c."""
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
        to_knots = distances(typical_sites(data.sites, 48), self.sites)
        return _SkewByMoments(to_knots, mean, "skew" not in bounded)

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        return length_prior("skew_length_scale", values, self.spacing / 2) if is_full else None

    def add_covariance(
        self, values: Values, sites: Array, groups: Array, entries: Array
    ) -> PullBack | None:
        """Add to the groups' packed `entries` the share of any knots that are taken as Gaussian."""
        return None

    def prior(self) -> Prior:
        """Each x is N(-c, 1), cut to where it is at least -c."""
        centre = np.full(len(self.sites), -self.offset)
        return Prior(
            np.ones(len(centre)), centre, Box.between(centre, centre + math.inf), self.sites
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of x from its prior, one a column."""
        return np.abs(rng.standard_normal((len(self.sites), count))) - self.offset

    def times(self, values: Values, sites: Array, x: Array) -> Array:
        """The skew part at the sites, for each column of x."""
        parts = chunks(len(sites), 2**19 // len(self.sites))
        return np.vstack([loadings(values, sites[part], self.sites).value @ x for part in parts])

    def power_sums(self, values: Values, sites: Array) -> Array:
        """For each site, the sums over the knots of k, k^2 and k^3."""
        out = np.empty((3, len(sites)))
        for part in chunks(len(sites), 2**19 // len(self.sites)):
            k = loadings(values | {"skew": 1.0}, sites[part], self.sites).value
            out[:, part] = k.sum(axis=1), (k * k).sum(axis=1), (k * k * k).sum(axis=1)
        return out

    def cumulant_factors(self, values: Values) -> Array:
        """What turns those sums into the skew part's mean, variance and third cumulant."""
        skew, mean = values["skew"], HALF_MEAN - self.offset
        return np.array([[skew * mean], [skew**2 * HALF_VARIANCE], [skew**3 * HALF_THIRD]])


@dataclass(frozen=True)
class _SkewByMoments(Reparametrisation):
    """The skew goes by its part's deviation, and the location by the whole field's mean.

    Those two stay put as the range, and with it the number of knots within reach, changes.
    """

    to_knots: Array
    knot_mean: float
    by_deviation: bool

    def _moments(self, values: Values) -> tuple[float, float, Array]:
        """The part's mean and deviation for a unit skew, and the knots' weights."""
        k = matern(self.to_knots, values["nu"], values["skew_length_scale"])
        variance = HALF_VARIANCE * max(float(np.vdot(k, k)), 1e-12) / len(k)
        return self.knot_mean * k.sum() / len(k), variance**0.5 if self.by_deviation else 1.0, k

    def to_model(self, values: Values) -> Values:
        mean, deviation, _ = self._moments(values)
        skew = values["skew"] / deviation
        return {**values, "skew": skew, "location": values["location"] - skew * mean}

    def to_search(self, values: Values) -> Values:
        mean, deviation, _ = self._moments(values)
        skew = values["skew"]
        return {**values, "skew": skew * deviation, "location": values["location"] + skew * mean}

    def pull_back(self, values: Values, gradient: Values) -> Values:
        mean, deviation, k = self._moments(values)
        length = values["skew_length_scale"]
        slopes = matern(self.to_knots, values["nu"], length, derivative=True) / length
        by_skew = gradient.get("skew", 0.0) - mean * gradient["location"]
        # skew = deviation of the part / deviation(length); location = mean - skew * mean(length).
        growth = self.by_deviation * HALF_VARIANCE * np.vdot(k, slopes) / len(k) / deviation**2
        drag = growth * by_skew + self.knot_mean * slopes.sum() / len(k) * gradient["location"]
        by_length = gradient.get("skew_length_scale", 0.0) - values["skew"] * drag
        return {**gradient, "skew": by_skew / deviation, "skew_length_scale": by_length}
