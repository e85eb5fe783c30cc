"""Each site's own law in the user's units, from the mode's posterior or from the members'."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted
from skmvn._field.model.geometry import Depths
from skmvn._field.model.observations import Places
from skmvn._field.predict.gaps import GapFiller
from skmvn._field.predict.local_scale import EVEN, Roughness, choose_local_scale
from skmvn._field.predict.mixture import MixtureLaw, grouped, knot_shape
from skmvn._field.predict.posterior import Marginals, Posterior
from skmvn._law.ensemble import Ensemble
from skmvn._law.protocol import Law
from skmvn._law.student import NORMAL, StudentLaw
from skmvn._law.transformed import TransformedLaw
from skmvn._normal.student import Tails

#: In working units, a deviation below this is the rounding of a variance.
_RESOLUTION = 1e-8
#: The normal scores at which the knots' share is cut into groups: few for members, else many.
_FEW_CUTS, _MANY_CUTS = np.linspace(-2, 2, 6), np.linspace(-3, 3, 25)
_NO_NOISE = np.zeros(1), np.ones(1)


class Predictor:
    """What is rebuilt from a stored fit, and cached."""

    def __init__(self, fitted: Fitted, n_jobs: int | None) -> None:
        self.fitted = fitted
        self._likelihood = fitted.likelihood(fitted.values, n_jobs)
        self.mode = Posterior(self._likelihood, fitted.values, fitted.form, fitted.seed)
        self._roughness = Roughness(self.mode)

    @property
    def is_copula(self) -> bool:
        """Whether the margins are not those of the mode's own joint law."""
        fitted = self.fitted
        has_own_noise = fitted.model.law.noise_mixture(fitted.values) is not None
        return fitted.members is not None or fitted.local is not None or has_own_noise

    @property
    def is_linear(self) -> bool:
        """Whether y's mean and variance follow from the mode's."""
        return self.mode.warp.is_linear and not self.is_copula

    @cached_property
    def _members(self) -> list[tuple[Posterior, float]]:
        fitted, members = self.fitted, self.fitted.members
        if members is None or not members.values:
            return [(self.mode, 1.0)]
        likelihood = self._likelihood.fresh()
        posteriors = [Posterior(likelihood, v, fitted.form, fitted.seed) for v in members.values]
        return list(zip(posteriors, members.weights, strict=True))

    @cached_property
    def _gap_fillers(self) -> list[GapFiller]:
        return [
            GapFiller(self.fitted, self._likelihood, k) for k in range(len(self.fitted.thinned))
        ]

    @cached_property
    def _depths(self) -> Depths:
        return Depths(self.mode.values, self.fitted.data.sites)

    def choose_local_scales(self) -> None:
        """For the mode, and with its tails for each thinned sample."""
        local = choose_local_scale(self.mode)
        thinned = tuple(
            replace(each, local=choose_local_scale(filler.own[0], local.dfs))
            for each, filler in zip(self.fitted.thinned, self._gap_fillers, strict=True)
        )
        self.fitted = replace(self.fitted, local=local, thinned=thinned)
        vars(self).pop("_gap_fillers", None)

    def _across_gaps(self, each: Marginals, places: Places, is_noisy: bool) -> Marginals:
        if self.fitted.thinned:
            depths = self._depths.at(places.sites, places.left_out is not None)
            for filler in self._gap_fillers:
                each = filler.blend(each, places, depths, is_noisy)
        return each

    def parts(self, size: int, needs_shape: bool) -> list[slice]:
        """Chunks of sites. More than the first two moments need draws of the knots."""
        draws = self.mode.draws() if needs_shape or not self.is_linear else None
        extra = (4 * draws.fixed.shape[1] if draws else 0) + 256 * (not self.is_linear)
        return self.mode.parts(size, len(self.mode.effects.mean), extra)

    def known_noise(self, posterior: Posterior, mean: Array, noise: Array) -> Array:
        """Variances on the working scale, by the warp's slope at the prediction."""
        if not noise.any():
            return noise
        y = np.clip(
            posterior.warp.inverse(mean), self.fitted.data.y.min(), self.fitted.data.y.max()
        )
        return noise * np.exp(2 * posterior.warp.log_slope(y))

    def noise(self, posterior: Posterior, mean: Array, noise: Array | None) -> Array:
        """The variance of a new observation's noise; with None, of no noise."""
        if noise is None:
            return np.zeros(len(mean))
        variances, weights = _noise_mixture(posterior)
        own = posterior.values["nugget"] + weights @ variances
        return own + self.known_noise(posterior, mean, noise)

    def law(self, places: Places, noise: Array | None, needs_shape: bool) -> Law:
        """At one chunk of sites."""
        mode = self.mode
        if self.is_copula and mode.knots is None:
            return self._ensemble(places, noise, None, None)
        each = mode.marginals(places)
        draws = mode.draws() if each.loadings.size and (needs_shape or not self.is_linear) else None
        if self.is_copula:
            shape = knot_shape(each.loadings, draws) if draws else None
            return self._ensemble(places, noise, each, shape)
        variance = each.error_variance + self.noise(mode, each.mean, noise)
        if draws is None:
            base = StudentLaw(each.mean, np.sqrt(variance + each.spread), resolution=_RESOLUTION)
            return TransformedLaw(base, mode.warp)
        if needs_shape:
            mixture = MixtureLaw(
                each.mean, np.sqrt(variance), each.loadings, each.spread, draws, _RESOLUTION
            )
            return TransformedLaw(mixture, mode.warp)
        offsets, weights = grouped(knot_shape(each.loadings, draws), _MANY_CUTS)
        return Ensemble(
            _components(mode, each._replace(error_variance=variance), offsets, weights, NORMAL),
            weights,
        )

    def _ensemble(
        self, places: Places, noise: Array | None, own: Marginals | None, shape: Array | None
    ) -> Ensemble:
        """The knots' share has the mode's shape in every member, with the member's own moments."""
        members, is_noisy = self.fitted.members, noise is not None
        local = self.fitted.local or EVEN
        tails = Tails(*local.dfs).capped(members.df if members else math.inf)
        factors = self._roughness.factors(places, local)
        offsets, shares = np.zeros((len(places), 1)), np.ones(1)
        if shape is not None:
            offsets, shares = grouped(shape, _FEW_CUTS)
        laws, weights = [], []
        for posterior, weight in self._members:
            each = own if own and posterior is self.mode else posterior.marginals(places)
            each = each.scaled(factors, is_noisy * posterior.values["nugget"])
            each = self._across_gaps(each, places, is_noisy)
            if noise is not None:
                known = self.known_noise(posterior, each.mean, noise)
                each = each._replace(error_variance=each.error_variance + known)
            sign = np.sign(posterior.values.get("skew", 0) * self.mode.values.get("skew", 0))
            mixture = _noise_mixture(posterior) if is_noisy else _NO_NOISE
            for variance, chance in zip(*mixture, strict=True):
                noisy = each._replace(error_variance=each.error_variance + variance)
                laws += _components(posterior, noisy, sign * offsets, shares, tails)
                weights.append(weight * chance * shares)
        return Ensemble(laws, np.concatenate(weights))


def _noise_mixture(posterior: Posterior) -> tuple[Array, Array]:
    """The variances and the weights of the observation law's error in a new row."""
    return posterior.model.law.noise_mixture(posterior.values) or _NO_NOISE


def _components(
    posterior: Posterior, each: Marginals, offsets: Array, shares: Array, tails: Tails
) -> list[TransformedLaw]:
    """A law for each group of the knots' share, whose standardised means are `offsets`."""
    variance = each.error_variance + each.spread
    between = each.spread * (offsets**2 @ shares)
    # The groups must overlap, or the density would have a bump for each.
    step = np.median(np.abs(np.diff(offsets)), axis=1) if len(shares) > 1 else 0.0
    most = variance / (1 + 0.3 * step**2)
    kept = np.minimum(between, most)
    offsets = offsets * np.sqrt(each.spread * kept / np.maximum(between, 1e-300))[:, None]
    scale = np.sqrt(variance - kept)
    return [
        TransformedLaw(StudentLaw(each.mean + offset, scale, tails, _RESOLUTION), posterior.warp)
        for offset in offsets.T
    ]
