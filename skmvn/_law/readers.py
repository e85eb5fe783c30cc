"""From any estimator, however it is wrapped, to its law."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from skmvn._core.checks import check_choice
from skmvn._core.runtime import warn
from skmvn._core.tables import as_table, without_columns
from skmvn._core.typing import Array
from skmvn._law.protocol import Law, Process
from skmvn._law.regressors import AnyRegressor, KernelRegressor, target_scale
from skmvn._law.targets import TargetTransform


def _layers(estimator: Any, X: Any) -> tuple[Any, Any, list[Any]]:
    """The final estimator, X as it sees it, and the transformers of y from the innermost out."""
    transformers: list[Any] = []
    while True:
        if isinstance(estimator, Pipeline):
            # A slice of the pipeline would count as unfitted if it ended in a stateless step.
            for _, step in estimator.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            estimator = estimator[-1]
        elif isinstance(estimator, TransformedTargetRegressor):
            if hasattr(estimator, "regressor_"):
                transformers.insert(0, estimator.transformer_)
            estimator = getattr(estimator, "regressor_", estimator.regressor)
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
            if not estimator.refit:
                raise ValueError("estimator is a search with refit=False, and so has no model.")
            estimator = getattr(estimator, "best_estimator_", estimator.estimator)
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X, transformers


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator inside any pipelines, searches and other wrappers, and X as it sees it."""
    return _layers(estimator, X)[:2]


def check_joint_law(estimator: Any, is_fitted: bool) -> None:
    """Require an estimator whose law has a joint part."""
    final = unwrap(estimator)[0]
    if not isinstance(final, Process | GaussianProcessRegressor):
        raise ValueError(
            "estimator must be a GaussianProcessRegressor or one of skmvn's fields, alone or in a "
            f"Pipeline, search, TransformedTargetRegressor or FrozenEstimator; got {estimator!r}."
        )
    if is_fitted and not hasattr(final, "X_train_"):
        raise NotFittedError(f"estimator={final!r} is not fitted; fit it first.")


def _process(final: Any) -> Process:
    if isinstance(final, Process):
        return final
    is_kernel = isinstance(final, GaussianProcessRegressor)
    return KernelRegressor(final) if is_kernel else AnyRegressor(final)


def _transforms(transformers: list[Any], targets: Array) -> Iterator[tuple[TargetTransform, Array]]:
    """Each transform from the innermost out, with the targets before it."""
    for transformer in transformers:
        transform = TargetTransform(transformer, targets)
        targets = transform.inverse(transform.sign * targets)
        yield transform, targets


def read_law(estimator: Any, X: Any, *, include_noise: bool = True, noise: Any = None) -> Law:
    """The law at the sites X: of new observations with the known `noise`, or of the field."""
    check_choice("include_noise", include_noise, (True, False))
    final, X, transformers = _layers(estimator, X)
    process = _process(final)
    if include_noise and noise is None:
        noise = _typical_noise(process)
    law = process._law(X, noise if include_noise else None)
    if transformers:
        targets = process._measured_targets()
        for transform, _ in _transforms(
            transformers, targets if len(targets) else law.moments()[0]
        ):
            law = transform.law(law)
    return law


def _typical_noise(process: Process) -> float:
    known = process._known_noise()
    if np.ptp(known):
        warn(
            "The estimator was fitted with a noise variance for each row, but the new rows have "
            f"none, so they are given its mean, {known.mean():.3g}. Pass their own as noise=; in "
            "cross-validation, enable scikit-learn's metadata routing."
        )
    return float(known.mean())


def is_geographic(estimator: Any) -> bool:
    """Whether the estimator takes longitudes and latitudes."""
    return getattr(unwrap(estimator)[0], "metric", None) == "geographic"


def has_covariates(estimator: Any) -> bool:
    """Whether some columns of X are not coordinates, so that no grid can stand in for X."""
    covariates = getattr(unwrap(estimator)[0], "covariates", None)
    return covariates is not None and np.size(covariates) > 0


def coordinates_of(estimator: Any, X: Any) -> Any:
    """X without the covariates of a fitted estimator."""
    final, seen = unwrap(estimator, X)
    skipped = final._covariate_columns() if isinstance(final, Process) else ()
    # After a pipeline's steps, only their output tells which columns are which.
    return without_columns(as_table(seen), skipped) if skipped else X


def bic(estimator: Any) -> float:
    """The Bayesian information criterion, in the units of y; NaN where there is no likelihood."""
    final, _, transformers = _layers(estimator, None)
    if isinstance(final, GaussianProcessRegressor):
        size = len(final.X_train_)
        count = len(final.kernel_.theta) + bool(final.normalize_y)
        log_likelihood = final.log_marginal_likelihood_value_ - size * math.log(target_scale(final))
        value = count * math.log(size) - 2 * log_likelihood
    elif not hasattr(final, "bic") or (transformers and not isinstance(final, Process)):
        return math.nan
    else:
        value = final.bic()
    if transformers:
        for transform, y in _transforms(transformers, _process(final)._measured_targets()):
            value -= 2 * transform.log_slope(y).sum()
    return value
