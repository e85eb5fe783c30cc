"""Read and check the data of a cross-validation once, and split its rows into folds."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import check_consistent_length

from skmvn._core.checks import check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._tables.arguments import flattened, read_y
from skmvn._tables.native import count_rows, is_table
from skmvn._tables.reader import read_table, read_vector
from skmvn._tables.schema import Schema
from skmvn._tables.suspicions import warn_of_shuffled_index
from skmvn._tables.table import RowIndex


class Folds(NamedTuple):
    """y as numbers, and a pair of training and test rows for each split."""

    y: Array
    splits: list[tuple[Array, Array]]


def has_entry_for_each_row(value: Any, size: int) -> bool:
    return not isinstance(value, str | dict) and count_rows(value) == size


def read_folds(
    X: Any, y: Any, cv: Any, groups: Any, random_state: RandomState, params: dict[str, Any]
) -> Folds:
    """Read y, warn of suspect input, and list the splits.

    The warnings are given here because a fold would misnumber the rows, or not see the problem.
    A number as `cv` means that many shuffled folds, since rows often come sorted by place.
    """
    rows = RowIndex.of(X, count_rows(X))
    values = read_y(flattened(y), rows)
    if is_table(X):
        Schema().warn_of_values(read_table(X))
    for name, value in {**params, "groups": groups}.items():
        if hasattr(value, "iloc") and value.ndim == 1:
            warn_of_shuffled_index(read_vector(value, name), rows)
    check_consistent_length(values, groups)
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        cv = KFold(cv, shuffle=True, random_state=draw_seed(random_state) % 2**32)
    splitter = check_cv(cv)
    # scikit-learn's own splitters need only the number of rows, and cannot count every table's.
    if type(splitter).__module__.startswith("sklearn."):
        X = np.empty((rows.size, 0))
    return Folds(values, list(splitter.split(X, values, groups)))
