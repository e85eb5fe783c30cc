"""What every field has: its fitted state, its attributes, and its likelihood."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_choice
from skmvn._core.runtime import child_seed, draw_seed, warn
from skmvn._core.storage import VersionedPickle, all_or_nothing
from skmvn._core.typing import Array
from skmvn._field.diagnostics import warn_of_inflated_rates, warn_of_misfit, warn_of_wild_rows
from skmvn._field.fit.fitting import fit_field
from skmvn._field.fit.mean_estimator import (
    check_regressor,
    fit_mean_estimator,
    predict_mean,
    with_covariate,
    with_prediction,
)
from skmvn._field.fit.sample import Outcomes, Sample, read_sample
from skmvn._field.fit.settings import Settings, sampling_engine
from skmvn._field.fit.standard_errors import standard_errors
from skmvn._field.fitted import Fitted, from_format_1, from_format_2, from_plain, to_plain
from skmvn._field.kernels.binding import with_values
from skmvn._field.kernels.foreign import adapted, without_white_noise
from skmvn._field.kernels.matern import Matern
from skmvn._field.model.covariates import HANDLE_UNKNOWN
from skmvn._field.model.observations import Places
from skmvn._field.parameters import Values
from skmvn._field.predict.checks import log_likelihood
from skmvn._field.predict.law import FieldLaw
from skmvn._field.predict.predictor import Predictor
from skmvn._field.predict.slopes import has_smooth_term, slope_offsets
from skmvn._field.report import (
    coefficients,
    member_rows,
    reported_knots,
    reported_params,
    summarise,
    user_values,
)
from skmvn._law.protocol import Process
from skmvn._tables.arguments import read_noise
from skmvn._tables.schema import read_new_table, with_training_names
from skmvn._tables.table import RowIndex, Table
from skmvn.engines._base import Engine

#: The training rows over which slopes are averaged.
_SLOPE_ROWS = 200


@contextmanager
def _guarded_algebra() -> Iterator[None]:
    """Hold BLAS to one thread, and explain a singular covariance."""
    try:
        with single_threaded_blas():
            yield
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"The field cannot be evaluated at these params ({error}): sites repeat, or lie too "
            "close for so smooth a field. Use a positive nugget, a lower nu or a shorter "
            "length_scale."
        ) from error


def _are_among(sites: Array, others: Array) -> bool:
    return bool(KDTree(others).query(sites)[0].max() <= 1e-9)


def _labels_to_store(index: Any, rows: Any) -> Array | None:
    """The labels of the rows that were kept; None if they are just 0, 1, 2 and so on."""
    labels = rows if index is None else np.asarray(index)[rows]
    return None if np.array_equal(labels, np.arange(len(labels))) else labels


def _with_labels(fitted: Fitted, index: Any) -> Fitted:
    """With the labels of X's rows in the place of their positions."""
    aside = fitted.set_aside
    if aside:
        aside = replace(aside, labels=_labels_to_store(index, np.arange(len(aside.sources))))
    return replace(fitted, rows=_labels_to_store(index, fitted.rows), set_aside=aside)


class BaseField(VersionedPickle, Process, BaseEstimator):
    """Stores a `Fitted` as plain values in `_model`, and caches what is built from it."""

    _migrations = {1: from_format_1, 2: from_format_2}
    #: Models that were stored before there were such arguments read them from their class.
    handle_unknown = "error"
    kernel: Any = None
    fill_gaps: bool | str = "auto"
    time: Any = None
    random_effects: Any = None
    replicates: Any = None
    smooth_covariates: bool | str = False
    n_scales: int | str = 1
    robust: bool | str = False
    mean_estimator: Any = None
    _mean_model: Any = None
    #: The kernel that was fitted, the user's or the keywords', unless it was one Matern term.
    _kernel: Any = None
    n_features_in_: int
    n_jobs: int | None
    verbose: bool

    def _fit(self, X: Any, read_outcomes: Callable[[RowIndex], Outcomes]) -> Self:
        settings = Settings.of(self)
        check_regressor(settings.mean_estimator)
        with all_or_nothing(self), _guarded_algebra():
            sample = read_sample(self, settings, X, read_outcomes)
            seed = draw_seed(settings.random_state)
            extended = self._with_mean_estimator(settings, sample, seed)
            fitted, setup, self.n_evals_ = fit_field(settings, extended, seed)
            predictor = Predictor(_with_labels(fitted, sample.table.index), self.n_jobs)
            if settings.local_scale:
                predictor.choose_local_scales()
            self._kernel = copy.deepcopy(setup.kernel if self.kernel is None else self.kernel)
            self._keep(predictor, reported_params(fitted, setup.choices), sample)
            if settings.robust == "auto":
                warn_of_wild_rows(predictor.fitted, self._row_labels())
            warn_of_inflated_rates(predictor)
            labels = predictor.fitted.rows
            warn_of_misfit(
                predictor.mode, np.arange(len(fitted.data)) if labels is None else labels
            )
        return self

    def _with_mean_estimator(self, settings: Settings, sample: Sample, seed: int) -> Sample:
        """Fit ``mean_estimator_``, if there is one, and add its covariate to the sample."""
        self._mean_model = None
        if settings.mean_estimator is None:
            return sample
        found = fit_mean_estimator(settings.mean_estimator, sample, child_seed(seed, 3))
        self._mean_model, predictions = found
        self._mean_warp = settings.warp
        return with_covariate(sample, predictions, settings.warp)

    def _extended(self, table: Table) -> Table:
        """New rows, with the covariate of ``mean_estimator_`` if there is one."""
        if self._mean_model is None:
            return table
        predictions = predict_mean(self._mean_model, table)
        return with_prediction(table, predictions, self.y_train_, self._mean_warp)

    def _keep(self, predictor: Predictor, params: Values, sample: Sample) -> None:
        fitted = predictor.fitted
        self._model = to_plain(fitted)
        self._cache: dict[str, Any] = {"fitted": fitted, "predictor": predictor}
        self.params_ = params
        self.nu_ = fitted.values["nu"]
        self.knots_ = reported_knots(fitted, fitted.model.coordinates(sample.table))
        self.approximation_ = fitted.algebra.approximation
        self.skewness_ = fitted.model.skewness(fitted.values, fitted.data)
        self.X_train_ = sample.table.to_numpy()
        self.y_train_ = sample.y.copy()
        self.log_likelihood_ = self.log_likelihood()

    def _fitted(self) -> Fitted:
        check_is_fitted(self, "params_")
        if "fitted" not in self._cache:
            self._cache["fitted"] = from_plain(self._model)
        return self._cache["fitted"]

    def _predictor(self) -> Predictor:
        fitted = self._fitted()
        if "predictor" not in self._cache:
            with _guarded_algebra():
                self._cache["predictor"] = Predictor(fitted, self.n_jobs)
        return self._cache["predictor"]

    def _row_labels(self) -> Array:
        """Those of the rows of `leave_one_out`."""
        fitted = self._fitted()
        labels = fitted.set_aside.labels if fitted.set_aside else fitted.rows
        size = len(fitted.set_aside.sources) if fitted.set_aside else len(fitted.data)
        return np.arange(size) if labels is None else labels

    def _slope_offsets(self) -> Array | float:
        """What a smooth term and taming add to the mean's coefficients, as average slopes."""
        fitted = self._fitted()
        if not has_smooth_term(fitted.model):
            return 0.0
        if "slopes" not in self._cache:
            rows = np.random.default_rng(0).permutation(len(self.X_train_))[:_SLOPE_ROWS]
            table = self._extended(with_training_names(self, self.X_train_[rows]))
            with _guarded_algebra():
                self._cache["slopes"] = slope_offsets(self._predictor().mode, table)
        return self._cache["slopes"]

    @property
    def coef_(self) -> Any:
        """The coefficients of the covariates and of the drift, as a Series."""
        import pandas as pd

        fitted = self._fitted()
        return pd.Series(coefficients(fitted, fitted.values, self._slope_offsets()), dtype=float)

    @property
    def mean_estimator_(self) -> Any:
        """`mean_estimator`, fitted to all the rows; or None."""
        self._fitted()
        return self._mean_model

    @property
    def outlier_probability_(self) -> Array:
        """Each training row's chance of being wild."""
        aside = self._fitted().set_aside
        return aside.chances.copy() if aside else np.zeros(len(self.y_train_))

    @property
    def kernel_(self) -> Any:
        """The kernel with its fitted values, in the units of X and y."""
        fitted = self._fitted()
        values = user_values(fitted.model.table(fitted.data), fitted.values) | {"nu": self.nu_}
        if self._kernel is not None:
            kernel = without_white_noise(adapted(self._kernel))[0]
            return with_values(kernel, values | fitted.model.settled)
        columns = None
        if others := self._covariate_columns():
            names = getattr(self, "feature_names_in_", range(self.n_features_in_))
            columns = [name for k, name in enumerate(names) if k not in others]
        metric = "geographic" if self.metric_ == "geographic" else None
        return Matern(columns, metric=metric)._with_values(values | self.params_)

    @property
    def metric_(self) -> str:
        """The metric that was used."""
        return self._fitted().model.geometry.metric

    @property
    def members_(self) -> Any:
        """The draws of the parameters, as a DataFrame with a row each."""
        import pandas as pd

        return pd.DataFrame(member_rows(self._fitted(), self._slope_offsets()))

    def _known_noise(self) -> Array:
        return self._fitted().data.noise

    def _shared_noise(self) -> float:
        return self._fitted().model.noise.shared

    def _measured_targets(self) -> Array:
        data = self._fitted().data
        return data.y[data.is_measured]

    def _covariate_columns(self) -> tuple[int, ...]:
        others = self._fitted().model.other_columns(self.n_features_in_)
        return tuple(k for k in others if k < self.n_features_in_)

    def _places(self, X: Any) -> Places:
        model = self._fitted().model
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        return model.places(self._extended(read_new_table(self, X)), self.handle_unknown)

    def _law(self, X: Any, noise: Any) -> FieldLaw:
        places = self._places(X)
        knots = self._fitted().model.knots
        if knots and knots.kind == "sites" and not _are_among(places.sites, knots.sites):
            warn(
                "With knots='sites' a new site has no knot of its own, so predictions there are "
                "biased and too confident. Use knots='auto' to predict away from the data."
            )
        known = None if noise is None else read_noise(noise, RowIndex.of(X, len(places)))
        return self._predictor().law(places, known)

    def _law_of(self, X: Any, include_noise: bool) -> FieldLaw:
        return self._law(X, self._shared_noise() if include_noise else None)

    def log_likelihood(self, params: Any = None, engine: str | Engine | None = None) -> float:
        """Compute the log likelihood of the training data.

        Parameters
        ----------
        params : dict, optional
            Values to use in place of those in ``params_``.
        engine : str or Engine, optional
            The engine for the orthant term; by default the estimator's own. A sampling engine
            runs to an error of about 0.02.

        Returns
        -------
        float
            The log likelihood.
        """
        fitted = self._fitted()
        table = fitted.model.table(fitted.data)
        given = fitted.model.completed(table.to_working(table.read(params).given))
        chosen = sampling_engine(getattr(self, "engine", "auto") if engine is None else engine)
        with _guarded_algebra():
            return log_likelihood(self._predictor(), given, chosen, self.n_jobs, self.verbose)

    def aic(self) -> float:
        """Compute Akaike's information criterion; lower is better.

        Returns
        -------
        float
            ``2 k - 2 log_likelihood_``, where k counts the parameters that were estimated, the
            smoothness included.
        """
        return 2 * len(self._fitted().estimated) - 2 * self.log_likelihood_

    def bic(self) -> float:
        """Compute the Bayesian information criterion; lower is better.

        Returns
        -------
        float
            ``k log(n_sites) - 2 log_likelihood_``, with k as in :meth:`aic`.
        """
        fitted = self._fitted()
        return len(fitted.estimated) * math.log(len(fitted.data)) - 2 * self.log_likelihood_

    def summary(self) -> str:
        """Describe the fit.

        Returns
        -------
        str
            A table to print: the parameters, with standard errors or the members' intervals; the
            skewness; and the criteria.
        """
        fitted = self._fitted()
        criteria = {"log likelihood": self.log_likelihood_, "AIC": self.aic(), "BIC": self.bic()}
        figures = {"skewness": f"{self.skewness_:.3f}"}
        figures |= {name: f"{value:.2f}" for name, value in criteria.items()}
        errors: dict[str, float] = {}
        if fitted.is_maximum and fitted.members is None:
            with _guarded_algebra():
                errors = standard_errors(fitted, self._predictor().likelihood.fresh())
        if has_smooth_term(fitted.model):
            # Those of the linear coefficients are not the average slopes'.
            errors = {name: error for name, error in errors.items() if "coef[" not in name}
        return summarise(
            type(self).__name__, fitted, self.params_, figures, self._slope_offsets(), errors
        )
