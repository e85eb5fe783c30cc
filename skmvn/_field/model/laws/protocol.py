"""The interface of an observation law, in working units.

At each row the field and the nugget's noise add up to a Gaussian u. A measured row says that u
equals its warped y. Any other row has a likelihood p(t) of its excess t = u - warp(y), which
expectation propagation (EP) turns into a pseudo-observation with noise of its own.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp, softmax

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, RowTerm
from skmvn._field.parameters import Values
from skmvn._normal.box import Box

#: Adaptive Gauss-Hermite quadrature needs few nodes, since it centres them on the integrand.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
#: How often the nodes are moved to the integrand's estimated mean and variance.
_RECENTRINGS = 4


@dataclass(frozen=True)
class ObservationLaw(Part):
    """A subclass writes `log_density` and `noise_mixture`, and any `parameters`.

    One with closed forms overrides `match`, and then needs no density. The methods that take
    `data` with arrays are given just the `rows` that the law named.
    """

    #: How many of the first components of `noise_mixture` make the predicted mean; None for all.
    n_regular: ClassVar[int | None] = None

    def rows(self, data: Observations) -> Array:
        """The indices of the rows that are not plain measurements."""
        return np.arange(len(data))

    def log_density(self, values: Values, data: Observations, excess: Array) -> RowTerm:
        """log p(t) and its derivatives by the law's parameters, all of shape (n_nodes, n_rows)."""
        raise NotImplementedError

    def noise_mixture(self, values: Values) -> tuple[Array, Array] | None:
        """The variances and the weights of a new row's error, as a mixture of centred normals.

        That error is added to the nugget's. None means that there is no such error.
        """
        raise NotImplementedError

    def first_excess(self, data: Observations) -> Array:
        """A guess of each row's excess, give or take 1, from which EP starts."""
        return np.zeros(len(data))

    def box(self, data: Observations) -> Box | None:
        """The limits, if p(t) is 1 within some and 0 outside. An engine can then integrate it."""
        return None

    def match(
        self, values: Values, data: Observations, mean: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """EP's moment matching for N(t; mean, variance) p(t): (log mass, precision, shift).

        The normal times the surrogate exp(-precision t^2 / 2 + shift t) has that product's mean and
        variance.
        """
        nodes, log_terms, _ = self._quadrature(values, data, mean, variance)
        return logsumexp(log_terms, axis=0), *surrogate_of(
            mean, variance, *_moments(nodes, log_terms)
        )

    def gradient(self, values: Values, data: Observations, mean: Array, variance: Array) -> Values:
        """The gradient of the sum of `match`'s log masses, by the law's parameters."""
        _, log_terms, slopes = self._quadrature(values, data, mean, variance)
        weights = softmax(log_terms, axis=0)
        return {name: np.sum(weights * slope) for name, slope in slopes.items()}

    def _quadrature(
        self, values: Values, data: Observations, mean: Array, variance: Array
    ) -> tuple[Array, Array, Values]:
        """Gauss-Hermite nodes for the product, the log of their terms, and log p's slopes there."""
        centre = mean
        node_variance = variance
        for _ in range(_RECENTRINGS + 1):
            nodes = centre + np.sqrt(node_variance) * _NODES[:, None]
            log_density, slopes = self.log_density(values, data, nodes)
            # Twice the log of N(t; mean, variance) over the normal density that the nodes are for.
            log_ratio = (
                _NODES[:, None] ** 2
                - (nodes - mean) ** 2 / variance
                + np.log(node_variance / variance)
            )
            log_terms = np.log(_WEIGHTS / _WEIGHTS.sum())[:, None] + log_ratio / 2 + log_density
            centre, estimated_variance = _moments(nodes, log_terms)
            # A product that is narrower than the nodes' spacing seems to have no variance at all.
            node_variance = np.maximum(estimated_variance, node_variance / len(_NODES))
        return nodes, log_terms, slopes


def surrogate_of(
    mean: Array, variance: Array, tilted_mean: Array, tilted_variance: Array
) -> tuple[Array, Array]:
    """The precision and the shift that take a normal to the tilted moments.

    A precision that would be negative is set to 0, and then only the mean matches.
    """
    precision = np.maximum(1 / tilted_variance - 1 / variance, 0.0)
    return precision, precision * tilted_mean + (tilted_mean - mean) / variance


def _moments(nodes: Array, log_terms: Array) -> tuple[Array, Array]:
    """The mean and the variance of each column of nodes."""
    weights = softmax(log_terms, axis=0)
    mean = np.sum(weights * nodes, axis=0)
    return mean, np.sum(weights * (nodes - mean) ** 2, axis=0)
