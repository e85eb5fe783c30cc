"""The log score and the CRPS, as scorers for scikit-learn's ``scoring``."""

from collections.abc import Callable
from typing import Any, TypeVar

from sklearn.utils.metadata_routing import MetadataRequest

from skmvn.metrics._forecasts import read_forecast

Scorer = TypeVar("Scorer", bound=Callable[..., float])


def _requesting_metadata(scorer: Scorer) -> Scorer:
    """Have scikit-learn's metadata routing deliver the scorer's keywords."""

    def get_metadata_routing() -> MetadataRequest:
        request = MetadataRequest(owner=scorer.__name__)
        for name in scorer.__kwdefaults__ or ():
            request.score.add_request(param=name, alias=True)
        return request

    vars(scorer)["get_metadata_routing"] = get_metadata_routing
    return scorer


@_requesting_metadata
def log_score(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    noise: Any = None,
    censored: Any = None,
    trials: Any = None,
    exposure: Any = None,
) -> float:
    """Score by the mean log predictive density. Pass the function itself as ``scoring``.

    Parameters
    ----------
    estimator : estimator
        A fitted field, a regressor whose ``predict`` takes ``return_std``, a classifier of two
        classes, or a Pipeline that ends in one.
    X : array-like of shape (n_sites, n_features)
        The held-out sites.
    y : array-like of shape (n_sites,)
        The values observed there.
    noise : float or array-like of shape (n_sites,), optional
        Their known noise variances, which metadata routing delivers. By default the training rows':
        a field's ``noise`` or a regressor's ``alpha``; with a warning, its mean if it varies.
    censored : array-like of shape (n_sites,), optional
        Their censoring, as in a field's ``fit``, which metadata routing delivers. Such a row is
        scored on what lies beyond its limit as a whole.
    trials, exposure : float or array-like of shape (n_sites,), optional
        For a :class:`~skmvn.CountField`, those of the counts, which metadata routing delivers.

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
    return float(
        read_forecast(estimator, X, y, noise, censored, trials, exposure).log_score().mean()
    )


@_requesting_metadata
def crps(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    noise: Any = None,
    censored: Any = None,
    trials: Any = None,
    exposure: Any = None,
) -> float:
    """Score by minus the mean continuous ranked probability score, so that greater is better.

    Parameters
    ----------
    estimator, X, y, noise, censored, trials, exposure
        As in :func:`log_score`.

    Returns
    -------
    float
        Minus the mean score, in the units of y; at most 0. For two classes it is Brier's.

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
    return -float(read_forecast(estimator, X, y, noise, censored, trials, exposure).crps().mean())
