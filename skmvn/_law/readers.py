"""Read the predictive distribution, or the BIC, of any estimator, however it is wrapped."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor

from skmvn._core.checks import check_choice
from skmvn._core.parallel import chunks
from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._law.counts import CountLaw, CountProcess
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import EventLaw, Law, Process
from skmvn._law.regressors import (
    AnyRegressor,
    KernelRegressor,
    takes_return_cov,
    takes_return_std,
    target_scale,
)
from skmvn._law.targets import TargetTransform
from skmvn._law.wrappers import layers_of, unwrap
from skmvn._tables.arguments import read_y
from skmvn._tables.counts import read_labels
from skmvn._tables.schema import Schema, read_like_training, with_training_names
from skmvn._tables.table import RowIndex, stacked


def check_joint_law(estimator: Any, is_fitted: bool) -> None:
    """Raise unless the estimator has a joint distribution and, if `is_fitted`, has been fitted."""
    final = unwrap(estimator)
    if not (isinstance(final, Process) or takes_return_cov(final)):
        raise ValueError(
            "estimator must be a GaussianProcessRegressor or one of skmvn's fields, or another "
            "whose predict takes return_cov; alone or in a Pipeline, search, "
            f"TransformedTargetRegressor or FrozenEstimator. Got {estimator!r}."
        )
    # Any other estimator's own predict must tell.
    is_known = isinstance(final, Process | GaussianProcessRegressor)
    if is_fitted and is_known and not hasattr(final, "X_train_"):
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
    return isinstance(final, Process) or takes_return_std(final) or takes_return_cov(final)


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


def read_planning_law(estimator: Any, domain: Any, candidates: Any) -> tuple[JointExcess, Array]:
    """The noise-free field at the domain and then the candidates, and the noise at the latter.

    Both are on the model's own Gaussian scale, which no warp or transform of y changes.
    """
    layers = layers_of(estimator)
    process = _as_process(layers.final)
    schema = Schema.of(layers.final)
    tables = [
        schema.conform(read_like_training(layers.final, layers.transform(X), name))
        for name, X in (("domain", domain), ("candidates", candidates))
    ]
    if tables[0].shape[1] != tables[1].shape[1] or (
        all(t.names for t in tables) and tables[0].names != tables[1].names
    ):
        raise ValueError(
            f"domain has the columns {tables[0].header}, and candidates {tables[1].header}. Give "
            "both those of X, in its order."
        )
    both = with_training_names(layers.final, stacked(tables))
    excess = process._law(both, None).joint(0.0, 1.0)
    # The noise is what the variance gains by it. The threshold has no effect on a covariance.
    sites = both.take(slice(len(tables[0]), None))
    noisy = process._law(sites, float(process._known_noise().mean()))
    variances = [noisy.joint(0.0, 1.0, part).cov.diagonal() for part in chunks(len(sites), 1024)]
    noise = np.concatenate(variances) - excess.cov.diagonal()[len(tables[0]) :]
    return excess, np.maximum(noise, 0.0) + process._sampling_noise(sites)


def has_counts(estimator: Any) -> bool:
    """Whether the estimator is a field of labels or of counts, however it is wrapped."""
    return isinstance(unwrap(estimator), CountProcess)


def refuse_unused(estimator: Any, **arguments: Any) -> None:
    """Raise if any of these arguments, which concern another kind of y, is given."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"{name} is given, but {type(unwrap(estimator)).__name__} has no use for it. noise "
                "and censored go with a continuous y, and trials and exposure with CountField."
            )


def read_count_law(
    estimator: Any, X: Any, y: Any, trials: Any, exposure: Any
) -> tuple[CountLaw, Array]:
    """For an estimator that `has_counts`: the distribution of new ones at X, and y as counts."""
    layers = layers_of(estimator)
    if layers.target_steps:
        raise ValueError("estimator transforms y, which is then no count. Drop that transform.")
    return layers.final._count_law(layers.transform(X), y, trials, exposure)


def read_measurements(
    estimator: Any, X: Any, y: Any, noise: Any = None, trials: Any = None, exposure: Any = None
) -> tuple[EventLaw, Array]:
    """The distribution of new measurements at X, and y, both as a threshold is compared with them.

    A label is then 0 or 1, and a count is divided by its trials or its exposure.
    """
    if has_counts(estimator):
        refuse_unused(estimator, noise=noise)
        counted, counts = read_count_law(estimator, X, y, trials, exposure)
        return counted, counted.per_size(counts)
    refuse_unused(estimator, trials=trials, exposure=exposure)
    law = read_law(estimator, X, noise=noise)
    return law, read_y(y, RowIndex.of(X, law.size))


def read_targets(estimator: Any, y: Any, rows: RowIndex, *, is_training: bool = False) -> Array:
    """y as a vector for the estimator's ``fit``: labels for a classifier, and else numbers."""
    read = read_labels if isinstance(unwrap(estimator), ClassifierMixin) else read_y
    return read(y, rows, is_training=is_training)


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
