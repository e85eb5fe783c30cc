"""The conservative excursion set of a fitted Gaussian process."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.blas import single_threaded_blas
from skmvn._core.grids import default_domain, is_sparsely_filled, sobol_points
from skmvn._core.runtime import child_seed, warn
from skmvn._core.storage import all_or_nothing
from skmvn._core.typing import Array, RandomState
from skmvn._events.base import EventEstimator, is_on_side, with_event_docs
from skmvn._events.request import Request, read_request
from skmvn._events.sets import find_set, level_set_probability, side_coverage
from skmvn._law.readers import has_counts, read_measurements, refuse_unused
from skmvn._law.wrappers import has_covariates, is_geographic
from skmvn._tables.arguments import read_values, read_y
from skmvn._tables.reporting import one_warning_a_topic
from skmvn._tables.schema import Schema, read_like_training
from skmvn._tables.table import RowIndex, Table, matching_rows
from skmvn.engines._base import Engine

#: Above three inputs, the default domain grows to `_MOST_POINTS` if the set's risk on fresh points
#: is over so many times the stated one.
_TOLERATED_RISK = 1.4
_FRESH_POINTS = 20_000
_MOST_POINTS = 2**15


@with_event_docs
class ConservativeExcursionSet(EventEstimator):
    """Where a Gaussian process is past a threshold, everywhere at once, with a stated confidence.

    The set is the largest level set of the coverage (a Vorob'ev quantile) whose joint probability
    reaches `confidence`. It is chosen on a lower confidence bound, so that sampling noise errs
    towards a smaller set. **The guarantee holds on the domain's sites, and under the fitted
    model.** See how it holds on your data with :func:`~skmvn.model_selection.guarantee_check`.

    Parameters
    ----------
    <event>
    side : {"above", "below", "either"}, default="above"
        The side of interest. ``"either"`` finds both sets at once, with one joint confidence; a
        site's coverage is then that of its likelier side.
    confidence : float, default=0.95
        The least probability that the whole set lies past the threshold.
    domain : array-like of shape (n_domain, n_features), optional
        The sites among which the set is found. The default is a grid over the bounding box of X
        (500, 50 x 50 or 16 x 16 x 16 sites), or 1,024 Sobol points above three dimensions.
        If the set does not hold on fresh points too, those grow, or ``fit`` warns. With
        covariates or text, which no grid has, it is X itself.
    engine : str or Engine, default="auto"
        An engine with a factor finds the set in one pass. ``"anmc"``, or a user's own, finds it by
        bisection, and then the excursion function has only a few steps. An engine with no error
        estimate is refused.
    <running>

    Attributes
    ----------
    domain_ : ndarray of shape (n_domain, n_features)
        The domain; a DataFrame if it holds categories, or dates beside other columns.
    mask_ : ndarray of bool
        Its sites that are in the set.
    sign_ : ndarray of int
        1 at the set's sites above the threshold, -1 at those below, and 0 outside it. For either
        side, the zeros are a credible region for the contour.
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
        The Vorob'ev expectation, whose size is the expected size of the excursion. For either side,
        it is that of the side above.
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

    __metadata_request__score = {"trials": True, "exposure": True}
    _fitted_event: dict[str, Any]

    def __init__(
        self,
        estimator: Any = None,
        *,
        threshold: float = 0.0,
        side: str = "above",
        include_noise: bool = False,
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
        self.include_noise = include_noise
        self.confidence = confidence
        self.domain = domain
        self.engine = engine
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _read_domain(self, domain: Any) -> Table:
        """Read a domain, matching its columns to those of X: by name if both have names."""
        table = read_like_training(self, domain, "domain")
        names = list(getattr(self, "feature_names_in_", ()))
        if names and table.has_header:
            if set(table.header) != set(names):
                raise ValueError(f"domain has columns {table.header}; give those of X, {names}.")
            table = table.select(map(table.header.index, names))
        if table.shape[1] != self.n_features_in_:
            raise ValueError(
                f"domain must have shape (n_sites, {self.n_features_in_}), like X; got "
                f"{table.shape}."
            )
        if names or not self._is_mixed:
            table = table.named(names or range(table.shape[1]))
        return self._prepared(Schema.of(self).conform(table))

    def _default_domain(self, X: Table) -> Table:
        """A grid over X, or X itself if it has columns that a grid cannot fill."""
        if self._is_mixed or has_covariates(self.estimator_):
            return X
        grid = default_domain(X.numbers(), is_geographic(self.estimator_), X.names)
        return self._read_domain(grid)

    def _rows_in_domain(self, sites: Table) -> Array:
        """For each site its position in ``domain_``, or -1."""
        return matching_rows(sites, self._read_domain(self.domain_))

    @one_warning_a_topic()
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
        with all_or_nothing(self):
            table, domain, request = self._fit_and_read_domain(X, y, fit_params)
            self._find_set(domain, request)
            if self.domain is None and domain is not table and is_sparsely_filled(table.numbers()):
                self._grow_domain(table.numbers(), request)
        return self

    def _grow_domain(self, X: Array, request: Request) -> None:
        """In many inputs few points leave much between them, so the set is tried on fresh ones."""
        rng = np.random.default_rng(child_seed(request.seed, 1))
        fresh = self._read_domain(rng.uniform(X.min(0), X.max(0), (_FRESH_POINTS, X.shape[1])))
        least = 1 - _TOLERATED_RISK * (1 - request.confidence)
        probability, is_cheap = self._probability_on(fresh, request)
        # With thousands of sites at risk in many inputs, a set takes minutes.
        if probability < least and is_cheap:
            self._find_set(self._read_domain(sobol_points(X, _MOST_POINTS)), request)
            probability, _ = self._probability_on(fresh, request)
        if probability < least:
            warn(
                f"The set holds on its domain of {len(self.domain_):,} points, but of "
                f"{_FRESH_POINTS:,} fresh ones, those that predict accepts all hold with a "
                f"probability of only {probability:.2f} or less. Pass the points that you will ask "
                "about as domain."
            )

    def _probability_on(self, sites: Table, request: Request) -> tuple[float, bool]:
        """`level_set_probability` of the `sites`, at ``level_``."""
        with single_threaded_blas():
            law = self._law(sites, self.include_noise)
            return level_set_probability(law, *self._event(), self.level_, request)

    def _fit_and_read_domain(self, X: Any, y: Any, fit_params: Any) -> tuple[Table, Table, Request]:
        """X and the domain as tables, and the request with the fit's seed."""
        request = read_request(self.confidence, self.engine, 0, self.n_jobs, self.verbose)
        X, y = self._read_data(X, y)
        domain = None if self.domain is None else self._read_domain(self.domain)
        self._fit_process(X, y, fit_params)
        if domain is None:
            domain = self._default_domain(X)
        Schema.of(self).warn_of_values(domain)
        return X, domain, replace(request, seed=self._seed)

    def _measured_set(
        self, X: Any, y: Any, fit_params: Any, new_y: Any, new_params: Any
    ) -> tuple[Array, Array]:
        """Fit, and return the signs of the set of new measurements on the domain, and those.

        `new_params` holds their noise, trials or exposure.
        """
        _, domain, request = self._fit_and_read_domain(X, y, fit_params)
        with single_threaded_blas():
            law, values = read_measurements(self.estimator_, domain, new_y, **new_params)
            return find_set(law, *self._event(), request).sign, values

    def _find_set(self, domain: Table, request: Request) -> None:
        """Find the set on the domain, and store the fitted attributes."""
        threshold, sign = self._event()
        with single_threaded_blas():
            result = find_set(self._law(domain, self.include_noise), threshold, sign, request)
        self._fitted_event = {
            "threshold": threshold,
            "sign": sign,
            "confidence": request.confidence,
            "include_noise": self.include_noise,
        }
        is_numeric = not (self._is_mixed or domain.holds("date"))
        self.domain_ = domain.to_numpy() if is_numeric else domain.export()
        self.mask_ = result.mask
        self.level_ = result.level
        self.probability_ = result.probability
        self.coverage_ = result.coverage
        self.sign_ = result.sign
        self.excursion_function_ = result.excursion_function
        self.vorobev_level_ = result.vorobev_level
        self.vorobev_mask_ = result.vorobev_mask

    @one_warning_a_topic()
    def _coverage(self, X: Any) -> tuple[Array, Array]:
        """Each site's coverage, and the sign of the side that it concerns."""
        check_is_fitted(self, "level_")
        sites = self._read_sites(X)
        event = self._fitted_event
        with single_threaded_blas():
            law = self._law(sites, event["include_noise"])
            coverage, signs = side_coverage(law, event["threshold"], event["sign"])
        # Rounding depends on the batch, and could move a site across `level_`. So sites of the
        # domain keep their stored coverage.
        rows = self._rows_in_domain(sites)
        return np.where(rows >= 0, self.coverage_[rows], coverage), signs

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
        return self._coverage(X)[0]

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

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, trials: Any = None, exposure: Any = None
    ) -> float:
        """Reward hits, and charge for false ones at the odds that the confidence states.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The values observed there.
        sample_weight : array-like of shape (n_sites,), optional
            How much each site counts.
        trials, exposure : float or array-like of shape (n_sites,), optional
            For a :class:`CountField`, what the counts are divided by.

        Returns
        -------
        float
            ``(hits - false hits * c / (1 - c)) / max(1, sites of y on side)``, at most 1.
            For either side, all sites count.
        """
        coverage, signs = self._coverage(X)
        event = self._fitted_event
        in_set = coverage >= self.level_
        rows = RowIndex.of(X, len(in_set))
        if has_counts(self.estimator_):
            sites = self._read_sites(X)
            values = read_measurements(self.estimator_, sites, y, None, trials, exposure)[1]
        else:
            refuse_unused(self.estimator_, trials=trials, exposure=exposure)
            values = read_y(y, rows)
        is_past = is_on_side(values, event["threshold"], signs)
        odds = event["confidence"] / (1 - event["confidence"])
        weights = np.ones(rows.size)
        if sample_weight is not None:
            weights = read_values("sample_weight", sample_weight, rows)
        gains = np.where(is_past, 1.0, -odds) * in_set
        best_gain = weights.sum() if event["sign"] == 0 else weights @ is_past
        if best_gain == 0:
            best_gain = weights.mean()
        return float(weights @ gains / best_gain)
