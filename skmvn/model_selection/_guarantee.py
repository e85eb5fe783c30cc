"""Whether an excursion set's guarantee holds on held-out measurements."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from skmvn._core.checks import check_n_jobs
from skmvn._core.typing import Array
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._law.wrappers import layers_of
from skmvn._tables.arguments import read_censored
from skmvn._tables.native import take_rows, with_row_numbers
from skmvn._tables.reporting import one_warning_a_topic
from skmvn._tables.table import RowIndex
from skmvn.model_selection._folds import read_folds
from skmvn.model_selection._params import held_out_params, params_for_model, params_for_rows


def _with_steps_inside(estimator: Any) -> ConservativeExcursionSet:
    """Return the excursion set, with a pipeline's earlier steps moved into its estimator.

    The set then takes its domain with the same columns as X.
    """
    if isinstance(estimator, ConservativeExcursionSet):
        return estimator
    if not isinstance(estimator, Pipeline):
        raise ValueError(
            "estimator must be a ConservativeExcursionSet, or a Pipeline that ends in one; got "
            f"{estimator!r}. Wrap it, as in ConservativeExcursionSet(estimator, threshold=...)."
        )
    excursion_set = clone(_with_steps_inside(estimator[-1]))
    last_name, _ = estimator.steps[-1]
    regressor = excursion_set._unfitted(excursion_set.random_state)
    steps = [*estimator.steps[:-1], (last_name, regressor)]
    return excursion_set.set_params(estimator=Pipeline(steps))


def _check_split(
    model: ConservativeExcursionSet, X: Any, y: Array, params: dict[str, Any], split: Any
) -> tuple[Any, Any, bool]:
    """Find the set among the test rows. Return its size, its number wrong, and whether it held."""
    train, test = split
    own = held_out_params(params, len(y), test)
    censored = read_censored(own.pop("censored", None), RowIndex(len(test)))
    excursion_set = clone(model).set_params(domain=take_rows(X, test))
    signs, values = excursion_set._measured_set(
        take_rows(X, train), y[train], params_for_rows(params, len(y), train), y[test], own
    )
    # A limit with the set's side beyond it does not show that the value was wrong.
    is_wrong = (signs * (values - excursion_set.threshold) < 0) & (censored != signs)
    return np.count_nonzero(signs), np.count_nonzero(is_wrong), not is_wrong.any()


@one_warning_a_topic()
def guarantee_check(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: Any,
    groups: Any = None,
    params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """See how often an excursion set holds on your own data.

    For each split, the set is fitted on the training rows, with the test rows as its domain and the
    noise included. It holds if none of its sites was measured on the wrong side. For labels and
    counts, a measurement is the 0 or 1, or the count over its trials or exposure. Such sets are
    smaller than those of the probability or the rate, which no row shows.

    Parameters
    ----------
    estimator : ConservativeExcursionSet
        The set, unfitted, or a Pipeline that ends in one. Its `domain` and `include_noise` are
        replaced.
    X : array-like of shape (n_sites, n_features)
        The sites.
    y : array-like of shape (n_sites,)
        The observed values.
    cv : int, splitter or iterable of splits
        A number means that many folds, shuffled with a fixed seed. It takes dozens of splits to
        see a rate of 5%, as from ``ShuffleSplit(40, test_size=0.3)``.
    groups : array-like of shape (n_sites,), optional
        For a splitter such as ``GroupKFold``.
    params : dict, optional
        Arguments for the field's ``fit``, such as ``trials``, as in :func:`compare_models`.
    n_jobs : int, optional
        The number of fits at once, through joblib.

    Returns
    -------
    DataFrame
        One row a split: the set's ``size``, ``n_wrong`` of its sites, and whether it ``held``. The
        mean of ``held`` should reach the confidence. Look at the sizes too: an empty set always
        holds. Splits share their rows, so their failures come together.

    Examples
    --------
    >>> from skmvn import ConservativeExcursionSet
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.model_selection import guarantee_check
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> model = ConservativeExcursionSet(threshold=1.5, random_state=0)
    >>> guarantee_check(model, X, y, cv=3).columns.tolist()
    ['size', 'n_wrong', 'held']
    """
    model = _with_steps_inside(estimator)
    check_n_jobs(n_jobs)
    inner = model._unfitted(0)
    values, splits = read_folds(inner, X, y, cv, groups, random_state=0, params=params or {})
    params = params_for_model(inner, params or {})
    if layers_of(inner).checks_columns:
        X = with_row_numbers(X)
    rows = Parallel(n_jobs)(delayed(_check_split)(model, X, values, params, s) for s in splits)
    return pd.DataFrame(rows, columns=["size", "n_wrong", "held"]).rename_axis("split")
