"""Adapters that give other libraries' regressors a `Law`, using only their public attributes."""

import copy
from inspect import signature
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import WhiteKernel

from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_memory
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess, rounding_of
from skmvn._law.given import GivenLaw
from skmvn._law.protocol import Law, Process
from skmvn._law.student import StudentLaw
from skmvn._linalg.kernels import kernel_source
from skmvn._linalg.sources import NoisyCovariance, UpdatedCovariance, row_squares
from skmvn._tables.arguments import read_noise
from skmvn._tables.native import count_rows, own_copy, take_rows
from skmvn._tables.reader import read_table
from skmvn._tables.schema import Schema, with_training_names
from skmvn._tables.table import RowIndex, Table


def takes_return_std(regressor: Any) -> bool:
    return "return_std" in signature(getattr(regressor, "predict", lambda: None)).parameters


def takes_return_cov(regressor: Any) -> bool:
    return "return_cov" in signature(getattr(regressor, "predict", lambda: None)).parameters


class AnyRegressor(Process):
    """The adapter for a regressor whose ``predict`` takes ``return_std`` or ``return_cov``."""

    def __init__(self, regressor: Any) -> None:
        if not (takes_return_std(regressor) or takes_return_cov(regressor)):
            raise ValueError(
                f"estimator={regressor!r} has no predictive distribution. Use a field, or a "
                "regressor whose predict takes return_std."
            )
        self._regressor = regressor

    def _law(self, X: Any, noise: Any) -> Law:
        X = own_copy(X.with_numeric_dates() if isinstance(X, Table) else X)
        noise_variance = read_noise(noise, RowIndex.of(X, count_rows(X)))
        if hasattr(self._regressor, "predict_quantiles") and not noise_variance.any():
            return _DelegatingLaw(self._regressor, X, noise_variance)
        return _PredictedLaw(self._regressor, X, noise_variance)


class _PredictedLaw(StudentLaw):
    """The normal distribution that a regressor's ``predict`` describes, plus known noise."""

    def __init__(self, regressor: Any, X: Any, noise: Array) -> None:
        self._regressor = regressor
        self._X = X
        self._noise = noise
        if takes_return_std(regressor):
            mean, std = map(np.ravel, regressor.predict(X, return_std=True))
        else:
            parts = map(self._predicted, chunks(len(noise), 512))
            mean, variance = np.hstack([[mean, cov.diagonal()] for mean, cov in parts])
            std = np.sqrt(np.maximum(variance, 0.0))
        super().__init__(mean, np.hypot(std, np.sqrt(noise)))

    def _predicted(self, index: Any) -> tuple[Array, Array]:
        rows = np.arange(len(self._noise))[index]
        work = f"The covariance from predict(return_cov=True) at {len(rows):,} sites"
        check_memory(32.0 * len(rows) ** 2, DEFAULT_MAX_MEMORY, work, "Use fewer sites")
        mean, cov = self._regressor.predict(take_rows(self._X, rows), return_cov=True)
        if np.size(mean) != len(rows) or np.shape(cov) != (len(rows),) * 2:
            raise ValueError(
                f"estimator's predict gave a mean of shape {np.shape(mean)} and a covariance of "
                f"shape {np.shape(cov)} for {len(rows)} rows. Fit it to one target."
            )
        return np.ravel(mean), np.asarray(cov)

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        mean, cov = self._predicted(index)
        if self._noise.any():
            cov = cov + np.diag(self._noise[index]).astype(cov.dtype)
        limits = np.broadcast_to(threshold, self.size)[index]
        signs = np.broadcast_to(sign, self.size)[index]
        return GivenLaw(mean, cov, limits, 1.0).joint(limits, signs)


class _DelegatingLaw(_PredictedLaw):
    """Takes its quantiles and densities from a regressor that has a field's methods for them."""

    def __init__(self, regressor: Any, X: Any, noise: Array) -> None:
        super().__init__(regressor, X, noise)
        self.is_normal = False

    def at_scores(self, scores: Array) -> Array:
        return self._regressor.predict_quantiles(self._X, ndtr(scores))

    def log_density(self, y: Array) -> Array:
        return self._regressor.log_predictive_density(self._X, y)


class KernelRegressor(AnyRegressor):
    """The adapter for scikit-learn's ``GaussianProcessRegressor``."""

    def _law(self, X: Any, noise: Any) -> Law:
        regressor = self._regressor
        if not (hasattr(regressor, "X_train_") and regressor.kernel_.requires_vector_input):
            return super()._law(X, noise)
        if np.size(regressor.y_train_) != len(regressor.X_train_):
            raise ValueError("estimator was fitted to several targets; fit it to one.")
        return _KernelLaw(regressor, X, noise)

    def _measured_targets(self) -> Array:
        regressor = self._regressor
        if not hasattr(regressor, "X_train_"):
            return np.empty(0)
        # The mean that ``normalize_y`` subtracted is private. It is recovered from one prediction,
        # which is offset + scale * kriged.
        scale = target_scale(regressor)
        row = regressor.X_train_[:1]
        kriged = regressor.kernel_(row, regressor.X_train_) @ regressor.alpha_
        predicted = regressor.predict(with_training_names(regressor, row).export())
        offset = np.ravel(predicted) - scale * np.ravel(kriged)
        if not regressor.normalize_y:
            offset = np.zeros_like(offset)  # Any difference was rounding.
        return offset + scale * np.ravel(regressor.y_train_)

    def _known_noise(self) -> Array:
        return np.ravel(self._regressor.alpha) * target_scale(self._regressor) ** 2


def target_scale(regressor: GaussianProcessRegressor) -> float:
    """The scale by which ``normalize_y`` divided y.

    It is private, but equals the standard deviation that a copy predicts with a unit white kernel.
    """
    if not (regressor.normalize_y and hasattr(regressor, "X_train_")):
        return 1.0
    probe = copy.copy(regressor)
    probe.kernel_ = WhiteKernel(1.0)
    probe.X_train_ = np.zeros((len(regressor.X_train_), getattr(regressor, "n_features_in_", 1)))
    row = with_training_names(regressor, probe.X_train_[:1]).export()
    return float(np.ravel(probe.predict(row, return_std=True)[1])[0])


class _KernelLaw(StudentLaw):
    """A ``GaussianProcessRegressor``'s posterior. `joint` is in the units of the normalised y."""

    def __init__(self, regressor: GaussianProcessRegressor, X: Any, noise: Any) -> None:
        # A user's dates become counts of their own resolution, as they did for the regressor.
        table = (X if isinstance(X, Table) else Schema().conform(read_table(X))).as_numbers()
        self._regressor = regressor
        self._X = table.numbers()
        self._target_scale = target_scale(regressor)
        self._has_noise = noise is not None
        parts = chunks(len(self._X), max(2**20 // len(regressor.X_train_), 64))
        means = [np.ravel(regressor.predict(table.take(part).export())) for part in parts]
        mean = np.concatenate(means)
        self._noise = read_noise(noise, table.rows) / self._target_scale**2
        variance = kernel_source(regressor.kernel_, self._X, self._has_noise).diagonal()
        for part in parts:
            variance[part] -= row_squares(self._whitened_cross(self._X[part]))
        # Where the true variance is 0, rounding can make it negative.
        super().__init__(mean, self._target_scale * np.sqrt(np.maximum(variance, 0) + self._noise))

    def _whitened_cross(self, X: Array) -> Array:
        """V = K(X, X_train) L^-T, of shape (len(X), n_train). The posterior is K(X, X) - V V^T."""
        cross = self._regressor.kernel_(X, self._regressor.X_train_)
        return solve_triangular(self._regressor.L_, cross.T, lower=True, check_finite=False).T

    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        X = self._X[index]
        prior = kernel_source(self._regressor.kernel_, X, self._has_noise)
        rounding = rounding_of(prior.diagonal(), len(X) + len(self._regressor.X_train_))
        if self._has_noise:
            prior = NoisyCovariance(prior, self._noise[index])
        cov = UpdatedCovariance(prior, np.ascontiguousarray(self._whitened_cross(X)))
        base = (self.centre - threshold)[index] / self._target_scale
        signs = np.broadcast_to(sign, self.size)[index]
        return JointExcess(base, cov, rounding, np.empty((len(X), 0))).signed(signs)
