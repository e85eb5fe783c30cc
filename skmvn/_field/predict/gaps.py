"""Predictions in gaps, which pass by degrees from the mode to the fits of thinned samples."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted, Thinned
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.likelihood.propagated import likelihood_of
from skmvn._field.model.geometry import Depths
from skmvn._field.model.observations import Places
from skmvn._field.predict.local_scale import Roughness, choose_local_scale
from skmvn._field.predict.posterior import Marginals, Posterior

#: Times the fit's neighbours. The nearest rows lie on one side of a gap, so it takes more of them.
_BREADTH = 4


class _Subsample(NamedTuple):
    posterior: Posterior
    #: For each training row, its position in the sample, or -1.
    positions: Array


class Gaps:
    """The thinned fits of a field, from the densest sample to the thinnest. There may be none."""

    def __init__(self, fitted: Fitted, likelihood: Likelihood) -> None:
        self._fitted = fitted
        self._levels = [_Level(fitted, likelihood, k) for k in range(len(fitted.thinned))]

    @cached_property
    def _depths(self) -> Depths:
        fitted = self._fitted
        return Depths(fitted.model.kernel.with_derived(fitted.values), fitted.data.sites)

    def choose_local_scales(self, dfs: tuple[float, float]) -> tuple[Thinned, ...]:
        """Give each thinned fit its own local scale, with those tails, and return them."""
        for level in self._levels:
            local = choose_local_scale(level.own_sample.posterior, dfs)
            level.thinned = replace(level.thinned, local=local)
        return tuple(level.thinned for level in self._levels)

    def blend(self, marginals: Marginals, places: Places, is_noisy: bool) -> Marginals:
        """Move the mode's `marginals` towards each thinned fit's, where the gap is deep enough."""
        if self._levels:
            depths = self._depths.at(places.sites, places.left_out is not None)
            for level in self._levels:
                marginals = level.blend(marginals, places, depths, is_noisy)
        return marginals


class _Level:
    """Kriges with one sample's parameters and roughness, from the next denser sample.

    Deep in a gap, level k replaces the variance, and has the weight 1 / (k + 1) in the mean. So the
    levels' means are averaged: the denser ones have more rows at the gap's edge, and the thinner
    ones reach further across it.
    """

    def __init__(self, fitted: Fitted, likelihood: Likelihood, number: int) -> None:
        self._fitted = fitted
        self._likelihood = likelihood
        self._number = number
        self.thinned = fitted.thinned[number]

    def _given(self, number: int, breadth: int) -> _Subsample:
        """The posterior at this level's values, given the sample of a level; -1 is all the rows."""
        fitted = self._fitted
        values = self.thinned.values
        if number < 0:
            likelihood = self._likelihood.fresh()
            positions = np.arange(len(fitted.data))
        else:
            rows = fitted.data.typical_rows(fitted.thinned[number].size)
            model = replace(fitted.model, knots=None)
            likelihood = likelihood_of(model, fitted.data.take(rows), fitted.algebra, values, None)
            positions = np.full(len(fitted.data), -1)
            positions[rows] = np.arange(len(rows))
        posterior = Posterior(likelihood, values, fitted.form, fitted.seed, breadth)
        return _Subsample(posterior, positions)

    @cached_property
    def own_sample(self) -> _Subsample:
        return self._given(self._number, breadth=2)

    @cached_property
    def _denser_sample(self) -> _Subsample:
        return self._given(self._number - 1, _BREADTH)

    @cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self.own_sample.posterior)

    def _factors(self, places: Places) -> Array:
        if self.thinned.local is None:
            return np.ones(len(places))
        if places.left_out is not None:
            places = replace(places, left_out=self.own_sample.positions[places.left_out])
        return self._roughness.factors(places, self.thinned.local)

    def _moments(self, places: Places) -> Array:
        """Shape (2, n_places): the noise-free means and variances."""
        posterior, positions = self._denser_sample
        moments = np.array(posterior.marginals(replace(places, left_out=None))[:2])
        if places.left_out is not None:
            # A row that the sample lacks is left out already.
            own = positions[places.left_out]
            if (own >= 0).any():
                left_out = posterior.data.left_out(own[own >= 0])
                moments[:, own >= 0] = posterior.marginals(left_out)[:2]
        return moments

    def blend(self, nearer: Marginals, places: Places, depths: Array, is_noisy: bool) -> Marginals:
        """Its share grows from 0 to 1 with the log of the depth, between its start and its end."""
        start = self.thinned.start
        rows = np.flatnonzero(depths > start)
        if not len(rows):
            return nearer
        share = np.minimum(np.log(depths[rows] / start) / math.log(self.thinned.end / start), 1.0)
        nugget = self.thinned.values["nugget"]
        if not is_noisy:
            # What a sample's nugget has over the mode's is the field's own fine detail.
            nugget -= min(nugget, self._fitted.values["nugget"])
        places = places.take(rows)
        own_mean, own_variance = self._moments(places)
        own_variance = self._factors(places) * (own_variance + nugget)
        mean = nearer.mean.copy()
        variance = nearer.error_variance.copy()
        spread = nearer.spread.copy()
        mean[rows] += share * (own_mean - mean[rows]) / (self._number + 1)
        variance[rows] += share * (own_variance - variance[rows])
        spread[rows] *= 1 - share
        return Marginals(mean, variance, nearer.loadings, spread)
