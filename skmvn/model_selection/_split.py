"""Folds that are compact in space."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, KFold, check_cv
from sklearn.utils import check_consistent_length

from skmvn._core.arguments import read_covariates
from skmvn._core.checks import as_floats, check_choice, check_count
from skmvn._core.geography import METRICS, embed, read_latitude_first
from skmvn._core.runtime import draw_seed
from skmvn._core.tables import as_table, without_columns
from skmvn._core.typing import Array, RandomState


def _blocks(points: Array, rows: Array, count: int) -> list[Array]:
    """Cut across the longest side, again and again, into blocks of equal size."""
    if count == 1:
        return [rows]
    rows = rows[np.argsort(points[rows, np.argmax(np.ptp(points[rows], axis=0))], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return _blocks(points, rows[:cut], count // 2) + _blocks(points, rows[cut:], count - count // 2)


class SpatialKFold(BaseCrossValidator):
    """K-fold cross-validation that holds out whole regions.

    Random folds test interpolation between near neighbours. These test prediction across gaps.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, which have about equally many sites.
    blocks_per_fold : int, default=1
        How many compact blocks make a fold. More blocks leave smaller gaps.
    metric : {"euclidean", "geographic"}, default="euclidean"
        As in :class:`~skmvn.GaussianField`.
    covariates : list of str or int, optional
        Columns of X that are not coordinates, as there.
    random_state : int, Generator or RandomState, optional
        Deals the blocks to the folds at random. By default they are dealt in turn.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn.model_selection import SpatialKFold
    >>> X = np.array([[0.0], [5.0], [0.1], [5.1]])
    >>> [test.tolist() for train, test in SpatialKFold(2).split(X)]
    [[0, 2], [1, 3]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        blocks_per_fold: int = 1,
        metric: str = "euclidean",
        covariates: Any = None,
        random_state: RandomState = None,
    ) -> None:
        self.n_splits = n_splits
        self.blocks_per_fold = blocks_per_fold
        self.metric = metric
        self.covariates = covariates
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups
            Ignored.

        Returns
        -------
        int
            `n_splits`.
        """
        check_count("n_splits", self.n_splits, 2)
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Generate the folds.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The coordinates.
        y, groups
            Ignored.

        Yields
        ------
        train, test : ndarray
            Row numbers.
        """
        check_count("blocks_per_fold", self.blocks_per_fold)
        check_choice("metric", self.metric, METRICS)
        if self.covariates is not None:
            X = without_columns(as_table(X), read_covariates(self.covariates, as_table(X)))
        sites, count = as_floats("X", X), self.get_n_splits() * self.blocks_per_fold
        if sites.ndim != 2 or len(sites) < count:
            raise ValueError(
                f"X has shape {sites.shape}, but n_splits={self.n_splits} needs a table of "
                f"at least {count} rows. Use fewer folds or blocks."
            )
        names = getattr(X, "columns", None)
        points = embed(
            sites, self.metric, self.metric == "geographic" and read_latitude_first(names)
        )
        folds, fold_of = np.arange(count) % self.n_splits, np.empty(len(sites), dtype=int)
        if self.random_state is not None:
            np.random.default_rng(draw_seed(self.random_state)).shuffle(folds)
        for owner, block in zip(folds, _blocks(points, np.arange(len(sites)), count), strict=True):
            fold_of[block] = owner
        for fold in range(self.n_splits):
            yield np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)


def read_splits(cv: Any, X: Any, y: Array, groups: Any, random_state: RandomState) -> list[Any]:
    """A number means that many shuffled folds, since rows often come sorted by place."""
    check_consistent_length(X, y, groups)
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        cv = KFold(cv, shuffle=True, random_state=draw_seed(random_state) % 2**32)
    return list(check_cv(cv).split(X, y, groups))
