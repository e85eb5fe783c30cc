"""The methods of the fields whose y is continuous."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from skmvn._core.typing import Array
from skmvn._field.fit.sample import Outcomes
from skmvn._field.predict.checks import leave_one_out
from skmvn._field.queries import DistributionMixin, MomentsMixin
from skmvn._tables.arguments import read_censored, read_noise, read_values, read_y
from skmvn._tables.table import RowIndex


class Field(RegressorMixin, MomentsMixin, DistributionMixin):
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

        def read_outcomes(rows: RowIndex) -> Outcomes:
            values = read_y(y, rows, is_training=True)
            sides = read_censored(censored, rows, values)
            return Outcomes(values, read_noise(noise, rows), sides, np.ones(rows.size))

        return self._fit(X, read_outcomes)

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
