"""Another regressor's prediction as one more covariate."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor

from skmvn._core.typing import Array
from skmvn._field.fit.sample import Sample
from skmvn._field.model.box_cox import BoxCox
from skmvn._law.families import FAMILIES
from skmvn._tables.column import column_of
from skmvn._tables.table import Table, matching_rows

#: The covariate's name, in ``coef_``.
NAME = "mean_estimator"
_FOLDS = 5


def check_regressor(estimator: Any) -> None:
    is_estimator = hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type)
    if estimator is not None and not (is_estimator and is_regressor(estimator)):
        raise ValueError(
            f"mean_estimator must be an instance of a scikit-learn regressor; got {estimator!r}. "
            "Try HistGradientBoostingRegressor()."
        )


def _exported(table: Table) -> Any:
    """X as most regressors can take it: dates as numbers, and text as categories."""
    table = table.with_numeric_dates()
    if not table.has_header:
        return table.export()
    columns = tuple(replace(column, is_text=False) for column in table.columns)
    return replace(table, columns=columns, source=None).export()


def _folds(sample: Sample, seed: int) -> Array:
    """Each row's fold. Rows of one place, or of one random effect, stay together."""
    key = sample.table.select(sample.effects[:1] or sample.coordinates)
    groups = np.unique(matching_rows(key, key), return_inverse=True)[1]
    if groups.max() == 0:
        raise ValueError(
            "mean_estimator needs folds of whole places or labels, but all the rows of X have the "
            f"same {key.header}. Drop mean_estimator."
        )
    return np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % _FOLDS


def _seeded(estimator: Any, seed: int) -> Any:
    """A clone, in which each random_state that is None follows the field's."""
    unset = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return clone(estimator).set_params(**dict.fromkeys(unset, seed % 2**31))


def fit_mean_estimator(estimator: Any, sample: Sample, seed: int) -> tuple[Any, Array]:
    """The regressor fitted to all the rows, and its out-of-fold prediction of each."""
    X = _exported(sample.table)
    rows_of = X.iloc if hasattr(X, "iloc") else X
    y = sample.y
    if sample.family:
        # Counts are learnt on the link's scale, on which the covariate acts.
        family = FAMILIES.get(sample.family, FAMILIES["binomial"])
        y = family.link(family.own_rate(y, sample.sizes))
    folds = _folds(sample, seed)
    predictions = np.empty(len(folds))
    for fold in np.unique(folds):
        is_held = folds == fold
        own = _seeded(estimator, seed).fit(rows_of[~is_held], y[~is_held])
        predictions[is_held] = np.ravel(own.predict(rows_of[is_held]))
    return _seeded(estimator, seed).fit(X, y), predictions


def predict_mean(fitted_estimator: Any, table: Table) -> Array:
    return np.ravel(fitted_estimator.predict(_exported(table)))


def with_prediction(table: Table, predictions: Array, y: Array, warp: str | None) -> Table:
    """The table with one more column. Under a warp it is warped too, within the training `y`."""
    if warp is not None:
        curve = BoxCox.of(y, warp)
        predictions = curve.forward(np.clip(predictions, y.min(), y.max()), curve.power)
    return replace(table, columns=(*table.columns, column_of(NAME, predictions)), source=None)


def with_covariate(sample: Sample, predictions: Array, warp: str | None) -> Sample:
    """The sample with the out-of-fold `predictions` as its last covariate."""
    table = with_prediction(sample.table, predictions, sample.y, warp)
    return sample._replace(table=table, covariates=(*sample.covariates, table.shape[1] - 1))
