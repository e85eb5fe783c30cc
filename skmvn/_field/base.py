"""What the two field estimators share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skmvn._core.checks import check_choice, check_count, check_max_memory, check_n_jobs
from skmvn._core.runtime import single_threaded_blas, warn
from skmvn._core.storage import VersionedPickle
from skmvn._core.typing import Array, RandomState
from skmvn._field.fitted import APPROXIMATIONS, Fitted
from skmvn._field.fitting import fit_field, reported_knots, reported_params
from skmvn._field.frame import METRICS
from skmvn._field.inputs import read_noise, read_X, read_X_y
from skmvn._field.model import marginal_skewness
from skmvn._field.posterior import FINAL_TOLERANCE, Posterior
from skmvn._field.space import read_params
from skmvn.engines._base import Engine, resolve_engine

_ENGINE_ERROR = 0.02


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


def _sampling_engine(engine: Any) -> Engine | None:
    """None stands for the field's own expectation propagation, which has gradients."""
    return None if isinstance(engine, str) and engine in ("auto", "ep") else resolve_engine(engine)


class FittedField(VersionedPickle, RegressorMixin, BaseEstimator):
    """Fitting, and what can be said of a fit."""

    _names: tuple[str, ...]
    nu: float | str
    metric: str
    optimizer: str | None
    max_evals: int | None
    approximation: str
    n_neighbors: int
    max_memory: float
    random_state: RandomState
    n_jobs: int | None
    verbose: bool

    def _check_settings(self) -> None:
        is_number = (
            isinstance(self.nu, Real) and not isinstance(self.nu, bool) and float(self.nu) > 0
        )
        if not (is_number or (isinstance(self.nu, str) and self.nu == "auto")):
            raise ValueError(f"nu must be 'auto' or a positive number; got {self.nu!r}.")
        check_choice("metric", self.metric, METRICS)
        check_choice("optimizer", self.optimizer, ("crs", "local", None))
        check_choice("approximation", self.approximation, APPROXIMATIONS)
        check_choice("centered", getattr(self, "centered", True), (True, False))
        check_count("max_evals", self.max_evals, optional=True)
        check_count("n_neighbors", self.n_neighbors)
        check_max_memory(self.max_memory)
        check_n_jobs(self.n_jobs)

    def fit(self, X: Any, y: Any, noise: Any = None) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The coordinates of the sites.
        y : array-like of shape (n_sites,)
            The observed values.
        noise : float or array-like of shape (n_sites,), optional
            A known noise variance for each observation, on top of the nugget.

        Returns
        -------
        self
            The fitted estimator.

        Warns
        -----
        ConvergenceWarning
            If a parameter ends on a bound, or the search runs out of evaluations.
        """
        self._check_settings()
        engine = _sampling_engine(getattr(self, "engine", "auto"))
        X, y = read_X_y(self, X, y, reset=True)
        with _algebra():
            outcome = fit_field(self, X, y, read_noise(noise, len(y)), engine)
            fitted, frame = outcome.fitted, outcome.fitted.frame
            posterior = fitted.posterior(self.n_jobs)
            skewness = marginal_skewness(fitted.data, fitted.nu, fitted.params)
        self._model, self._cache = fitted.to_plain(), {"posterior": posterior}
        self._estimated = outcome.estimated
        self.params_ = reported_params(self, fitted)
        self.nu_, self.n_evals_ = fitted.nu, outcome.n_evals
        self.knots_ = reported_knots(fitted, X)
        self.approximation_ = fitted.algebra.approximation
        self.skewness_ = math.copysign(1, frame.unit) * skewness + 0.0
        self.X_train_, self.y_train_ = X.copy(), y.copy()
        self.log_likelihood_ = self._in_user_units(posterior.log_likelihood)
        if engine is not None:
            self.log_likelihood_ = self.log_likelihood()
        elif posterior.fit and not posterior.fit.converged:
            _warn_unconverged("Expectation propagation did not converge")
        return self

    def _fitted(self) -> Fitted:
        check_is_fitted(self, "params_")
        return Fitted.from_plain(self._model)

    def _posterior(self) -> Posterior:
        fitted = self._fitted()
        if "posterior" not in self._cache:
            with _algebra():
                self._cache["posterior"] = fitted.posterior(self.n_jobs)
        return self._cache["posterior"]

    def _sites(self, X: Any, *, validated: bool = False) -> Array:
        """The working coordinates of new sites."""
        fitted = self._fitted()
        sites = fitted.frame.sites(X if validated else read_X(self, X))
        if fitted.knot_kind == "sites" and KDTree(fitted.data.knots).query(sites)[0].max() > 1e-9:
            warn(
                "With knots='sites' a new site has no knot of its own, so predictions there are "
                "biased and too confident. Use knots='auto' to predict away from the data."
            )
        return sites

    def _in_user_units(self, log_likelihood: float) -> float:
        fitted = self._fitted()
        return float(log_likelihood - len(fitted.data.y) * math.log(abs(fitted.frame.unit)))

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
        values = fitted.params._replace(**read_params(params, self._names, fitted.frame))
        chosen = _sampling_engine(getattr(self, "engine", "auto") if engine is None else engine)
        with _algebra():
            likelihood = fitted.algebra.likelihood(fitted.data, fitted.nu, self.n_jobs)
            if chosen is None:
                value = likelihood.evaluate(values, FINAL_TOLERANCE)[0]
                if likelihood.fit and not likelihood.fit.converged:
                    _warn_unconverged("Expectation propagation did not converge")
                return self._in_user_units(value)
            settings = {"seed": fitted.seed, "n_jobs": self.n_jobs, "verbose": self.verbose}
            value, result = likelihood.by_engine(values, chosen, rtol=_ENGINE_ERROR, **settings)
        if result is not None and not result.converged:
            _warn_unconverged(
                f"engine={result.engine!r} stopped at an error of {result.rel_error:.2g}"
            )
        return self._in_user_units(value)

    def aic(self) -> float:
        """Compute Akaike's information criterion; lower is better.

        Returns
        -------
        float
            ``2 k - 2 log_likelihood_``, where k counts the parameters that are not fixed, and the
            smoothness if it was chosen.
        """
        self._fitted()
        return 2 * len(self._estimated) - 2 * self.log_likelihood_

    def bic(self) -> float:
        """Compute the Bayesian information criterion; lower is better.

        Returns
        -------
        float
            ``k log(n_sites) - 2 log_likelihood_``, with k as in :meth:`aic`.
        """
        size = len(self._fitted().data.y)
        return len(self._estimated) * math.log(size) - 2 * self.log_likelihood_

    def summary(self) -> str:
        """Describe the fit.

        Returns
        -------
        str
            A table to print: the parameters, the skewness and the criteria.
        """
        fitted = self._fitted()
        knots = f", {len(self.knots_):,} knots" if len(self.knots_) else ""
        lines = [
            f"{type(self).__name__}: {len(fitted.data.y):,} sites{knots}, {self.approximation_}"
        ]
        for name, value in {"nu": self.nu_, **self.params_}.items():
            unit = " km" if fitted.frame.metric == "geographic" and "length" in name else ""
            lines.append(
                f"  {name:<18}{value:>12.5g}{unit}{'' if name in self._estimated else ' (fixed)'}"
            )
        lines.append(f"  {'skewness':<18}{self.skewness_:>12.3f}")
        for name, value in {
            "log likelihood": self.log_likelihood_,
            "AIC": self.aic(),
            "BIC": self.bic(),
        }.items():
            lines.append(f"  {name:<18}{value:>12.2f}")
        return "\n".join(lines)


def _warn_unconverged(cause: str) -> None:
    warn(
        f"{cause}, so the log likelihood is rough. Try another engine, or fewer knots.",
        ConvergenceWarning,
    )
