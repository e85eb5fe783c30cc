"""The public methods with which a field predicts and simulates."""

import math
from typing import Any

import numpy as np

from skmvn._core.checks import as_floats, check_count, check_memory
from skmvn._core.runtime import child_seed, draw_seed, single_threaded_blas
from skmvn._core.typing import Array, RandomState
from skmvn._field.base import FittedField
from skmvn._field.inputs import read_X_y
from skmvn._field.simulation import simulate


class Field(FittedField):
    """The base of both fields."""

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
            Whether those describe a new observation, nugget included, or the noise-free field.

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
        sites, fitted, posterior = self._sites(X), self._fitted(), self._posterior()
        frame, noise = fitted.frame, fitted.params.nugget if include_noise else 0.0
        with single_threaded_blas():
            if return_std:
                mean, variance = posterior.moments(sites)
                return frame.level + frame.unit * mean, abs(frame.unit) * np.sqrt(variance + noise)
            if not return_cov:
                return frame.level + frame.unit * posterior.mean(sites)
            work = f"return_cov=True at {len(sites):,} sites"
            check_memory(24.0 * len(sites) ** 2, fitted.algebra.max_memory, work, "Use return_std")
            base, loadings, error = posterior.joint(sites)
            spread = posterior.spread(loadings)
            cov = error.toarray() + spread @ spread.T
            np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0) + noise)
            return frame.level + frame.unit * (
                base + loadings @ posterior.knot_means
            ), frame.unit**2 * cov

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
        return super().score(X, y, sample_weight)

    def predict_quantiles(self, X: Any, quantiles: Any, include_noise: bool = True) -> Array:
        """Predict quantiles, from the skewed law where there is one.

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
        sites, fitted = self._sites(X), self._fitted()
        levels, frame = np.atleast_1d(as_floats("quantiles", quantiles)), fitted.frame
        if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(
                f"quantiles must be a list of levels strictly between 0 and 1; got {quantiles!r}."
            )
        noise = fitted.params.nugget if include_noise else 0.0
        with single_threaded_blas():
            values = self._posterior().quantiles(sites, levels, noise, math.copysign(1, frame.unit))
        return frame.level + abs(frame.unit) * values

    def log_predictive_density(self, X: Any, y: Any) -> Array:
        """Compute the log density of new observations, each taken alone.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The values observed there.

        Returns
        -------
        ndarray of shape (n_sites,)
            The log densities.
        """
        frame = self._fitted().frame
        X, y = read_X_y(self, X, y, reset=False)
        with single_threaded_blas():
            values = self._posterior().log_density(
                self._sites(X, validated=True), (y - frame.level) / frame.unit
            )
        return values - math.log(abs(frame.unit))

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
            Draw given the training data. False makes the fitted model a stochastic generator.
        include_noise : bool, default=True
            Whether to add the nugget's noise.

        Returns
        -------
        ndarray of shape (n_sites, n_samples)
            One field a column.
        """
        check_count("n_samples", n_samples)
        sites, fitted, seed = self._sites(X), self._fitted(), draw_seed(random_state)
        size = len(sites) + len(fitted.data.knots) + conditional * len(fitted.data.y)
        work = f"n_samples={n_samples:,} at {len(sites):,} sites"
        check_memory(
            size * (32.0 * n_samples + 1500),
            fitted.algebra.max_memory,
            work,
            "Draw fewer at a time",
        )
        with single_threaded_blas():
            values = simulate(self._posterior(), sites, n_samples, seed, conditional)
        if include_noise:
            noise = np.random.default_rng(child_seed(seed, 1)).standard_normal(values.shape)
            values += math.sqrt(fitted.params.nugget) * noise
        return fitted.frame.level + fitted.frame.unit * values
