"""A cross-validated table of probabilistic regressors."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from skmvn._core.checks import check_between, check_n_jobs
from skmvn._core.parallel import chunks, streaming
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array, RandomState
from skmvn._law.protocol import Process
from skmvn._law.readers import bic, has_law, read_law
from skmvn._law.wrappers import layers_of, unwrap
from skmvn._tables.arguments import read_censored
from skmvn._tables.native import is_table, take_rows, with_row_numbers
from skmvn._tables.reader import read_table
from skmvn._tables.reporting import one_warning_a_topic
from skmvn._tables.table import RowIndex
from skmvn.metrics._rules import ranked_probability_scores
from skmvn.model_selection._folds import has_entry_for_each_row, read_folds


def _named(models: Any) -> dict[Any, Any]:
    if isinstance(models, Mapping):
        named = dict(models)
    else:
        listed = list(models) if isinstance(models, list | tuple) else [models]
        pairs = [m if isinstance(m, tuple) else (type(unwrap(m)).__name__, m) for m in listed]
        names = [name for name, _ in pairs]
        named = {n if names.count(n) == 1 else f"{n} {k + 1}": m for k, (n, m) in enumerate(pairs)}
    if not named or not all(hasattr(model, "fit") for model in named.values()):
        raise ValueError(f"models must be a dict or a list of estimators; got {models!r}.")
    return named


def _metadata(params: dict[str, Any], size: int, rows: Array) -> dict[str, Any]:
    """What has an entry for each row is split with the rows."""
    return {
        name: take_rows(value, rows) if has_entry_for_each_row(value, size) else value
        for name, value in params.items()
    }


def _table_for(model: Any, X: Any) -> Any:
    """X as that model takes it. A pipeline's steps get the user's own."""
    # A user's subclass may do anything with X, so only the package's own fields get it read.
    if isinstance(model, Process) and type(model).__module__.startswith("skmvn."):
        return with_row_numbers(X)
    if is_table(X) and layers_of(model).is_bare_regressor:
        return read_table(X).counted().export()
    return X


def _fit(model: Any, X: Any, y: Array, params: dict[str, Any], rows: Array) -> Any:
    """A clone, fitted to copies of those rows."""
    return clone(model).fit(take_rows(X, rows), y[rows], **_metadata(params, len(y), rows))


def _fit_whole(model: Any, X: Any, y: Array, params: dict[str, Any]) -> Array:
    """The BIC and the time of a fit to all the rows."""
    start = time.perf_counter()
    every_row = np.arange(len(y))
    fitted = _fit(model, X, y, params, every_row)
    seconds = time.perf_counter() - start
    return np.array([bic(fitted), seconds])


def _score_fold(
    model: Any, X: Any, y: Array, params: dict[str, Any], split: Any, interval: float
) -> Array:
    """The held-out sites' scores."""
    train, test = split
    fitted = _fit(model, X, y, params, train)
    sites, held_out = take_rows(X, test), y[test]
    if not has_law(fitted):
        squares = (held_out - np.ravel(fitted.predict(sites))) ** 2
        return np.column_stack([squares, np.full((len(test), 3), np.nan)])
    own = {name.rpartition("__")[2]: v for name, v in _metadata(params, len(y), test).items()}
    law = read_law(fitted, sites, noise=own.get("noise"))
    sides = read_censored(own.get("censored"), RowIndex(len(test)))
    low, high = law.quantiles(np.array([1 - interval, 1 + interval]) / 2).T
    return np.column_stack(
        [
            (held_out - law.moments()[0]) ** 2,
            ranked_probability_scores(law, held_out, sides),
            law.log_score(held_out, sides),
            ((low <= held_out) | (sides > 0)) & ((held_out <= high) | (sides < 0)),
        ]
    )


def _accepted(model: Any, params: dict[str, Any]) -> dict[str, Any]:
    """The arguments under the names by which this model's ``fit`` takes them."""
    if not has_law(model):
        # These describe the distribution of y, and such a model predicts none.
        params = {name: v for name, v in params.items() if name not in ("noise", "censored")}
    if get_config()["enable_metadata_routing"]:
        return params
    if not isinstance(model, Pipeline):
        # A search and a TransformedTargetRegressor pass their arguments on as they are.
        inner = model.regressor if isinstance(model, TransformedTargetRegressor) else None
        inner = model.estimator if hasattr(model, "refit") else inner
        return params if inner is None else _accepted(inner, params)
    last = model.steps[-1][0]
    own = _accepted(model[-1], {name: v for name, v in params.items() if "__" not in name})
    return {n: v for n, v in params.items() if "__" in n} | {
        f"{last}__{n}": v for n, v in own.items()
    }


def _summarise(folds: list[Array], whole: Array) -> dict[str, float]:
    scores = np.concatenate(folds)
    means, errors = scores.mean(axis=0), scores.std(axis=0) / math.sqrt(max(len(scores) - 1, 1))
    if len(folds) > 1:
        between = np.std([fold.mean(axis=0) for fold in folds], axis=0, ddof=1)
        errors = np.maximum(errors, between / math.sqrt(len(folds)))
    means[0] = math.sqrt(means[0])
    errors[0] /= 2 * means[0] or 1.0
    row = {}
    for name, mean, error in zip(
        ("rmse", "crps", "log_score", "coverage"), means, errors, strict=True
    ):
        row[name], row[f"{name}_se"] = mean, error
    return {**row, "bic": whole[0], "fit_time": whole[1]}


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
        time, and NaN for the rest. It is not given ``noise`` or ``censored``.
    X : array-like of shape (n_sites, n_features)
        The sites.
    y : array-like of shape (n_sites,)
        The observed values.
    cv : int, splitter or iterable of splits, default=5
        A number means that many shuffled folds.
    groups : array-like of shape (n_sites,), optional
        For a splitter such as ``GroupKFold``.
    params : dict, optional
        Arguments for every model's ``fit``, or its last step's. Those with an entry for each site
        are split with the sites. The held-out sites are scored with their own ``noise`` and
        ``censored``, though ``rmse`` takes a limit for the value.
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
        fit to all the data.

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
    named = _named(models)
    check_between("interval", interval, 0, 1)
    check_n_jobs(n_jobs)
    values, splits = read_folds(X, y, cv, groups, random_state, params or {})
    tasks = []
    for model in named.values():
        arguments = model, _table_for(model, X), values, _accepted(model, params or {})
        tasks += [delayed(_score_fold)(*arguments, split, interval) for split in splits]
        tasks.append(delayed(_fit_whole)(*arguments))
    results: list[Array] = []
    with Progress(verbose, "compare_models", "fits") as progress:
        progress.expect(len(tasks))
        for result in Parallel(n_jobs, return_as=streaming())(tasks):
            results.append(result)
            progress.advance(
                status=f"log score {result[:, 2].mean():.3f}" if result.ndim == 2 else None
            )
    by_model = [results[part] for part in chunks(len(results), len(splits) + 1)]
    rows = [_summarise(own[:-1], own[-1]) for own in by_model]
    table = pd.DataFrame(rows, index=pd.Index(list(named), name="model"))
    table.attrs["interval"] = interval
    return table
