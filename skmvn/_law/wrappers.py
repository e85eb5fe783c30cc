"""Look through pipelines, searches and other wrappers, to the estimator and its sites."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skmvn._core.typing import Array
from skmvn._law.protocol import Process
from skmvn._tables.native import own_copy
from skmvn._tables.reader import read_table
from skmvn._tables.schema import Schema, read_like_training, with_training_names


class Layers(NamedTuple):
    """The innermost estimator, and the transformers that its wrappers apply."""

    final: Any
    #: The transformers of X, from the outermost in.
    steps: list[Any]
    #: The fitted transformers of y, from the innermost out.
    target_steps: list[Any]

    def transform(self, X: Any) -> Any:
        """Transform X by every step, into the final estimator's input."""
        X = own_copy(X) if self.steps else X
        for step in self.steps:
            X = step.transform(X)
        return X

    @property
    def checks_columns(self) -> bool:
        """Whether X goes unchanged to a field, which reads and checks it itself."""
        return isinstance(self.final, Process) and not self.steps

    @property
    def is_bare_regressor(self) -> bool:
        """Whether X goes unchanged to another library's estimator, which takes only numbers."""
        return not (self.steps or isinstance(self.final, Process))

    def inverse_transform(self, seen: Array) -> Array | None:
        """Invert `seen`. None if some step has no inverse that survives a round trip."""
        for step in reversed(self.steps):
            if not hasattr(step, "inverse_transform"):
                return None
            before = np.asarray(step.inverse_transform(seen.copy()))
            if before.shape != seen.shape:
                return None
            named = with_training_names(step, before).export()
            round_trip = np.asarray(step.transform(named), dtype=float)
            if not np.allclose(round_trip, seen):
                return None
            seen = before
        return seen


def layers_of(estimator: Any) -> Layers:
    """Unwrap pipelines, target transforms, frozen estimators and searches, to any depth."""
    steps: list[Any] = []
    target_steps: list[Any] = []
    while True:
        if isinstance(estimator, Pipeline):
            # A slice of the pipeline would count as unfitted if it ended in a stateless step.
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator[-1]
        elif isinstance(estimator, TransformedTargetRegressor):
            if hasattr(estimator, "regressor_"):
                target_steps.insert(0, estimator.transformer_)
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
            return Layers(estimator, steps, target_steps)


def unwrap(estimator: Any) -> Any:
    """The estimator inside any wrappers."""
    return layers_of(estimator).final


def is_geographic(estimator: Any) -> bool:
    """Whether the estimator takes longitudes and latitudes."""
    final = unwrap(estimator)
    return getattr(final, "metric_", getattr(final, "metric", None)) == "geographic"


def has_covariates(estimator: Any) -> bool:
    """Whether a fitted estimator has columns other than coordinates, which a grid cannot fill."""
    return bool(covariate_columns(estimator))


def covariate_columns(estimator: Any) -> tuple[int, ...]:
    """The positions of a fitted estimator's covariates, in the input of its last step."""
    final = unwrap(estimator)
    return final._covariate_columns() if isinstance(final, Process) else ()


def coordinates_of(estimator: Any, X: Any) -> Any:
    """X without the covariates of a fitted estimator, and in its CRS and its units of time."""
    layers = layers_of(estimator)
    covariates = covariate_columns(estimator)
    # After a pipeline's steps, only their output tells which columns are which.
    if covariates:
        X = layers.transform(X)
    elif layers.steps:
        return own_copy(X)
    table = Schema.of(layers.final).conform(read_like_training(layers.final, X))
    return table.without(covariates).as_numbers().export()


def stations_of(estimator: Any) -> Array | None:
    """The training sites, in the terms of `coordinates_of`; None if they cannot be recovered."""
    layers = layers_of(estimator)
    covariates = covariate_columns(estimator)
    if not hasattr(layers.final, "X_train_"):
        return None
    sites = read_table(layers.final.X_train_).without(covariates).numbers().copy()
    return sites if covariates else layers.inverse_transform(sites)
