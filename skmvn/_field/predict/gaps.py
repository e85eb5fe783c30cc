"""Predictions in gaps, which pass by degrees from the mode to the fits of thinned samples."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted, Thinned
from skmvn._field.likelihood.censored import likelihood_of
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.model.observations import Places
from skmvn._field.predict.local_scale import Roughness
from skmvn._field.predict.posterior import Marginals, Posterior


class GapFiller:
    """Kriges from all the data, with a sample's parameters and that sample's roughness."""

    def __init__(self, fitted: Fitted, likelihood: Likelihood, thinned: Thinned) -> None:
        self._fitted, self._likelihood, self._thinned = fitted, likelihood, thinned
        self._rows = fitted.data.typical_rows(thinned.size)

    @cached_property
    def _posterior(self) -> Posterior:
        fitted, values = self._fitted, self._thinned.values
        # The nearest sites crowd on one shore of a gap, so it takes more of them to reach another.
        return Posterior(self._likelihood.fresh(), values, fitted.form, fitted.seed, breadth=4)

    @cached_property
    def sample(self) -> Posterior:
        """The posterior given the sample alone."""
        fitted, values = self._fitted, self._thinned.values
        model, data = replace(fitted.model, knots=None), fitted.data.take(self._rows)
        likelihood = likelihood_of(model, data, fitted.algebra, values, None)
        return Posterior(likelihood, values, fitted.form, fitted.seed)

    @cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self.sample)

    def _factors(self, places: Places) -> Array:
        if self._thinned.local is None:
            return np.ones(len(places))
        if places.left_out is not None:
            own = np.full(len(self._fitted.data), -1)
            own[self._rows] = np.arange(len(self._rows))
            places = replace(places, left_out=own[places.left_out])
        return self._roughness.factors(places, self._thinned.local)

    def blend(self, nearer: Marginals, places: Places, depths: Array, is_noisy: bool) -> Marginals:
        """Its own say grows from none to all with the log of the depth."""
        start, end = self._thinned.start, self._thinned.end
        rows = np.flatnonzero(depths > start)
        if not len(rows):
            return nearer
        share = np.minimum(np.log(depths[rows] / start) / math.log(end / start), 1.0)
        places = places.take(rows)
        # What a sample's nugget has over the mode's is the field's own fine detail.
        nugget = self._thinned.values["nugget"]
        nugget -= 0 if is_noisy else min(nugget, self._fitted.values["nugget"])
        own = self._posterior.marginals(places).scaled(self._factors(places), nugget)
        mean, variance, _, spread = (np.copy(column) for column in nearer)
        mean[rows] += share * (own.mean - mean[rows])
        variance[rows] += share * (own.error_variance - variance[rows])
        spread[rows] *= 1 - share
        return Marginals(mean, variance, nearer.loadings, spread)
