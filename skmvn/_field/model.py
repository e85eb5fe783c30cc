"""The model's parameters and data, in working units."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.matern import distances, matern

#: The mean, the variance and the third cumulant of |Y|, for a standard normal Y.
HALF_MEAN = math.sqrt(2 / math.pi)
HALF_VARIANCE = 1 - 2 / math.pi
HALF_THIRD = HALF_MEAN * (4 / math.pi - 1)


class Parameters(NamedTuple):
    """The six parameters. Gradients come in this order, in the log of those in `LOGARITHMIC`."""

    location: float
    scale: float
    length_scale: float
    skew: float
    skew_length_scale: float
    nugget: float


NAMES = Parameters._fields
SKEW_NAMES = ("skew", "skew_length_scale")
LOGARITHMIC = np.array([False, True, True, False, True, True])
LOCATION, SCALE, LENGTH, SKEW, SKEW_LENGTH, NUGGET = range(6)


@dataclass(frozen=True)
class Data:
    """Observations, and the knots that explain them."""

    sites: Array
    y: Array
    #: A known noise variance for each observation, on top of the nugget.
    noise: Array
    knots: Array
    centered: bool
    #: Knots whose share is taken as Gaussian. Only a stand-in for the data has any.
    gaussian_knots: Array | None = None

    @property
    def knot_mean(self) -> float:
        """The mean of a knot's term, |Y| - c."""
        return 0.0 if self.centered else HALF_MEAN


def weights(
    sites: Array, knots: Array, nu: float, length: float, derivative: bool = False
) -> Array:
    """The correlation between sites and knots, or its derivative in log(length)."""
    return matern(distances(sites, knots), nu, length, derivative=derivative, overwrite=True)


def skew_part(sites: Array, knots: Array, nu: float, params: Parameters, terms: Array) -> Array:
    """The skew part at the sites, for each column of the knots' terms |Y| - c."""
    out = np.empty((len(sites), terms.shape[1]))
    for part in chunks(len(sites), 2**19 // max(len(knots), 1)):
        out[part] = weights(sites[part], knots, nu, params.skew_length_scale) @ terms
    return params.skew * out


def first_occurrences(rows: Array) -> Array:
    """Where each distinct row first stands, in increasing order."""
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])


def typical_sites(sites: Array, count: int = 128) -> Array:
    """A subset that is spread like the whole, whatever the order of the rows."""
    order = np.lexsort(sites.T)
    if len(sites) <= count:
        return sites[order]
    return sites[order[np.random.default_rng(0).choice(len(sites), count, replace=False)]]


def power_sums(sites: Array, knots: Array, nu: float, length: float) -> Array:
    """For each site, the sums over the knots of k, k^2 and k^3."""
    out = np.empty((3, len(sites)))
    for part in chunks(len(sites), 2**19 // max(len(knots), 1)):
        k = weights(sites[part], knots, nu, length)
        out[:, part] = k.sum(axis=1), (k * k).sum(axis=1), (k * k * k).sum(axis=1)
    return out


def marginal_skewness(data: Data, nu: float, params: Parameters) -> float:
    """The skewness of an observation, averaged over the sites."""
    sites = typical_sites(data.sites, 2048)
    _, squares, cubes = power_sums(sites, data.knots, nu, params.skew_length_scale)
    variance = params.scale**2 + params.nugget + params.skew**2 * HALF_VARIANCE * squares
    return float(np.mean(params.skew**3 * HALF_THIRD * cubes / np.maximum(variance, 1e-200) ** 1.5))
