"""Joint probabilities of a fitted Gaussian process."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_between, check_choice
from skmvn._core.result import Probability
from skmvn._core.storage import all_or_nothing
from skmvn._core.typing import Array, RandomState
from skmvn._events.base import EventEstimator, is_on_side, with_event_docs
from skmvn._events.joint import joint_probability
from skmvn._law.excess import JointExcess
from skmvn._law.readers import read_measurements
from skmvn._probability.inputs import read_budget
from skmvn._probability.solve import complement_of, warn_unless_converged
from skmvn._tables.reporting import one_warning_a_topic
from skmvn.engines._base import Engine, resolve_engine


@with_event_docs
class GPOrthantProbability(EventEstimator):
    """The probability that a Gaussian process is past a threshold at many sites at once.

    For a :class:`SkewNormalField` the probabilities come from its skewed posterior.

    Parameters
    ----------
    <event>
    side : {"above", "below"}, default="above"
        The side of interest.
    engine : str or Engine, default="auto"
        The engine for joint probabilities.
    rtol : float, default=0.005
        Their relative error, as in :func:`mvn_probability`.
    <running>

    Attributes
    ----------
    <attributes>

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GPOrthantProbability
    >>> X = np.linspace(0, 1, 12)[:, None]
    >>> model = GPOrthantProbability(threshold=0.5, random_state=0).fit(X, np.sin(5 * X[:, 0]))
    >>> sites = np.linspace(0.2, 0.4, 30)[:, None]
    >>> model.probability(sites).value > 0.99
    True
    """

    __metadata_request__score = {"noise": True, "trials": True, "exposure": True}
    _sides = ("above", "below")

    def __init__(
        self,
        estimator: Any = None,
        *,
        threshold: float = 0.0,
        side: str = "above",
        include_noise: bool = False,
        engine: str | Engine = "auto",
        rtol: float = 0.005,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.threshold = threshold
        self.side = side
        self.include_noise = include_noise
        self.engine = engine
        self.rtol = rtol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @one_warning_a_topic()
    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Fit the estimator.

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
        resolve_engine(self.engine)
        check_between("rtol", self.rtol, 0)
        with all_or_nothing(self):
            self._fit_process(*self._read_data(X, y), fit_params)
        return self

    @one_warning_a_topic()
    def predict(self, X: Any) -> Array:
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
        with single_threaded_blas():
            return self._law(self._read_sites(X), self.include_noise).chance(*self._event())

    def _probability_of_all(
        self, excess: JointExcess, rtol: float, max_samples: int | None = None
    ) -> Probability:
        return joint_probability(
            excess,
            resolve_engine(self.engine),
            rtol=rtol,
            max_samples=max_samples,
            seed=self._seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )

    def _probability_of_any(self, excess: JointExcess, max_samples: int | None) -> Probability:
        """One minus the probability that all sites are on the opposite side."""
        opposite = excess.signed(-1)
        none = self._probability_of_all(opposite, self.rtol, max_samples)
        if none.converged and complement_of(none).rel_error > self.rtol:
            # The same absolute error is a larger share of the smaller probability, so run again.
            tighter_rtol = 0.9 * self.rtol * max(none.complement, 0.1) / none.value
            none = self._probability_of_all(opposite, tighter_rtol, max_samples)
        result = complement_of(none)
        return replace(result, converged=result.converged and not result.rel_error > self.rtol)

    @one_warning_a_topic()
    def probability(
        self, X: Any, event: str = "all", *, max_samples: int | None = None
    ) -> Probability:
        """Compute the probability that all, or any, of the sites lie on `side` of the threshold.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        event : {"all", "any"}, default="all"
            The event.
        max_samples : int, optional
            The budget, as in :func:`mvn_probability`.

        Returns
        -------
        Probability
            The estimate, with its error.
        """
        check_is_fitted(self, "estimator_")
        check_choice("event", event, ("all", "any"))
        read_budget(self.rtol, max_samples, self.n_jobs)
        threshold, sign = self._event()
        with single_threaded_blas():
            excess = self._law(self._read_sites(X), self.include_noise).joint(threshold, sign)
            if event == "all":
                result = self._probability_of_all(excess, self.rtol, max_samples)
            else:
                result = self._probability_of_any(excess, max_samples)
        return warn_unless_converged(result, self.rtol, max_samples, resolve_engine(self.engine))

    @one_warning_a_topic()
    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: None = None,
        *,
        noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> float:
        """Compute the joint log probability, per site, of the sides on which y lies.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            New observations, which include noise.
        sample_weight : None
            A joint probability has no weights. A Pipeline passes the argument all the same.
        noise : float or array-like of shape (n_sites,), optional
            Their known noise variances.
        trials, exposure : float or array-like of shape (n_sites,), optional
            For a :class:`CountField`, what the counts are divided by.

        Returns
        -------
        float
            The log probability over the number of sites, to an error of about `rtol` or less.
        """
        check_is_fitted(self, "estimator_")
        if sample_weight is not None:
            raise ValueError("sample_weight is given, but a joint probability has none; drop it.")
        X = self._read_sites(X)
        threshold, sign = self._event()
        # The log is divided by the number of sites, so more sites allow a looser tolerance.
        rtol = max(min(self.rtol * len(X) ** 0.5, 0.1), self.rtol)
        with single_threaded_blas():
            law, y = read_measurements(self.estimator_, X, y, noise, trials, exposure)
            excess = law.joint(threshold, sign)
            observed_signs = np.where(is_on_side(y, threshold, sign), 1, -1)
            result = self._probability_of_all(excess.signed(observed_signs), rtol)
        # Only the logarithm is used, so an inaccurate complement does no harm.
        if not result.rel_error <= rtol:
            warn_unless_converged(result, rtol, None, resolve_engine(self.engine))
        return result.log_value / len(y)
