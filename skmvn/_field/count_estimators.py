"""The fields whose y is a label or a count."""

from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp
from sklearn.base import ClassifierMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skmvn._core.naming import fill_docstring
from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._field.counted import CountedField
from skmvn._field.fit.sample import Outcomes
from skmvn._field.passages import PASSAGES
from skmvn._field.queries import MomentsMixin
from skmvn._law.counts import CountLaw
from skmvn._tables.arguments import read_values, read_y
from skmvn._tables.counts import as_indicator, check_counts, read_labels, read_sizes
from skmvn._tables.table import RowIndex


@fill_docstring(PASSAGES)
class ProbitField(ClassifierMixin, CountedField):
    """A classifier of two classes, such as presence and absence, by a Gaussian random field.

    The second of ``classes_`` has the probability ``Phi(mean + field)``. Quantiles, draws, maps and
    events are about that probability. The posterior comes from expectation propagation, and
    ``log_likelihood(engine="dense")`` checks it. The defaults are :class:`AutoField`'s.

    Parameters
    ----------
    <model options>
    <search options>

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, sorted.
    <attributes>

    Examples
    --------
    >>> from skmvn import ProbitField
    >>> from skmvn.datasets import load_wind
    >>> X, speed = load_wind("stations", return_X_y=True)
    >>> field = ProbitField(metric="geographic", random_state=0).fit(X, speed > 3)
    >>> field.predict([[-100.0, 40.0]])
    array([ True])
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Find the posterior of the field and of its parameters.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The coordinates, and any other columns that the arguments name.
        y : array-like of shape (n_sites,)
            Labels of two classes, of any type.

        Returns
        -------
        self
            The fitted estimator.
        """

        def read_outcomes(rows: RowIndex) -> Outcomes:
            labels = read_labels(y, rows, is_training=True)
            self.classes_ = _two_classes(labels)
            indicator = as_indicator(labels, self.classes_)
            return Outcomes.counted(indicator, np.ones(rows.size), "probit")

        return self._fit(X, read_outcomes)

    def predict_log_proba(self, X: Any) -> Array:
        """Compute the log of each class's probability.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.

        Returns
        -------
        ndarray of shape (n_sites, 2)
            A column for each of ``classes_``.
        """
        means, variances, weights = self._predictor().links(self._places(X))
        scores = means / np.sqrt(1 + variances)
        sides = [logsumexp(log_ndtr(s * scores), axis=0, b=weights[:, None]) for s in (-1, 1)]
        return np.minimum(np.column_stack(sides), 0.0)

    def predict_proba(self, X: Any) -> Array:
        """Compute each class's probability.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.

        Returns
        -------
        ndarray of shape (n_sites, 2)
            A column for each of ``classes_``.
        """
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: Any) -> Array:
        """Compute the normal score of the second class's probability.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.

        Returns
        -------
        ndarray of shape (n_sites,)
            Positive where the second of ``classes_`` is the likelier.
        """
        first, second = self.predict_log_proba(X).T
        return np.sign(second - first) * -ndtri_exp(np.minimum(first, second))

    def predict(self, X: Any) -> Array:
        """Predict the likelier class.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.

        Returns
        -------
        ndarray of shape (n_sites,)
            Labels from ``classes_``.
        """
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def log_predictive_density(self, X: Any, y: Any) -> Array:
        """Compute the log probability of new labels, each taken alone.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The labels observed there.

        Returns
        -------
        ndarray of shape (n_sites,)
            The log probabilities.
        """
        first, second = self.predict_log_proba(X).T
        return np.where(self._indicator(y, RowIndex.of(X, len(first))), second, first)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the share of the labels that are predicted rightly.

        Parameters
        ----------
        X, y
            As in :meth:`log_predictive_density`.
        sample_weight : array-like of shape (n_sites,), optional
            The weight of each site.

        Returns
        -------
        float
            The accuracy. To judge the probabilities, use :mod:`skmvn.metrics`.
        """
        return float(super().score(X, y, sample_weight))

    def _indicator(self, y: Any, rows: RowIndex) -> Array:
        return as_indicator(read_labels(y, rows), self.classes_)

    def _count_law(self, X: Any, y: Any, trials: Any, exposure: Any) -> tuple[CountLaw, Array]:
        if trials is not None or exposure is not None:
            raise ValueError("ProbitField has no trials or exposure. Drop them, or use CountField.")
        places = self._places(X)
        indicator = self._indicator(y, RowIndex.of(X, len(places)))
        return self._counts_at(places, np.ones(len(places))), indicator


def _two_classes(labels: Array) -> Array:
    classes = np.unique(labels)
    if len(classes) == 1:
        raise ValueError(
            f"y holds one class only, {classes.tolist()[0]!r}, so nothing shows where the other is "
            "likelier. Give rows of both, as with StratifiedKFold in cross-validation."
        )
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes; use "
            "OneVsRestClassifier(ProbitField()), or CountField for counts."
        )
    return classes


@fill_docstring(PASSAGES)
class CountField(MomentsMixin, CountedField):
    """A Gaussian random field behind counts: successes out of trials, or events in an exposure.

    With ``u = mean + field + noise``, a count is binomial with the chance ``Phi(u)`` if ``fit`` is
    given `trials`, and else Poisson with the mean ``exposure * exp(u)``. The noise, of the variance
    ``nugget``, is overdispersion. Predictions, quantiles, draws, maps and events are about that
    chance, or that rate for a unit of exposure. The defaults are :class:`AutoField`'s.

    Parameters
    ----------
    <model options>
    <search options>

    Attributes
    ----------
    <attributes>

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import CountField
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> positive = np.random.default_rng(0).binomial(200, 0.1 + 0.4 * X[:, 0])
    >>> field = CountField(random_state=0).fit(X, positive, trials=200)
    >>> field.predict([[0.5]]).round(1)
    array([0.3])
    """

    __metadata_request__fit = {"trials": True, "exposure": True}
    __metadata_request__score = {"trials": True, "exposure": True}

    def __sklearn_tags__(self) -> Tags:
        # scikit-learn's regressors must take any real y, so this is tagged as none.
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, trials: Any = None, exposure: Any = None) -> Self:
        """Find the posterior of the field and of its parameters.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The coordinates, and any other columns that the arguments name.
        y : array-like of shape (n_sites,)
            The counts.
        trials : int or array-like of shape (n_sites,), optional
            The number of trials behind each count, which is then binomial.
        exposure : float or array-like of shape (n_sites,), optional
            The time, area or effort behind each Poisson count. By default it is 1.

        Returns
        -------
        self
            The fitted estimator.
        """
        if trials is not None and exposure is not None:
            raise ValueError(
                "Both trials and exposure are given. Give trials for successes out of so many, or "
                "exposure for counts with no upper limit."
            )
        name, given = ("exposure", exposure) if trials is None else ("trials", trials)

        def read_outcomes(rows: RowIndex) -> Outcomes:
            counts = read_y(y, rows, is_training=True)
            sizes = read_sizes(name, 1.0 if given is None else given, rows)
            check_counts(counts, sizes, name, rows)
            if not counts.any() or (name == "trials" and np.array_equal(counts, sizes)):
                raise ValueError(
                    f"y is {'equal to trials' if counts.any() else 0} in every row, which is one "
                    "class only, so the rate has no finite estimate. Give rows with other counts."
                )
            return Outcomes.counted(counts, sizes, "poisson" if trials is None else "binomial")

        return self._fit(X, read_outcomes)

    def _new_sizes(self, trials: Any, exposure: Any, rows: RowIndex) -> Array:
        """Those given; or else the training rows', if they were all the same."""
        name = self._family.size_name
        given = {"trials": trials, "exposure": exposure}
        value = given.pop(name)
        other, wrong = given.popitem()
        if wrong is not None:
            raise ValueError(
                f"{other} is given, but the field was fitted as for {name}. Give that."
            )
        known = self._fitted().data.counts[:, 1]
        if value is None and np.ptp(known):
            message = (
                f"The field was fitted with {name} for each row, but the new rows have none. Pass "
                f"their own as {name}=; in cross-validation, enable scikit-learn's metadata "
                "routing."
            )
            if name == "trials":
                raise ValueError(message)
            warn(f"{message} Each is taken as 1.")
            value = 1.0
        return read_sizes(name, known[0] if value is None else value, rows)

    def _count_law(self, X: Any, y: Any, trials: Any, exposure: Any) -> tuple[CountLaw, Array]:
        places = self._places(X)
        rows = RowIndex.of(X, len(places))
        counts = read_y(y, rows)
        sizes = self._new_sizes(trials, exposure, rows)
        check_counts(counts, sizes, self._family.size_name, rows)
        return self._counts_at(places, sizes), counts

    def log_predictive_density(
        self, X: Any, y: Any, *, trials: Any = None, exposure: Any = None
    ) -> Array:
        """Compute the log probability of new counts, each taken alone.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : array-like of shape (n_sites,)
            The counts there.
        trials, exposure : float or array-like of shape (n_sites,), optional
            Their own, of the kind that ``fit`` had. If all the training rows had the same, that is
            the default.

        Returns
        -------
        ndarray of shape (n_sites,)
            The log probabilities.
        """
        law, counts = self._count_law(X, y, trials, exposure)
        return law.log_mass(counts)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        trials: Any = None,
        exposure: Any = None,
    ) -> float:
        """Compute the coefficient of determination of the expected counts.

        Parameters
        ----------
        X, y, trials, exposure
            As in :meth:`log_predictive_density`.
        sample_weight : array-like of shape (n_sites,), optional
            The weight of each site.

        Returns
        -------
        float
            R squared. To judge the whole predictive distribution, use :mod:`skmvn.metrics`.
        """
        law, counts = self._count_law(X, y, trials, exposure)
        if sample_weight is not None:
            sample_weight = read_values("sample_weight", sample_weight, RowIndex.of(X, law.size))
        return float(r2_score(counts, law.mean(), sample_weight=sample_weight))
