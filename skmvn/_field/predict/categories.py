"""Rows of a category whose effect the data do not give: a new one, or one that is left out.

Such a category is taken as one more draw from the population of the K known ones. Its effect has
their mean, and the variance ``s^2 (1 + 1 / K)``, where s^2 is their sample variance.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.mean import Mean
from skmvn._field.model.observations import Places


class LoneRows(NamedTuple):
    """How to predict the training rows that are alone in their category, were they left out."""

    #: Their numbers, in increasing order.
    rows: Array
    #: Shape (n_lone, n_terms): their design at the average of the other categories.
    design: Array
    #: The variance of their unknown effects.
    variances: Array


class CategoryPrior:
    """The prior of an unknown category's effect, in working units, for one posterior."""

    def __init__(self, mean: Mean, design: Array, slopes: Array, total_variance: float) -> None:
        """`slopes` multiply the mean's terms. `total_variance` serves where K is 1."""
        self._mean = mean
        self._design = design
        self._slopes = slopes
        self._total_variance = total_variance

    def _variance(self, effects: Array) -> float:
        if len(effects) < 2:
            return self._total_variance
        return float(np.var(effects, ddof=1)) * (1 + 1 / len(effects))

    def _new_categories(self, places: Places) -> Iterator[tuple[Array, float]]:
        """For each covariate with new categories: each row's number, or -1; and the variance."""
        for k, block in enumerate(self._mean.covariates.blocks):
            if places.unseen is not None and places.unseen[:, k].max() >= 0:
                yield places.unseen[:, k], self._variance(np.r_[0.0, self._slopes[block]])

    def variances(self, places: Places) -> Array:
        """What new categories add to each place's variance."""
        out = np.zeros(len(places))
        for codes, variance in self._new_categories(places):
            out[codes >= 0] += variance
        return out

    def factor(self, places: Places) -> Array:
        """F, of shape (n_places, n_new), where F F' is what they add to the covariance."""
        blocks = [np.empty((len(places), 0))]
        for codes, variance in self._new_categories(places):
            blocks.append(np.sqrt(variance) * (codes[:, None] == np.unique(codes[codes >= 0])))
        return np.hstack(blocks)

    @cached_property
    def lone_rows(self) -> LoneRows:
        """A covariate of two values, such as an indicator made by hand, counts as categorical."""
        covariates = self._mean.covariates
        terms = self._mean.terms_of(self._design)
        variances = np.zeros(len(terms))
        is_lone = np.zeros(len(terms), dtype=bool)
        for levels, block in zip(covariates.levels, covariates.blocks, strict=True):
            own = terms[:, block]
            if not own.size:
                continue
            # The terms were recovered from the design, so equal ones may differ by rounding.
            keys = np.round((own - own[0]) / (np.ptp(own) or 1.0), 6) + 0.0
            _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
            if levels is None and len(first) > 2:
                continue
            categories = own[first]
            for k in np.flatnonzero((counts == 1) & (len(first) > 1)):
                row = first[k]
                others = np.delete(categories, k, axis=0)
                terms[row, block] = others.mean(axis=0)
                variances[row] += self._variance(others @ self._slopes[block])
                is_lone[row] = True
        rows = np.flatnonzero(is_lone)
        return LoneRows(rows, self._mean.design(terms[rows]), variances[rows])
