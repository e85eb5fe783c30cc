"""The methods of the fields whose y is continuous."""

from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from skmvn._core.checks import as_floats, check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._field.base import BaseField
from skmvn._field.predict.checks import leave_one_out
from skmvn._tables.arguments import read_censored, read_levels, read_values, read_y
from skmvn._tables.reader import read_vector
from skmvn._tables.suspicions import warn_of_shuffled_index
from skmvn._tables.table import RowIndex


class Field(RegressorMixin, BaseField):
    """A subclass supplies the arguments."""

    __metadata_request__fit = {"noise": True, "censored": True}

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
        return self._fit(X, y, noise, censored)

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
        if return_std:
            return law.moments()
        return law.covariance() if return_cov else law.mean()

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
            R squared. To judge the whole predictive distribution, use :mod:`skmvn.metrics`.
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
        law = self._law_of(X, include_noise)
        values = as_floats("y", y, allow_infinite=True)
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
