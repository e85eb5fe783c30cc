"""From any estimator, however it is wrapped, to its law."""

import math
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from skmvn._core.runtime import warn
from skmvn._core.tables import as_table, without_columns
from skmvn._law.protocol import Law, Process
from skmvn._law.regressors import AnyRegressor, KernelRegressor, target_scale


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator inside any pipelines, searches and frozen wrappers, and X as it sees it."""
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            # A slice of the pipeline would count as unfitted if it ended in a stateless step.
            for _, step in estimator.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X


def check_joint_law(estimator: Any, is_fitted: bool) -> None:
    """Require an estimator whose law has a joint part."""
    final = unwrap(estimator)[0]
    if not isinstance(final, Process | GaussianProcessRegressor):
        raise ValueError(
            "estimator must be a GaussianProcessRegressor, one of skmvn's fields, or a Pipeline "
            f"or FrozenEstimator around one; got {estimator!r}."
        )
    if is_fitted and not hasattr(final, "X_train_"):
        raise ValueError(f"estimator={final!r} is not fitted; fit it before freezing it.")


def read_law(estimator: Any, X: Any, *, include_noise: bool = True, noise: Any = None) -> Law:
    """The law at the sites X: of new observations with the known `noise`, or of the field."""
    final, X = unwrap(estimator, X)
    if not isinstance(final, Process):
        is_kernel = isinstance(final, GaussianProcessRegressor)
        final = KernelRegressor(final) if is_kernel else AnyRegressor(final)
    if not include_noise:
        return final._law(X, None)
    return final._law(X, _typical_noise(final) if noise is None else noise)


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
    final = unwrap(estimator)[0]
    if isinstance(final, GaussianProcessRegressor):
        size = len(final.X_train_)
        count = len(final.kernel_.theta) + bool(final.normalize_y)
        log_likelihood = final.log_marginal_likelihood_value_ - size * math.log(target_scale(final))
        return count * math.log(size) - 2 * log_likelihood
    return final.bic() if hasattr(final, "bic") else math.nan
