"""What predicts from a stored fit. It is rebuilt on first use, and cached."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted
from skmvn._field.model.knots import Knots
from skmvn._field.model.observations import Places
from skmvn._field.predict.copula import CopulaLaw
from skmvn._field.predict.exact import ExactLaw
from skmvn._field.predict.gaps import Gaps
from skmvn._field.predict.knot_mixture import KnotGroups, group_laws, grouped, knot_shape
from skmvn._field.predict.law import FieldLaw
from skmvn._field.predict.local_scale import UNIFORM, Roughness, choose_local_scale
from skmvn._field.predict.posterior import NO_NOISE, Posterior
from skmvn._field.predict.upper_tail import has_rate_tail, moment_warp, rate_link, tail_warp
from skmvn._law.counts import NormalMixture
from skmvn._law.ensemble import Ensemble
from skmvn._normal.student import Tails

#: In each member, the knots' share is grouped between these normal scores.
_CUTS = np.linspace(-2, 2, 6)


class Predictor:
    """Holds the posterior at the fitted parameters, `mode`, and what is averaged around it."""

    def __init__(self, fitted: Fitted, n_jobs: int | None) -> None:
        self.fitted = fitted
        self.likelihood = fitted.likelihood(fitted.values, n_jobs)
        self.mode = Posterior(self.likelihood, fitted.values, fitted.form, fitted.seed)
        self._roughness = Roughness(self.mode)
        self._gaps = Gaps(fitted, self.likelihood)
        self._n_jobs = n_jobs
        self._widened: Predictor | None = None

    def choose_local_scales(self) -> None:
        """Add to `fitted` the local scale of the mode, and that of each thinned sample."""
        local = choose_local_scale(self.mode)
        thinned = self._gaps.choose_local_scales(local.dfs)
        self.fitted = replace(self.fitted, local=local, thinned=thinned)

    def law(self, places: Places, noise: Array | None) -> FieldLaw:
        """The predictive distribution. This alone chooses between the two constructions."""
        fitted = self.fitted
        knots = self.mode.knots
        if knots and (needed := knots.covering(places)) is not knots:
            return self._with_knots(needed).law(places, noise)
        has_own_errors = fitted.model.law.noise_mixture(fitted.values) is not None
        is_mixture = fitted.members or fitted.local or fitted.thinned or has_own_errors
        if is_mixture or has_rate_tail(fitted):
            return CopulaLaw(self.mode, places, noise, self._mixture)
        return ExactLaw(self.mode, places, noise)

    @single_threaded_blas()
    def links(self, places: Places) -> NormalMixture:
        """For a field with a link: that of a new row's rate, with a component for each member."""
        level = self.fitted.model.warp.level
        moments = [(member.moments(places), member.values["nugget"]) for member, _ in self._members]
        means = np.array([level + mean for (mean, _), _ in moments])
        variances = np.array([variance + nugget for (_, variance), nugget in moments])
        return NormalMixture(means, variances, np.array([weight for _, weight in self._members]))

    def _with_knots(self, knots: Knots) -> "Predictor":
        """For new replicates. No row reaches their knots, so those keep their prior."""
        last = self._widened
        if (
            last is None
            or last.mode.knots is None
            or len(last.mode.knots.sites) != len(knots.sites)
        ):
            model = replace(self.fitted.model, knots=knots)
            with single_threaded_blas():
                last = self._widened = Predictor(replace(self.fitted, model=model), self._n_jobs)
        return last

    @cached_property
    def _members(self) -> list[tuple[Posterior, float]]:
        """The posteriors that are averaged, with their weights."""
        fitted = self.fitted
        if fitted.members is None or not fitted.members.values:
            return [(self.mode, 1.0)]
        likelihood = self.likelihood.fresh()
        return [
            (Posterior(likelihood, values, fitted.form, fitted.seed), weight)
            for values, weight in zip(fitted.members.values, fitted.members.weights, strict=True)
        ]

    def _mixture(self, places: Places, noise: Array | None) -> Ensemble:
        """Each site's mixture over the members, the noise's components and the knots' groups.

        The knots' share has the mode's shape in every member, with the member's own moments.
        """
        is_noisy = noise is not None
        local = self.fitted.local or UNIFORM
        df = self.fitted.members.df if self.fitted.members else math.inf
        tails = Tails(*local.dfs).capped(df)
        factors = self._roughness.factors(places, local)
        groups = self._knot_groups(places)
        laws = []
        weights = []
        is_regular = []
        for member, weight in self._members:
            nugget = member.values["nugget"] if is_noisy else 0.0
            marginals = member.marginals(places).plus(nugget).scaled(factors)
            marginals = self._gaps.blend(marginals, places, is_noisy)
            if noise is not None:
                marginals = marginals.plus(member.known_noise(marginals.mean, noise))
            # A member whose skew has the other sign has the mirror image of the mode's shape.
            sign = np.sign(member.values.get("skew", 0) * self.mode.values.get("skew", 0))
            own_groups = groups._replace(offsets=sign * groups.offsets)
            variances, chances = member.noise_mixture if is_noisy else NO_NOISE
            n_regular = member.model.law.n_regular or len(chances)
            for k, (variance, chance) in enumerate(zip(variances, chances, strict=True)):
                is_regular += [k < n_regular] * len(groups.shares)
                noisy = marginals.plus(variance)
                if has_rate_tail(self.fitted):
                    warp = rate_link(member, noisy)
                else:
                    warp = tail_warp(member, noisy)
                for_moments = moment_warp(member.warp, noisy, local, tails)
                laws += group_laws(noisy, own_groups, tails, warp, for_moments)
                weights.append(weight * chance * groups.shares)
        return Ensemble(laws, np.concatenate(weights), np.array(is_regular))

    def _knot_groups(self, places: Places) -> KnotGroups:
        """Those of the mode. Without knots, or for rows that are left out, there is one."""
        draws = self.mode.draws() if places.left_out is None else None
        if draws is None:
            return KnotGroups(np.zeros((len(places), 1)), np.ones(1))
        return grouped(knot_shape(self.mode.loadings(places), draws), _CUTS)
