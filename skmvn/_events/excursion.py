"""The conservative excursion set of a fitted Gaussian process."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.checks import as_floats
from skmvn._core.runtime import single_threaded_blas
from skmvn._core.typing import Array, RandomState
from skmvn._events.base import EventEstimator, is_on_side, with_event_docs
from skmvn._events.sets import find_set, read_request
from skmvn._field.inputs import read_X_y
from skmvn.engines._base import Engine

_GRID_SIDES = {0: 1, 1: 500, 2: 50, 3: 16}
_SOBOL_POINTS = 1024


def default_domain(X: Array) -> Array:
    """A grid over the bounding box, or Sobol points when more than three columns vary."""
    low, high = X.min(axis=0), X.max(axis=0)
    n_varying = int(np.sum(high > low))
    if n_varying > 3:
        from scipy.stats import qmc

        return low + (high - low) * qmc.Sobol(len(low), scramble=False).random(_SOBOL_POINTS)
    axes = [
        np.linspace(a, b, _GRID_SIDES[n_varying] if b > a else 1)
        for a, b in zip(low, high, strict=True)
    ]
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


@with_event_docs
class ConservativeExcursionSet(EventEstimator):
    """Where a Gaussian process is past a threshold, everywhere at once, with a stated confidence.

    The set is the largest level set of the coverage (a Vorob'ev quantile) whose joint probability
    reaches `confidence`. It is chosen on a lower confidence bound, so that sampling noise errs
    towards a smaller set. **The guarantee holds on the domain's sites, and under the fitted
    model.** It concerns the noise-free field; for a :class:`SkewNormalField`, its skewed posterior.

    Parameters
    ----------
    <event>
    confidence : float, default=0.95
        The least probability that the whole set lies past the threshold.
    domain : array-like of shape (n_domain, n_features), optional
        The sites among which the set is found. The default is a grid over the bounding box of X
        (500, 50 x 50 or 16 x 16 x 16 sites), or 1,024 Sobol points above three dimensions.
    engine : str or Engine, default="auto"
        An engine with a factor finds the set in one pass. ``"anmc"``, or a user's own, finds it by
        bisection, and then the excursion function has only a few steps. An engine with no error
        estimate is refused.
    <running>

    Attributes
    ----------
    domain_ : ndarray of shape (n_domain, n_features)
        The domain.
    mask_ : ndarray of bool
        Its sites that are in the set.
    level_ : float
        The lowest coverage in the set; ``inf`` if it is empty.
    probability_ : Probability
        The set's joint probability.
    coverage_ : ndarray
        The coverage on the domain.
    excursion_function_ : ndarray
        The highest confidence at which each site is in the set; NaN below `confidence`.
    vorobev_level_ : float
        The lowest coverage in the Vorob'ev expectation.
    vorobev_mask_ : ndarray of bool
        The Vorob'ev expectation, whose size is the expected size of the excursion.
    <attributes>

    References
    ----------
    Azzimonti, D. and Ginsbourger, D. (2018). Estimating orthant probabilities of high-dimensional
    Gaussian vectors with an application to set estimation. *Journal of Computational and
    Graphical Statistics* 27, 255-267.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import ConservativeExcursionSet
    >>> X = np.linspace(0, 1, 12)[:, None]
    >>> model = ConservativeExcursionSet(threshold=0.5, random_state=0).fit(X, np.sin(5 * X[:, 0]))
    >>> model.predict([[0.3], [0.9]])
    array([ True, False])
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        threshold: float = 0.0,
        side: str = "above",
        confidence: float = 0.95,
        domain: Any = None,
        engine: str | Engine = "auto",
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.threshold = threshold
        self.side = side
        self.confidence = confidence
        self.domain = domain
        self.engine = engine
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _read_domain(self, X: Array) -> Array:
        if self.domain is None:
            return default_domain(X)
        domain, names = self.domain, list(getattr(self, "feature_names_in_", ()))
        if names and hasattr(domain, "columns"):
            if set(domain.columns) != set(names):
                raise ValueError(
                    f"domain has columns {list(domain.columns)}; give those of X, {names}."
                )
            domain = domain[names]
        array = as_floats("domain", domain)
        if array.ndim != 2 or array.shape[1] != X.shape[1] or not len(array):
            raise ValueError(
                f"domain must have shape (n_sites, {X.shape[1]}), like X; got {array.shape}."
            )
        return array.copy()

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Fit the estimator, and find the set on the domain.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The observed values.
        **fit_params
            Passed to the estimator's ``fit``.

        Returns
        -------
        self
            The fitted estimator.
        """
        request = read_request(self.confidence, self.engine, 0, self.n_jobs, self.verbose)
        X, y = self._read_data(X, y)
        domain, (threshold, sign) = self._read_domain(X), self._event()
        self._fit_process(X, y, fit_params)
        with single_threaded_blas():
            process = self._process(domain)
            found = find_set(
                process.coverage(threshold, sign),
                lambda index: process.margins(threshold, index).signed(sign),
                replace(request, seed=self._seed),
            )
        self._fitted_event = {
            "threshold": threshold,
            "sign": sign,
            "confidence": request.confidence,
        }
        self.domain_, self.mask_, self.level_ = domain, found.mask, found.level
        self.probability_, self.coverage_ = found.probability, found.coverage
        self.excursion_function_ = found.excursion_function
        self.vorobev_level_, self.vorobev_mask_ = found.vorobev_level, found.vorobev_mask
        return self

    def coverage(self, X: Any) -> Array:
        """Compute each site's own probability of lying on `side` of the threshold.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.

        Returns
        -------
        ndarray of shape (n_sites,)
            The probabilities.
        """
        check_is_fitted(self, "level_")
        return self._coverage(X, (self._fitted_event["threshold"], self._fitted_event["sign"]))

    def predict(self, X: Any) -> Array:
        """Say whether each site's coverage reaches ``level_``.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites. Off the domain, the answer carries no joint guarantee.

        Returns
        -------
        ndarray of bool of shape (n_sites,)
            Whether each is in the set.
        """
        return self.coverage(X) >= self.level_

    def score(self, X: Any, y: Any) -> float:
        """Reward hits, and charge for false ones at the odds that the confidence states.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The values observed there.

        Returns
        -------
        float
            ``(hits - false hits * c / (1 - c)) / max(1, sites of y on side)``, at most 1.
        """
        is_in, event = self.predict(X), self._fitted_event
        is_past = is_on_side(
            read_X_y(self, X, y, reset=False)[1], event["threshold"], event["sign"]
        )
        odds = event["confidence"] / (1 - event["confidence"])
        return float(
            (np.sum(is_in & is_past) - odds * np.sum(is_in & ~is_past)) / max(1, is_past.sum())
        )
