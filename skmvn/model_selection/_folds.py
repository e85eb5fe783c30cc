"""Read and check the data of a cross-validation once, and split its rows into folds."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils import check_consistent_length

from skmvn._core.checks import check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._law.readers import read_targets
from skmvn._tables.arguments import flattened
from skmvn._tables.native import count_rows, is_table
from skmvn._tables.reader import read_table, read_vector
from skmvn._tables.schema import Schema
from skmvn._tables.suspicions import warn_of_shuffled_index
from skmvn._tables.table import RowIndex


class Folds(NamedTuple):
    """y as a vector, and a pair of training and test rows for each split."""

    y: Array
    splits: list[tuple[Array, Array]]


def read_folds(
    estimator: Any,
    X: Any,
    y: Any,
    cv: Any,
    groups: Any,
    random_state: RandomState,
    params: dict[str, Any],
) -> Folds:
    """Read y, warn of suspect input, and list the splits.

    The warnings are given here because a fold would misnumber the rows, or not see the problem.
    A number as `cv` means that many shuffled folds, since rows often come sorted by place. For a
    classifier they are stratified.
    """
    rows = RowIndex.of(X, count_rows(X))
    values = read_targets(estimator, flattened(y), rows)
    if is_table(X):
        Schema().warn_of_values(read_table(X))
    for name, value in {**params, "groups": groups}.items():
        if hasattr(value, "iloc") and value.ndim == 1:
            warn_of_shuffled_index(read_vector(value, name), rows)
    check_consistent_length(values, groups)
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        kind = StratifiedKFold if is_classifier(estimator) else KFold
        cv = kind(cv, shuffle=True, random_state=draw_seed(random_state) % 2**32)
    splitter = check_cv(cv)
    # scikit-learn's own splitters need only the number of rows, and cannot count every table's.
    if type(splitter).__module__.startswith("sklearn."):
        X = np.empty((rows.size, 0))
    return Folds(values, list(splitter.split(X, values, groups)))
