"""The knots that a lattice would have beyond the data's footprint."""

import math

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.typing import Array
from skmvn._field.model.geometry import stretched, typical_sites
from skmvn._field.model.knots import Knots
from skmvn._field.model.observations import Places
from skmvn._field.parameters import Values
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.sources import Covariance


class OutsideShare:
    """A Gaussian field with the mean and the variance that those missing knots would add.

    Without it, predictions beyond the data would lose the skew part's variance. It is 0 as far out
    as any observation lies, so the likelihood does not depend on it.
    """

    def __init__(self, knots: Knots, values: Values, sites: Array) -> None:
        self._knots = knots
        self._values = values
        self._tree = KDTree(knots.layout)
        self._reach = self._tree.query(sites)[0].max()
        self._inside = knots.power_sums(values, typical_sites(sites, 1024)).mean(1, keepdims=True)

    def moments(self, sites: Array) -> Array:
        """Shape (2, n_sites): its mean and variance, which ramp up over half a knot's cell."""
        ramp = np.clip(2 * (self._tree.query(sites)[0] - self._reach) / self._knots.spacing, 0, 1)
        present = self._knots.power_sums(self._values, sites[ramp > 0])
        missing = np.zeros((3, len(sites)))
        missing[:, ramp > 0] = np.maximum(self._inside - present, 0)
        return (self._knots.cumulant_factors(self._values) * ramp * missing)[:2]

    def covariance(self, places: Places) -> Covariance:
        """Sums of kernels are correlated over about the root of 2 times the kernel's length."""
        length = math.sqrt(2) * self._values["skew_length_scale"]
        points = self._knots.set_apart(stretched(self._values, places.sites) / length, places)
        correlation = MaternCovariance(points, self._values["nu"], 1.0)
        return correlation.rescaled(np.sqrt(self.moments(places.sites)[1]))
