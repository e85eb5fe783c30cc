"""Read the predictive distribution, or the BIC, of any estimator, however it is wrapped."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor

from skmvn._core.checks import check_choice
from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._law.protocol import Law, Process
from skmvn._law.regressors import AnyRegressor, KernelRegressor, takes_return_std, target_scale
from skmvn._law.targets import TargetTransform
from skmvn._law.wrappers import layers_of, unwrap


def check_joint_law(estimator: Any, is_fitted: bool) -> None:
    """Raise unless the estimator has a joint distribution and, if `is_fitted`, has been fitted."""
    final = unwrap(estimator)
    if not isinstance(final, Process | GaussianProcessRegressor):
        raise ValueError(
            "estimator must be a GaussianProcessRegressor or one of skmvn's fields, alone or in a "
            f"Pipeline, search, TransformedTargetRegressor or FrozenEstimator; got {estimator!r}."
        )
    if is_fitted and not hasattr(final, "X_train_"):
        raise NotFittedError(f"estimator={final!r} is not fitted; fit it first.")


def _as_process(final: Any) -> Process:
    if isinstance(final, Process):
        return final
    if isinstance(final, GaussianProcessRegressor):
        return KernelRegressor(final)
    return AnyRegressor(final)


def has_law(estimator: Any) -> bool:
    """Whether the estimator predicts a distribution, and not just a value."""
    final = unwrap(estimator)
    return isinstance(final, Process) or takes_return_std(final)


def _transforms(transformers: list[Any], targets: Array) -> Iterator[tuple[TargetTransform, Array]]:
    """Yield each transform of y, from the innermost out, with the targets in its input's units."""
    for transformer in transformers:
        transform = TargetTransform(transformer, targets)
        targets = transform.inverse(transform.sign * targets)
        yield transform, targets


def read_law(estimator: Any, X: Any, *, include_noise: bool = True, noise: Any = None) -> Law:
    """The predictive distribution at the sites X, in the units of y.

    With `include_noise` it is that of new observations, whose known noise variance is `noise` (by
    default, the mean over the training rows). Otherwise it is that of the noise-free field.
    """
    check_choice("include_noise", include_noise, (True, False))
    layers = layers_of(estimator)
    process = _as_process(layers.final)
    if include_noise and noise is None:
        noise = _typical_noise(process)
    law = process._law(layers.transform(X), noise if include_noise else None)
    if layers.target_steps:
        # A transform is explored around typical values: the training targets, or else the means.
        targets = process._measured_targets()
        if len(targets) == 0:
            targets = law.moments()[0]
        for transform, _ in _transforms(layers.target_steps, targets):
            law = transform.law(law)
    return law


def predicted_law(estimator: Any, X: Any) -> Law:
    """The distribution that the estimator's own ``predict`` describes."""
    return read_law(estimator, X, noise=_as_process(unwrap(estimator))._shared_noise())


def _typical_noise(process: Process) -> float:
    """The mean of the training rows' known noise variances, with a warning if they differ."""
    known = process._known_noise()
    if np.ptp(known):
        warn(
            "The estimator was fitted with a noise variance for each row, but the new rows have "
            f"none, so they are given its mean, {known.mean():.3g}. Pass their own as noise=; in "
            "cross-validation, enable scikit-learn's metadata routing."
        )
    return float(known.mean())


def bic(estimator: Any) -> float:
    """The Bayesian information criterion, in the units of y; NaN where there is no likelihood."""
    final, _, transformers = layers_of(estimator)
    if isinstance(final, GaussianProcessRegressor):
        value = _kernel_regressor_bic(final)
    elif not hasattr(final, "bic") or (transformers and not isinstance(final, Process)):
        return math.nan
    else:
        value = final.bic()
    if transformers:
        # Each transform adds its log Jacobian to the log likelihood.
        for transform, y in _transforms(transformers, _as_process(final)._measured_targets()):
            value -= 2 * transform.log_slope(y).sum()
    return value


def _kernel_regressor_bic(regressor: GaussianProcessRegressor) -> float:
    n_rows = len(regressor.X_train_)
    n_parameters = len(regressor.kernel_.theta)
    if regressor.normalize_y:
        n_parameters += 1  # The mean of y.
    log_jacobian = -n_rows * math.log(target_scale(regressor))
    log_likelihood = regressor.log_marginal_likelihood_value_ + log_jacobian
    return n_parameters * math.log(n_rows) - 2 * log_likelihood
