"""Read a posterior from a fitted estimator, through its public attributes."""

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from skmvn._core.checks import as_floats
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._events.margins import Margins, rounding_of
from skmvn._field.posterior import normal_chance
from skmvn._field.prediction import Field
from skmvn._linalg.kernels import kernel_source
from skmvn._linalg.sources import NoisyCovariance, UpdatedCovariance, row_squares


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator inside any pipelines, searches and frozen wrappers, and X as it sees it."""
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = estimator[:-1].transform(X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X


def check_process(estimator: Any) -> None:
    """Require an estimator whose posterior can be read."""
    if not isinstance(unwrap(estimator)[0], Field | GaussianProcessRegressor):
        raise ValueError(
            "estimator must be a GaussianProcessRegressor, a GaussianField, a SkewNormalField, "
            f"or a Pipeline or FrozenEstimator around one; got {estimator!r}."
        )


def read_process(estimator: Any, X: Any) -> "FieldProcess | RegressorProcess":
    """The posterior of a fitted estimator at the sites X."""
    final, X = unwrap(estimator, X)
    if not hasattr(final, "X_train_"):
        raise ValueError(f"estimator={final!r} is not fitted; fit it before freezing it.")
    return FieldProcess(final, X) if isinstance(final, Field) else RegressorProcess(final, X)


class FieldProcess:
    """One of the library's fields."""

    def __init__(self, field: Field, X: Any) -> None:
        self._sites, self._posterior, self._frame = (
            field._sites(X),
            field._posterior(),
            field._fitted().frame,
        )
        self._orientation = math.copysign(1, self._frame.unit)

    def coverage(self, threshold: float, sign: float) -> Array:
        """Each site's chance of lying on one side of the threshold."""
        level = self._frame.to_working("location", threshold)
        return self._posterior.chance(self._sites, level, sign * self._orientation)

    def margins(
        self, threshold: float, index: Any = slice(None), with_noise: bool = False
    ) -> Margins:
        """The field less the threshold, at some of the sites."""
        posterior, params = self._posterior, self._posterior.params
        base, loadings, cov = posterior.joint(self._sites[index])
        if with_noise:
            cov = NoisyCovariance(cov, np.full(len(base), params.nugget))
        rounding = rounding_of(
            np.full(len(base), params.scale**2), len(base) + len(posterior.data.y)
        )
        knots = posterior.knot_draws() if posterior.fit else None
        base -= self._frame.to_working("location", threshold)
        return Margins(base, cov, rounding, loadings, knots, posterior.knot_means).signed(
            self._orientation
        )


def target_scale(regressor: GaussianProcessRegressor) -> float:
    """What ``normalize_y`` divided y by. It is private, but shows in a predicted deviation."""
    if not regressor.normalize_y:
        return 1.0
    sites = np.asarray(regressor.X_train_, dtype=float)
    probes = sites[0] + np.outer([0.037, 0.61, 7.3, 113.0], np.ptp(sites, axis=0) + 1)
    variance = regressor.kernel_.diag(probes) - row_squares(_explained(regressor, probes))
    best = int(np.argmax(variance))
    if not variance[best] > 1e-12 * regressor.kernel_.diag(probes)[best]:
        return 1.0
    deviation = regressor.predict(with_names(regressor, probes[[best]]), return_std=True)[1]
    return float(deviation.item() / math.sqrt(variance[best]))


def shared_noise(regressor: GaussianProcessRegressor) -> float:
    """The noise variance that ``alpha`` gives every row, before ``normalize_y`` is undone."""
    return float(np.ravel(regressor.alpha)[0]) if np.size(regressor.alpha) == 1 else 0.0


def with_names(estimator: Any, X: Array) -> Any:
    """X with the column names that the estimator was fitted with, if any."""
    if not hasattr(estimator, "feature_names_in_"):
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=estimator.feature_names_in_)


def _explained(regressor: GaussianProcessRegressor, X: Array) -> Array:
    cross = regressor.kernel_(X, regressor.X_train_)
    return solve_triangular(regressor.L_, cross.T, lower=True, check_finite=False).T


class RegressorProcess:
    """scikit-learn's regressor, in the units of its kernel."""

    def __init__(self, regressor: GaussianProcessRegressor, X: Any) -> None:
        if np.size(regressor.y_train_) != len(regressor.X_train_):
            raise ValueError("estimator was fitted to several targets; fit it to one.")
        self._regressor, self._X, self._scale = (
            regressor,
            as_floats("X", X),
            target_scale(regressor),
        )
        self._parts = chunks(len(self._X), max(2**20 // len(regressor.X_train_), 64))
        rows = X.iloc if hasattr(X, "iloc") else self._X
        self._mean = np.concatenate(
            [np.ravel(regressor.predict(rows[part])) for part in self._parts]
        )

    def coverage(self, threshold: float, sign: float) -> Array:
        """Each site's chance of lying on one side of the threshold."""
        variance = kernel_source(self._regressor.kernel_, self._X, with_noise=False).diagonal()
        for part in self._parts:
            variance[part] -= row_squares(_explained(self._regressor, self._X[part]))
        return normal_chance(sign * (self._mean - threshold) / self._scale, variance)

    def margins(
        self, threshold: float, index: Any = slice(None), with_noise: bool = False
    ) -> Margins:
        """The process less the threshold, at some of the sites."""
        X = self._X[index]
        prior = kernel_source(self._regressor.kernel_, X, with_noise)
        rounding = rounding_of(prior.diagonal(), len(X) + len(self._regressor.X_train_))
        if with_noise:
            prior = NoisyCovariance(prior, np.full(len(X), shared_noise(self._regressor)))
        cov = UpdatedCovariance(prior, np.ascontiguousarray(_explained(self._regressor, X)))
        return Margins(
            (self._mean[index] - threshold) / self._scale, cov, rounding, np.empty((len(X), 0))
        )
