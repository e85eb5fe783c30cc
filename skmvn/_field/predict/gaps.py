"""Predictions in gaps, which pass by degrees from the mode to the fits of thinned samples."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.likelihood.propagated import likelihood_of
from skmvn._field.model.observations import Places
from skmvn._field.predict.local_scale import Roughness
from skmvn._field.predict.posterior import Marginals, Posterior

#: The nearest sites crowd on one shore of a gap, so it takes more of them to reach another.
_BREADTH = 4


class GapFiller:
    """Kriges with one sample's parameters and roughness, from the next denser sample.

    The first takes over from the mode. Each later one takes over the variance, but shares the mean
    equally with those before it: they see the near shore best, and it sees furthest.
    """

    def __init__(self, fitted: Fitted, likelihood: Likelihood, level: int) -> None:
        self._fitted, self._likelihood, self._level = fitted, likelihood, level
        self._thinned = fitted.thinned[level]

    def _given(self, level: int, breadth: int) -> tuple[Posterior, Array]:
        """The posterior given a sample, and each row's place in it, or -1. Level -1 is all rows."""
        fitted, values = self._fitted, self._thinned.values
        likelihood, places = self._likelihood.fresh(), np.arange(len(fitted.data))
        if level >= 0:
            rows = fitted.data.typical_rows(fitted.thinned[level].size)
            model, data = replace(fitted.model, knots=None), fitted.data.take(rows)
            likelihood = likelihood_of(model, data, fitted.algebra, values, None)
            places[:], places[rows] = -1, np.arange(len(rows))
        return Posterior(likelihood, values, fitted.form, fitted.seed, breadth), places

    @cached_property
    def own(self) -> tuple[Posterior, Array]:
        return self._given(self._level, breadth=2)

    @cached_property
    def _denser(self) -> tuple[Posterior, Array]:
        return self._given(self._level - 1, _BREADTH)

    @cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self.own[0])

    def _factors(self, places: Places) -> Array:
        if self._thinned.local is None:
            return np.ones(len(places))
        if places.left_out is not None:
            places = replace(places, left_out=self.own[1][places.left_out])
        return self._roughness.factors(places, self._thinned.local)

    def _moments(self, places: Places) -> Array:
        """The noise-free means and variances. A row that the sample lacks is left out already."""
        posterior, positions = self._denser
        out = np.array(posterior.marginals(replace(places, left_out=None))[:2])
        if places.left_out is not None and (is_held := positions[places.left_out] >= 0).any():
            held = posterior.data.left_out(positions[places.left_out[is_held]])
            out[:, is_held] = posterior.marginals(held)[:2]
        return out

    def blend(self, nearer: Marginals, places: Places, depths: Array, is_noisy: bool) -> Marginals:
        """Its own say grows with the log of the depth."""
        start, end = self._thinned.start, self._thinned.end
        rows = np.flatnonzero(depths > start)
        if not len(rows):
            return nearer
        share = np.minimum(np.log(depths[rows] / start) / math.log(end / start), 1.0)
        # What a sample's nugget has over the mode's is the field's own fine detail.
        nugget, places = self._thinned.values["nugget"], places.take(rows)
        nugget -= 0 if is_noisy else min(nugget, self._fitted.values["nugget"])
        own_mean, own_variance = self._moments(places)
        mean = nearer.mean.copy()
        variance = nearer.error_variance.copy()
        spread = nearer.spread.copy()
        mean[rows] += share * (own_mean - mean[rows]) / (self._level + 1)
        own_variance = self._factors(places) * (own_variance + nugget)
        variance[rows] += share * (own_variance - variance[rows])
        spread[rows] *= 1 - share
        return Marginals(mean, variance, nearer.loadings, spread)
