"""A small stand-in for a large data set."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dsymm, dsyrk
from scipy.linalg.lapack import dtpttr, dtrttp
from scipy.spatial import KDTree

from skmvn._core.grids import first_occurrences
from skmvn._core.typing import Array
from skmvn._field.model.knots import HALF_MEAN, HALF_VARIANCE, Knots, loadings
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Term
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values
from skmvn._linalg.evaluated import PullBack

#: The number of compact windows in a subset, and their share of its rows.
_WINDOWS = 4
_WINDOW_SHARE = 0.6


def subset(data: Observations, size: int, seed: int) -> Observations:
    return data if len(data) <= size else data.take(subset_rows(data, size, seed))


def subset_rows(data: Observations, size: int, seed: int) -> Array:
    """Compact windows, whose short distances show the nugget, and random rows for the long ones."""
    shuffled = np.lexsort(data.inputs.T)[np.random.default_rng(seed).permutation(len(data))]
    centres = data.inputs[shuffled[:_WINDOWS]]
    windows = KDTree(data.inputs).query(centres, int(_WINDOW_SHARE * size / _WINDOWS))[1]
    # However few rows were measured, a stand-in must have some.
    n_measured = 0 if data.is_measured.all() else size // 10
    measured = shuffled[data.is_measured[shuffled]][:n_measured]
    return _first_distinct(np.r_[windows.ravel(), measured, shuffled], size)


def _first_distinct(index: Array, count: int) -> Array:
    return index[first_occurrences(index)[:count]]


def with_few_knots(model: Model, data: Observations, count: int) -> Model:
    """The same model, with all but the `count` knots nearest to the data taken as Gaussian."""
    knots = model.knots
    if knots is None or len(knots.sites) <= count:
        return model
    nearest = KDTree(knots.sites).query(data.sites, 4)[1]
    near = np.sort(_first_distinct(nearest.T.ravel(), count))
    others = np.delete(knots.sites, near, axis=0)
    return replace(model, knots=_FewKnots(knots.sites[near], knots.kind, knots.centered, others))


@dataclass(frozen=True)
class _FewKnots(Knots):
    """The knots at `gaussian_sites` add only their mean and covariance. For the dense solver."""

    gaussian_sites: Array

    def residuals(self, values: Values, data: Observations) -> Term | None:
        if self.centered or not values["skew"]:
            return None
        far = loadings(values, data.sites, self.gaussian_sites)
        drop = np.full(len(self.gaussian_sites), -HALF_MEAN)
        return Term(far.value @ drop, lambda by: far.pull_back(np.outer(by, drop)))

    def add_covariance(
        self, values: Values, sites: Array, groups: Array, entries: Array
    ) -> PullBack | None:
        if not values["skew"]:
            return None
        far = loadings(values, sites[groups[0]], self.gaussian_sites)
        entries += dtrttp(dsyrk(HALF_VARIANCE, far.value.T, trans=True))[0]

        def pull_back(by: Array) -> Values:
            triangle = dtpttr(groups.shape[1], by[0])[0]
            triangle.flat[:: len(triangle) + 1] *= 2
            return far.pull_back(dsymm(HALF_VARIANCE, triangle, far.value.T, side=1).T)

        return pull_back
