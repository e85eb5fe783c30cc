"""The two scorers."""

from typing import Any

from skmvn.metrics._predictive import Predictive


def log_score(estimator: Any, X: Any, y: Any) -> float:
    """Score by the mean log predictive density. Pass the function itself as ``scoring``.

    Parameters
    ----------
    estimator : estimator
        A fitted field, a regressor whose ``predict`` takes ``return_std``, or a Pipeline that ends
        in one. A scalar ``alpha`` of a ``GaussianProcessRegressor`` counts as noise.
    X : array-like of shape (n_sites, n_features)
        The held-out sites.
    y : array-like of shape (n_sites,)
        The values observed there.

    Returns
    -------
    float
        The mean log density; greater is better.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.metrics import log_score
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0)
    >>> cross_val_score(field, X, y, scoring=log_score, cv=3).shape
    (3,)
    """
    law = Predictive(estimator, X)
    return float(law.log_density(law.observed(y)).mean())


def crps(estimator: Any, X: Any, y: Any) -> float:
    """Score by minus the mean continuous ranked probability score, so that greater is better.

    Parameters
    ----------
    estimator, X, y
        As in :func:`log_score`.

    Returns
    -------
    float
        Minus the mean score, in the units of y; at most 0.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.metrics import crps
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X[::2], y[::2])
    >>> -1 < crps(field, X[1::2], y[1::2]) < 0
    True
    """
    law = Predictive(estimator, X)
    return -float(law.crps(law.observed(y)).mean())
