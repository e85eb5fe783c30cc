"""A cross-validated table of probabilistic regressors."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.utils.parallel import Parallel, delayed

from skmvn._core.checks import check_between, check_n_jobs
from skmvn._core.parallel import chunks, joblib_return_as
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array, RandomState
from skmvn._law.protocol import Process
from skmvn._law.readers import bic, has_law
from skmvn._law.wrappers import layers_of, unwrap
from skmvn._tables.native import is_table, take_rows, with_row_numbers
from skmvn._tables.reader import read_table
from skmvn._tables.reporting import one_warning_a_topic
from skmvn.metrics._forecasts import read_forecast
from skmvn.model_selection._folds import read_folds
from skmvn.model_selection._params import held_out_params, params_for_model, params_for_rows

#: The table's scores. The columns of a fold's scores are in this order.
_SCORE_NAMES = ("rmse", "crps", "log_score", "coverage")


def _models_by_name(models: Any) -> dict[Any, Any]:
    """Read a dict of estimators, one estimator, or a list of estimators or (name, estimator)."""
    if isinstance(models, Mapping):
        by_name = dict(models)
    else:
        entries = models if isinstance(models, list | tuple) else [models]
        pairs = [
            entry if isinstance(entry, tuple) else (type(unwrap(entry)).__name__, entry)
            for entry in entries
        ]
        names = [name for name, _ in pairs]
        by_name = {}
        for position, (name, model) in enumerate(pairs, start=1):
            unique_name = name if names.count(name) == 1 else f"{name} {position}"
            by_name[unique_name] = model
    if not by_name or not all(hasattr(model, "fit") for model in by_name.values()):
        raise ValueError(f"models must be a dict or a list of estimators; got {models!r}.")
    return by_name


def _table_for(model: Any, X: Any) -> Any:
    """Convert X to the form that the model takes. A pipeline's steps get the user's own table."""
    # A user's subclass may do anything with X, so only the package's own fields get a Table.
    if isinstance(model, Process) and type(model).__module__.startswith("skmvn."):
        return with_row_numbers(X)
    if is_table(X) and layers_of(model).is_bare_regressor:
        return read_table(X).with_numeric_dates().export()
    return X


def _fit_clone(model: Any, X: Any, y: Array, params: dict[str, Any], rows: Array) -> Any:
    """Fit a clone of the model to copies of `rows`."""
    return clone(model).fit(take_rows(X, rows), y[rows], **params_for_rows(params, len(y), rows))


def _bic_and_time(model: Any, X: Any, y: Array, params: dict[str, Any]) -> Array:
    """Fit to all the rows, and return the BIC and the seconds that the fit took."""
    start = time.perf_counter()
    every_row = np.arange(len(y))
    fitted = _fit_clone(model, X, y, params, every_row)
    seconds = time.perf_counter() - start
    return np.array([bic(fitted), seconds])


def _score_fold(
    model: Any, X: Any, y: Array, params: dict[str, Any], split: Any, interval: float
) -> Array:
    """Fit to a split's training rows, and score its test rows; shape (n_test, 4).

    The columns are the squared error, the CRPS, the log score, and whether the central interval
    covers the value. The last three are NaN for a model that predicts no distribution.
    """
    train, test = split
    fitted = _fit_clone(model, X, y, params, train)
    X_test = take_rows(X, test)
    y_test = y[test]
    if not (has_law(fitted) or is_classifier(fitted)):
        squared_errors = (y_test - np.ravel(fitted.predict(X_test))) ** 2
        return np.column_stack([squared_errors, np.full((len(test), 3), np.nan)])
    forecast = read_forecast(fitted, X_test, y_test, **held_out_params(params, len(y), test))
    squared_errors = (forecast.y - forecast.mean()) ** 2
    scores = forecast.crps(), forecast.log_score(), forecast.is_covered(interval)
    return np.column_stack([squared_errors, *scores])


def _summarise(fold_scores: list[Array], bic_and_time: Array) -> dict[str, float]:
    """Return one model's row of the table.

    A standard error is the larger of that over the sites and that over the folds' means, since
    the first is too small where the sites are correlated.
    """
    scores = np.concatenate(fold_scores)
    means = scores.mean(axis=0)
    errors = scores.std(axis=0) / math.sqrt(max(len(scores) - 1, 1))
    if len(fold_scores) > 1:
        std_of_folds = np.std([fold.mean(axis=0) for fold in fold_scores], axis=0, ddof=1)
        errors = np.maximum(errors, std_of_folds / math.sqrt(len(fold_scores)))
    # From the mean squared error to its root, whose standard error is by the delta method.
    means[0] = math.sqrt(means[0])
    if means[0] != 0:
        errors[0] /= 2 * means[0]
    row = {}
    for name, mean, error in zip(_SCORE_NAMES, means, errors, strict=True):
        row[name] = mean
        row[f"{name}_se"] = error
    row["bic"], row["fit_time"] = bic_and_time
    return row


def _run_fits(tasks: list[Any], n_jobs: int | None, verbose: bool) -> list[Array]:
    """Run joblib's tasks under a progress bar, and return their results in order."""
    results = []
    with Progress(verbose, "compare_models", "fits") as progress:
        progress.expect(len(tasks))
        for result in Parallel(n_jobs, return_as=joblib_return_as())(tasks):
            results.append(result)
            is_fold = result.ndim == 2
            progress.advance(status=f"log score {result[:, 2].mean():.3f}" if is_fold else None)
    return results


@one_warning_a_topic()
def compare_models(
    models: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    groups: Any = None,
    params: dict[str, Any] | None = None,
    interval: float = 0.9,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Compare probabilistic regressors on the same held-out sites.

    Parameters
    ----------
    models : dict or list of estimators
        What :func:`~skmvn.metrics.log_score` accepts, unfitted. A dict gives the rows' names. A
        regressor with no predictive distribution, such as a forest, gets its ``rmse`` and its
        time, and NaN for the rest. It is not given ``noise``, ``censored``, ``trials`` or
        ``exposure``.
    X : array-like of shape (n_sites, n_features)
        The sites.
    y : array-like of shape (n_sites,)
        The observed values.
    cv : int, splitter or iterable of splits, default=5
        A number means that many shuffled folds, stratified if the first model is a classifier.
    groups : array-like of shape (n_sites,), optional
        For a splitter such as ``GroupKFold``.
    params : dict, optional
        Arguments for every model's ``fit``, or its last step's. Those with an entry for each site
        are split with the sites. The held-out sites are scored with their own ``noise``,
        ``censored``, ``trials`` and ``exposure``, though ``rmse`` takes a limit for the value.
    interval : float, default=0.9
        The probability of the central interval whose coverage is reported.
    random_state : int, Generator or RandomState, default=0
        Shuffles the folds when `cv` is a number.
    n_jobs : int, optional
        The number of fits at once, through joblib.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    DataFrame
        One row a model. ``rmse`` and ``crps`` (lower is better), ``log_score`` (greater is better)
        and ``coverage`` are held out. Each has a column ``*_se``: its standard error over the sites
        or over the folds, whichever is larger. ``bic`` and ``fit_time``, in seconds, belong to one
        fit to all the data. A label counts as 0 or 1. For labels and counts, a value on the edge of
        the interval is covered in part, so that a calibrated model's coverage is `interval`.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.model_selection import compare_models
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> models = {f"nu={nu}": GaussianField(nu=nu, random_state=0) for nu in (0.5, 1.5)}
    >>> compare_models(models, X, y, cv=3).index.tolist()
    ['nu=0.5', 'nu=1.5']
    """
    by_name = _models_by_name(models)
    check_between("interval", interval, 0, 1)
    check_n_jobs(n_jobs)
    params = params or {}
    values, splits = read_folds(
        next(iter(by_name.values())), X, y, cv, groups, random_state, params
    )

    # Each model has a task for each split, and then one for all the rows.
    tasks = []
    for model in by_name.values():
        arguments = (model, _table_for(model, X), values, params_for_model(model, params))
        tasks += [delayed(_score_fold)(*arguments, split, interval) for split in splits]
        tasks.append(delayed(_bic_and_time)(*arguments))
    results = _run_fits(tasks, n_jobs, verbose)

    rows = []
    for model_tasks in chunks(len(results), len(splits) + 1):
        *fold_scores, bic_and_time = results[model_tasks]
        rows.append(_summarise(fold_scores, bic_and_time))
    table = pd.DataFrame(rows, index=pd.Index(list(by_name), name="model"))
    table.attrs["interval"] = interval
    return table
