"""The methods of every field."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import as_floats, check_choice, check_count
from skmvn._core.runtime import draw_seed, warn
from skmvn._core.storage import VersionedPickle, all_or_nothing
from skmvn._core.typing import Array, RandomState
from skmvn._field.diagnostics import warn_of_misfit
from skmvn._field.fit.fitting import fit_field
from skmvn._field.fit.sample import Sample, read_sample
from skmvn._field.fit.settings import Settings, sampling_engine
from skmvn._field.fitted import Fitted, from_format_1, from_format_2, from_plain, to_plain
from skmvn._field.kernels.binding import with_values
from skmvn._field.kernels.foreign import adapted, without_white_noise
from skmvn._field.kernels.matern import Matern
from skmvn._field.model.covariates import HANDLE_UNKNOWN
from skmvn._field.parameters import Values
from skmvn._field.predict.checks import leave_one_out, log_likelihood
from skmvn._field.predict.law import FieldLaw
from skmvn._field.predict.predictor import Predictor
from skmvn._field.report import (
    coefficients,
    member_rows,
    reported_knots,
    reported_params,
    summarise,
    user_values,
)
from skmvn._law.protocol import Process
from skmvn._tables.arguments import read_censored, read_levels, read_noise, read_values, read_y
from skmvn._tables.reader import read_vector
from skmvn._tables.schema import read_new_table
from skmvn._tables.suspicions import warn_of_shuffled_index
from skmvn._tables.table import RowIndex
from skmvn.engines._base import Engine


@contextmanager
def _algebra() -> Iterator[None]:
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


def _labels_to_store(index: Any, rows: Any) -> Array | None:
    """The labels of the rows that were kept; None if they are just 0, 1, 2 and so on."""
    labels = rows if index is None else np.asarray(index)[rows]
    return None if np.array_equal(labels, np.arange(len(labels))) else labels


class Field(VersionedPickle, Process, RegressorMixin, BaseEstimator):
    """A subclass supplies the arguments."""

    __metadata_request__fit = {"noise": True, "censored": True}
    _migrations = {1: from_format_1, 2: from_format_2}
    #: Models that were stored before there were such arguments read them from their class.
    handle_unknown = "error"
    kernel: Any = None
    #: A copy of the user's kernel as it was fitted, if there was one.
    _kernel: Any = None
    n_features_in_: int
    n_jobs: int | None
    verbose: bool

    def fit(self, X: Any, y: Any, noise: Any = None, *, censored: Any = None) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The coordinates of the sites, and any `covariates`: an array, or a table of pandas,
            polars, Arrow, xarray or GeoPandas.
        y : array-like of shape (n_sites,)
            The observed values.
        noise : float or array-like of shape (n_sites,), optional
            A known noise variance for each observation, on top of the nugget. If all are the
            same, new observations are taken to have it too.
        censored : array-like of shape (n_sites,), optional
            -1, ``"left"`` or True where the true value is at most y; 1 or ``"right"`` where it is
            at least y; 0 or False where it was measured.

        Returns
        -------
        self
            The fitted estimator.

        Warns
        -----
        ConvergenceWarning
            If a parameter ends on a bound, or the search does not converge.
        InputWarning
            If something in the table looks like a mistake, such as a code for a missing value.
        UserWarning
            If a row contradicts its neighbours, or the data want an option that is not set.
        """
        settings = Settings.of(self)
        with all_or_nothing(self), _algebra():
            sample = read_sample(self, settings, X, y, noise, censored)
            fitted, choices, self.n_evals_ = fit_field(settings, sample)
            labels = _labels_to_store(sample.table.index, fitted.rows)
            predictor = Predictor(replace(fitted, rows=labels), self.n_jobs)
            if settings.local_scale:
                predictor.choose_local_scales()
            self._keep(predictor, reported_params(fitted, choices), sample)
            warn_of_misfit(predictor.mode, self._row_labels())
        return self

    def _keep(self, predictor: Predictor, params: Values, sample: Sample) -> None:
        fitted = predictor.fitted
        self._model = to_plain(fitted)
        self._kernel = copy.deepcopy(self.kernel)
        self._cache: dict[str, Any] = {"fitted": fitted, "predictor": predictor}
        self.params_, self.nu_ = params, fitted.values["nu"]
        self.knots_ = reported_knots(fitted, fitted.model.coordinates(sample.table))
        self.approximation_ = fitted.algebra.approximation
        self.skewness_ = fitted.model.skewness(fitted.values, fitted.data)
        self.X_train_, self.y_train_ = sample.table.to_numpy(), sample.y.copy()
        self.log_likelihood_ = self.log_likelihood()

    def _fitted(self) -> Fitted:
        check_is_fitted(self, "params_")
        if "fitted" not in self._cache:
            self._cache["fitted"] = from_plain(self._model)
        return self._cache["fitted"]

    def _predictor(self) -> Predictor:
        fitted = self._fitted()
        if "predictor" not in self._cache:
            with _algebra():
                self._cache["predictor"] = Predictor(fitted, self.n_jobs)
        return self._cache["predictor"]

    def _row_labels(self) -> Array:
        fitted = self._fitted()
        return np.arange(len(fitted.data)) if fitted.rows is None else fitted.rows

    @property
    def coef_(self) -> Any:
        """The coefficients of the covariates and of the drift, as a Series."""
        import pandas as pd

        return pd.Series(coefficients(self._fitted(), self._fitted().values), dtype=float)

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

        return pd.DataFrame(member_rows(self._fitted()))

    def _known_noise(self) -> Array:
        return self._fitted().data.noise

    def _shared_noise(self) -> float:
        return self._fitted().model.noise.shared

    def _measured_targets(self) -> Array:
        data = self._fitted().data
        return data.y[data.is_measured]

    def _covariate_columns(self) -> tuple[int, ...]:
        return self._fitted().model.other_columns(self.n_features_in_)

    def _law(self, X: Any, noise: Any) -> FieldLaw:
        model = self._fitted().model
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        table = read_new_table(self, X)
        places = model.places(table, self.handle_unknown)
        sites, knots = places.sites, model.knots
        if knots and knots.kind == "sites" and KDTree(knots.sites).query(sites)[0].max() > 1e-9:
            warn(
                "With knots='sites' a new site has no knot of its own, so predictions there are "
                "biased and too confident. Use knots='auto' to predict away from the data."
            )
        known = None if noise is None else read_noise(noise, table.rows)
        return FieldLaw(self._predictor(), places, known)

    def _law_of(self, X: Any, include_noise: bool) -> FieldLaw:
        return self._law(X, self._shared_noise() if include_noise else None)

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, include_noise: bool = True
    ) -> Array | tuple[Array, Array]:
        """Predict the mean, and on request its standard deviation or covariance.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        return_std, return_cov : bool, default=False
            Also return the standard deviations, or the covariance matrix. Not both.
        include_noise : bool, default=True
            Whether those describe a new observation, with its noise, or the noise-free field.

        Returns
        -------
        mean : ndarray of shape (n_sites,)
            The predictive mean.
        std : ndarray of shape (n_sites,)
            Only with `return_std`.
        cov : ndarray of shape (n_sites, n_sites)
            Only with `return_cov`.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both True; ask for one of them.")
        law = self._law_of(X, include_noise)
        return law.moments() if return_std else law.covariance() if return_cov else law.mean()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the coefficient of determination of the predictive mean.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The values observed there.
        sample_weight : array-like of shape (n_sites,), optional
            The weight of each site.

        Returns
        -------
        float
            R squared. To judge the whole predictive law, use :mod:`skmvn.metrics`.
        """
        predicted = self.predict(X)
        rows = RowIndex.of(X, len(predicted))
        if sample_weight is not None:
            sample_weight = read_values("sample_weight", sample_weight, rows)
        return float(r2_score(read_y(y, rows), predicted, sample_weight=sample_weight))

    def predict_quantiles(self, X: Any, quantiles: Any, include_noise: bool = True) -> Array:
        """Predict quantiles.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.
        include_noise : bool, default=True
            Whether they describe a new observation or the noise-free field.

        Returns
        -------
        ndarray of shape (n_sites, n_quantiles)
            The quantiles.
        """
        levels = read_levels(quantiles)
        return self._law_of(X, include_noise).quantiles(levels)

    def log_predictive_density(
        self, X: Any, y: Any, *, noise: Any = None, censored: Any = None
    ) -> Array:
        """Compute the log density of new observations, each taken alone.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The values observed there.
        noise, censored : array-like of shape (n_sites,), optional
            Their own known noise and censoring, as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_sites,)
            The log densities. For a censored row, or one at or beyond `floor` or `ceiling`, the
            log of the probability there.
        """
        law = self._law_of(X, True) if noise is None else self._law(X, noise)
        rows = RowIndex.of(X, law.size)
        return law.log_score(read_y(y, rows), read_censored(censored, rows))

    def predict_cdf(self, X: Any, y: Any, include_noise: bool = True) -> Array:
        """Compute the chance of a value at or below y, at each site.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : float or array-like of shape (n_sites,)
            The values.
        include_noise : bool, default=True
            Whether it concerns a new observation or the noise-free field.

        Returns
        -------
        ndarray of shape (n_sites,)
            The probabilities.
        """
        law, values = self._law_of(X, include_noise), as_floats("y", y, allow_infinite=True)
        if values.shape not in ((), (law.size,), (law.size, 1)):
            raise ValueError(
                f"y has shape {values.shape}; give one number, or one for each row of X."
            )
        if values.ndim:
            warn_of_shuffled_index(read_vector(y, "y"), RowIndex.of(X, law.size))
        return law.chance(values.ravel() if values.ndim else values, -1.0)

    def leave_one_out(self) -> Any:
        """Predict each training row from the others, with the parameters as they are.

        Returns
        -------
        DataFrame
            A row a training site, under the labels of X: the ``mean`` and ``std`` of its
            prediction, the normal score ``z`` of its y, and its ``log_density``. A censored row has
            the mean score beyond its limit, and the log of the probability there.
        """
        import pandas as pd

        return pd.DataFrame(leave_one_out(self._predictor()), index=self._row_labels())

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: RandomState = None,
        conditional: bool = True,
        include_noise: bool = True,
    ) -> Array:
        """Draw whole fields.

        The Gaussian part is exact for up to 5,000 sites, the training ones included when
        `conditional`, and beyond that comes from a Vecchia factor with 60 neighbours.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        n_samples : int, default=1
            The number of fields.
        random_state : int, Generator or RandomState, optional
            The seed.
        conditional : bool, default=True
            Draw given the training data. False makes the model at ``params_`` a stochastic
            generator.
        include_noise : bool, default=True
            Whether to add the noise.

        Returns
        -------
        ndarray of shape (n_sites, n_samples)
            One field a column.
        """
        check_count("n_samples", n_samples)
        return self._law_of(X, include_noise).sample(
            n_samples, draw_seed(random_state), conditional
        )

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
        with _algebra():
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
            A table to print: the parameters, the skewness and the criteria.
        """
        fitted = self._fitted()
        criteria = {"log likelihood": self.log_likelihood_, "AIC": self.aic(), "BIC": self.bic()}
        figures = {"skewness": f"{self.skewness_:.3f}"}
        figures |= {name: f"{value:.2f}" for name, value in criteria.items()}
        return summarise(type(self).__name__, fitted, self.params_, figures)
