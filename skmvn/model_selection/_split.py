"""Folds that are compact in space."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skmvn._core.checks import check_choice, check_count
from skmvn._core.geography import METRICS, embed, read_latitude_first
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._tables.arguments import read_covariates
from skmvn._tables.geometry import metric_of
from skmvn._tables.reader import read_table
from skmvn._tables.schema import Schema
from skmvn._tables.suspicions import warn_of_row_numbers


def _compact_blocks(points: Array, rows: Array, n_blocks: int) -> list[Array]:
    """Split `rows` into blocks of about equal size, by recursive cuts across the longest side."""
    if n_blocks == 1:
        return [rows]
    longest_axis = np.argmax(np.ptp(points[rows], axis=0))
    rows = rows[np.argsort(points[rows, longest_axis], kind="stable")]
    n_lower_blocks = n_blocks // 2
    cut = len(rows) * n_lower_blocks // n_blocks
    lower = _compact_blocks(points, rows[:cut], n_lower_blocks)
    upper = _compact_blocks(points, rows[cut:], n_blocks - n_lower_blocks)
    return lower + upper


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

    def _points(self, X: Any) -> Array:
        """Return coordinates whose Euclidean distances are those of the metric."""
        covariate_list = np.ravel(np.array(self.covariates, dtype=object)).tolist()
        table = read_table(X, kept=covariate_list)
        if table.points:
            # A geometry gives the coordinates, so the other columns need not be named.
            coordinates = table.select(table.points)
        else:
            coordinates = table.without(read_covariates(self.covariates, table))
        sites = coordinates.numbers()
        metric = metric_of(coordinates, self.metric)
        Schema().warn_of_values(coordinates)
        warn_of_row_numbers(coordinates)
        latitude_first = metric == "geographic" and read_latitude_first(coordinates.names)
        return embed(sites, metric, latitude_first)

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
        points = self._points(X)
        n_blocks = self.get_n_splits() * self.blocks_per_fold
        if len(points) < n_blocks:
            raise ValueError(
                f"X has {len(points)} rows, but n_splits={self.n_splits} needs a table of at "
                f"least {n_blocks} rows. Use fewer folds or blocks."
            )
        fold_of_block = np.arange(n_blocks) % self.n_splits
        if self.random_state is not None:
            np.random.default_rng(draw_seed(self.random_state)).shuffle(fold_of_block)
        blocks = _compact_blocks(points, np.arange(len(points)), n_blocks)
        fold_of_row = np.empty(len(points), dtype=int)
        for block_fold, block in zip(fold_of_block, blocks, strict=True):
            fold_of_row[block] = block_fold
        for fold in range(self.n_splits):
            yield np.flatnonzero(fold_of_row != fold), np.flatnonzero(fold_of_row == fold)
