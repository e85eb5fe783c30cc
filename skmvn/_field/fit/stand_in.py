"""A small stand-in for a large data set."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg.blas import dsymm, dsyrk
from scipy.linalg.lapack import dtpttr, dtrttp
from scipy.spatial import KDTree

from skmvn._core.grids import first_occurrences
from skmvn._core.typing import Array
from skmvn._field.model.knots import HALF_MEAN, HALF_VARIANCE, Knots
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Term
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values
from skmvn._linalg.evaluated import PullBack

#: The number of compact windows in a subset, and their share of its rows.
_WINDOWS = 4
_WINDOW_SHARE = 0.6


def subset(
    data: Observations, size: int, seed: int, window_share: float = _WINDOW_SHARE
) -> Observations:
    return data if len(data) <= size else data.take(subset_rows(data, size, seed, window_share))


def subset_rows(
    data: Observations, size: int, seed: int, window_share: float = _WINDOW_SHARE
) -> Array:
    """Compact windows, whose short distances show the nugget, and random rows for the long ones."""
    shuffled = np.lexsort(data.inputs.T)[np.random.default_rng(seed).permutation(len(data))]
    centres = data.inputs[shuffled[:_WINDOWS]]
    windows = KDTree(data.inputs).query(centres, int(window_share * size / _WINDOWS))[1]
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
    nearest = KDTree(knots.points).query(knots.set_apart(data.sites, data.places), 4)[1]
    near = np.sort(_first_distinct(nearest.T.ravel(), count))
    own = knots.take(near)
    others = knots.take(np.setdiff1d(np.arange(len(knots.sites)), near))
    few = _FewKnots(*(getattr(own, field.name) for field in fields(own)), gaussian=others)
    return replace(model, knots=few)


@dataclass(frozen=True, kw_only=True)
class _FewKnots(Knots):
    """The `gaussian` knots add only their mean and covariance. For the dense solver."""

    gaussian: Knots

    def residuals(self, values: Values, data: Observations) -> Term | None:
        if self.centered or not values["skew"]:
            return None
        far = self.gaussian.loadings(values, data.places)
        drop = np.full(len(self.gaussian.sites), -HALF_MEAN)
        return Term(far.value @ drop, lambda by: far.pull_back(np.outer(by, drop)))

    def add_covariance(
        self, values: Values, data: Observations, groups: Array, entries: Array
    ) -> PullBack | None:
        if not values["skew"]:
            return None
        far = self.gaussian.loadings(values, data.places.take(groups[0]))
        entries += dtrttp(dsyrk(HALF_VARIANCE, far.value.T, trans=True))[0]

        def pull_back(by: Array) -> Values:
            triangle = dtpttr(groups.shape[1], by[0])[0]
            triangle.flat[:: len(triangle) + 1] *= 2
            return far.pull_back(dsymm(HALF_VARIANCE, triangle, far.value.T, side=1).T)

        return pull_back
