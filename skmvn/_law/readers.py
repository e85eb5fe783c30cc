"""From any estimator, however it is wrapped, to its law."""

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
    """Require an estimator whose law has a joint part."""
    final = unwrap(estimator)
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


def has_law(estimator: Any) -> bool:
    """Whether the estimator predicts a distribution, and not just a value."""
    final = unwrap(estimator)
    return isinstance(final, Process) or takes_return_std(final)


def _transforms(transformers: list[Any], targets: Array) -> Iterator[tuple[TargetTransform, Array]]:
    """Each transform from the innermost out, with the targets before it."""
    for transformer in transformers:
        transform = TargetTransform(transformer, targets)
        targets = transform.inverse(transform.sign * targets)
        yield transform, targets


def read_law(estimator: Any, X: Any, *, include_noise: bool = True, noise: Any = None) -> Law:
    """The law at the sites X: of new observations with the known `noise`, or of the field."""
    check_choice("include_noise", include_noise, (True, False))
    layers = layers_of(estimator)
    process, transformers = _process(layers.final), layers.target_steps
    if include_noise and noise is None:
        noise = _typical_noise(process)
    law = process._law(layers.seen(X), noise if include_noise else None)
    if transformers:
        targets = process._measured_targets()
        for transform, _ in _transforms(
            transformers, targets if len(targets) else law.moments()[0]
        ):
            law = transform.law(law)
    return law


def predicted_law(estimator: Any, X: Any) -> Law:
    """The law that the estimator's own ``predict`` describes."""
    return read_law(estimator, X, noise=_process(unwrap(estimator))._shared_noise())


def _typical_noise(process: Process) -> float:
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
