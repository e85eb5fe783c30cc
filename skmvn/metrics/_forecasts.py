"""Held-out values beside their predictive distributions, for each kind of y.

A forecast's methods give one number for each row.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from skmvn._core.typing import Array
from skmvn._law.counts import CountLaw
from skmvn._law.protocol import Law
from skmvn._law.readers import has_counts, read_count_law, read_law, refuse_unused
from skmvn._tables.arguments import read_censored, read_y
from skmvn._tables.counts import as_indicator, read_labels
from skmvn._tables.table import RowIndex
from skmvn.metrics._rules import ranked_probability_scores

#: A count's CRPS is summed over its values near these scores. Where it has fewer, that is exact.
_SCORES = np.linspace(-5, 5, 64)


class Forecast(ABC):
    y: Array

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def log_score(self) -> Array: ...

    @abstractmethod
    def crps(self) -> Array: ...

    @abstractmethod
    def is_below(self, levels: Array) -> Array:
        """Shape (n_rows, n_levels): whether y is at most each quantile, or its share that is."""

    def is_covered(self, interval: float) -> Array:
        """Whether y is within the central interval of that probability, or its share that is."""
        return np.diff(self.is_below(np.array([1 - interval, 1 + interval]) / 2))[:, 0]


@dataclass
class _Continuous(Forecast):
    law: Law
    y: Array
    censored: Array

    def mean(self) -> Array:
        return self.law.moments()[0]

    def log_score(self) -> Array:
        return self.law.log_score(self.y, self.censored)

    def crps(self) -> Array:
        return ranked_probability_scores(self.law, self.y, self.censored)

    def is_below(self, levels: Array) -> Array:
        return self.y[:, None] <= self.law.quantiles(levels)

    def is_covered(self, interval: float) -> Array:
        """A censored row is covered if the interval overlaps the range that its value may have."""
        low, high = self.law.quantiles(np.array([1 - interval, 1 + interval]) / 2).T
        return ((low <= self.y) | (self.censored > 0)) & ((self.y <= high) | (self.censored < 0))


def _shares_below(start: Array, end: Array, levels: Array) -> Array:
    """The share of each step of a distribution function that lies below each level.

    Under a calibrated forecast their mean is the level (Czado, Gneiting and Held 2009).
    """
    return np.clip((levels - start[:, None]) / np.maximum(end - start, 1e-300)[:, None], 0, 1)


@dataclass
class _Counted(Forecast):
    law: CountLaw
    y: Array

    def mean(self) -> Array:
        return self.law.mean()

    def log_score(self) -> Array:
        return self.law.log_mass(self.y)

    def crps(self) -> Array:
        """The sum over all k of (F(k) - [y <= k])^2, by the trapezoid rule on each side of y."""
        values = np.sort(self.law.spanning_counts(_SCORES), axis=0)
        values = np.maximum(values, values[0] + np.arange(len(values))[:, None])
        values = np.sort(np.vstack([values, self.y - 1, self.y]), axis=0)
        terms = (np.array([self.law.cdf(counts) for counts in values]) - (self.y <= values)) ** 2
        return np.trapezoid(terms, values, axis=0) + (terms[0] + terms[-1]) / 2

    def is_below(self, levels: Array) -> Array:
        return _shares_below(self.law.cdf(self.y - 1), self.law.cdf(self.y), levels)


@dataclass
class _Binary(Forecast):
    #: Shape (n_rows, 2).
    probabilities: Array
    y: Array

    def mean(self) -> Array:
        return self.probabilities[:, 1]

    def log_score(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.where(self.y, *self.probabilities.T[::-1]))

    def crps(self) -> Array:
        """It is Brier's score."""
        return (self.y - self.mean()) ** 2

    def is_below(self, levels: Array) -> Array:
        step = self.probabilities[:, 0]
        return _shares_below(np.where(self.y, step, 0.0), np.where(self.y, 1.0, step), levels)


def read_forecast(
    estimator: Any,
    X: Any,
    y: Any,
    noise: Any = None,
    censored: Any = None,
    trials: Any = None,
    exposure: Any = None,
) -> Forecast:
    """Predict at X, and read what was observed there."""
    if is_classifier(estimator):
        refuse_unused(estimator, noise=noise, censored=censored, trials=trials, exposure=exposure)
        if len(estimator.classes_) != 2 or not hasattr(estimator, "predict_proba"):
            raise ValueError(
                f"estimator={estimator!r} must have two classes and predict_proba to be scored "
                "here. Use one of scikit-learn's scorers."
            )
        probabilities = estimator.predict_proba(X)
        labels = read_labels(y, RowIndex.of(X, len(probabilities)))
        return _Binary(probabilities, as_indicator(labels, estimator.classes_))
    if has_counts(estimator):
        refuse_unused(estimator, noise=noise, censored=censored)
        return _Counted(*read_count_law(estimator, X, y, trials, exposure))
    refuse_unused(estimator, trials=trials, exposure=exposure)
    law = read_law(estimator, X, noise=noise)
    rows = RowIndex.of(X, law.size)
    return _Continuous(law, read_y(y, rows), read_censored(censored, rows))
