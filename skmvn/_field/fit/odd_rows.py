"""Wild rows, which a robust fit sets aside.

A row's chance of being wild compares two densities of its standardised leave-one-out error: that
of a regular row, and a Cauchy's that is four times as wide. The share of wild rows is fitted by EM.
Wild rows distort the fit by which they are judged, so it is repeated without them. The first
repeat leaves out the rows that stand out in y itself, since a fitted warp can hide them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit
from scipy.stats import cauchy, median_abs_deviation
from scipy.stats import t as student

from skmvn._core.typing import Array
from skmvn._field.fit.building import observations
from skmvn._field.fit.sample import Sample
from skmvn._field.fit.selection import Pilot
from skmvn._field.fit.setup import Setup
from skmvn._field.fitted import Fitted, SetAside
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.model.box_cox import has_pile
from skmvn._field.model.laws.contamination import Contamination
from skmvn._field.model.observations import Observations
from skmvn._field.predict.posterior import Posterior
from skmvn._field.solvers.neighbours import NearRows

#: With fewer rows, a wild one cannot be told from the field.
_FEWEST_ROWS = 20
_MOST_ROUNDS = 4
#: The errors of regular rows have the heavy tails of real data.
_REGULAR_DF = 8
_WILD_WIDTH = 4.0
#: The rows whose errors give the local spread.
_NEIGHBOURS = 12
#: A gross error is this many standard deviations of y, and `_GROSS` of the errors. Wild rows
#: inflate the errors of a fit that has them, so there `_SUSPECT` is reason enough to look closer.
_GROSS_IN_Y = 3.0
_GROSS = 7.0
_SUSPECT = 4.0
#: The same in y itself, which may well be skewed.
_RAW_SUSPECT = 10.0
#: A neighbour supports a row only if it departs by so many robust standard deviations.
_CLEAR = 3.0


def departures(values: Array, nearest: Array) -> Array:
    """Each value's distance from its neighbours' median, in robust standard deviations.

    Those are the larger of the neighbours' own and that of all such distances.
    """
    around = values[nearest]
    middle = np.median(around, axis=1)
    gaps = np.abs(values - middle)
    # Nine normal values in ten lie within 1.645 deviations, and three in four within 1.15.
    usual = np.quantile(gaps[gaps > 0], 0.9, method="lower") / 1.645 if gaps.any() else 1.0
    local = np.quantile(np.abs(around - middle[:, None]), 0.75, axis=1, method="lower") / 1.15
    return gaps / np.maximum(usual, local)


def _counts_for_spread(data: Observations) -> Array:
    """The measured rows, without any pile of equal values at an end of y, such as dry days."""
    is_used = data.is_measured
    for end in (data.y.min(), data.y.max()):
        if has_pile(data.y, end, len(data)):
            is_used = is_used & (data.y != end)
    return is_used


def raw_suspects(pilot: Pilot) -> Array:
    """Whether each of all the rows stands out from its neighbours in y, and alone."""
    fitted = pilot.setup.fitted
    data = fitted.data
    kernel = fitted.model.kernel
    known = kernel.at(kernel.with_derived(pilot.best.values), data.inputs)
    nearest = NearRows(known).find(known, _NEIGHBOURS, np.arange(len(data)))
    gaps = data.y - np.median(data.y[nearest], axis=1)
    is_far = departures(data.y, nearest) > _RAW_SUSPECT
    return is_far & _counts_for_spread(data) & ~_is_supported(gaps, data.y, nearest)


class Errors(NamedTuple):
    """Each row's error, were it left out."""

    #: On the working scale.
    raw: Array
    #: Over its predicted standard deviation, and over a robust estimate of such ratios' spread.
    standard: Array
    #: Over a robust estimate of the standard deviation of the warped y.
    in_y: Array
    #: Whether its nearest neighbour stands out in the same direction, as in a real hot spot.
    is_supported: Array

    def has_gross(self, least: float) -> bool:
        """Whether any is so many standard deviations, and large beside y, and unsupported."""
        is_gross = (np.abs(self.standard) > least) & (np.abs(self.in_y) > _GROSS_IN_Y)
        return bool(np.any(is_gross & ~self.is_supported))


def _errors(posterior: Posterior, others: Observations) -> Errors:
    """Those of the posterior's own rows, and then of `others`, which it was not given."""
    data = posterior.data
    rows = np.arange(len(data))
    raw, deviations = posterior.errors(data.left_out(rows), data)
    # A y above the others' is judged on the warp's own curve, and not on its tangent.
    warp = posterior.warp.unbounded()
    if len(others):
        more, more_deviations = posterior.errors(others.places, others)
        high = np.maximum(others.y, data.y.max())
        raw = np.r_[raw, more + warp.forward(high) - posterior.warp.forward(high)]
        deviations = np.r_[deviations, more_deviations]
    # A y outside the warp's range has an infinite error, and a limit has none.
    is_measured = np.r_[_counts_for_spread(data), others.is_measured]
    raw = np.where(is_measured, np.clip(raw, -1e3, 1e3), 0.0)
    z = raw / deviations
    kernel = posterior.kernel(np.r_[data.inputs, others.inputs])
    nearest = NearRows(kernel).find(kernel, _NEIGHBOURS, np.arange(len(z)))
    overall = median_abs_deviation(z[is_measured], scale="normal")
    if np.any(data.is_measured & ~is_measured[: len(data)]):
        # The rows beside a pile are one long tail, whose middle says little of its reach.
        overall = np.quantile(np.abs(z[is_measured]), 0.9) / 1.645
    # Half of the absolute values of a standard normal lie below 0.6745.
    local = np.median(np.abs(z[nearest]), axis=1) / 0.6745
    standard = z / np.maximum(np.maximum(overall, local), 1e-3)
    y = np.clip(warp.forward(np.r_[data.y, others.y]), -1e3, 1e3)
    in_y = raw / (median_abs_deviation(y[is_measured], scale="normal") or 1.0)
    residuals = y - posterior.model.mean.at(posterior.values, np.r_[data.design, others.design])
    is_supported = _is_supported(raw, residuals, nearest)
    # Two wild rows may lie side by side. One that stays set aside is no witness for the other.
    is_wild = (np.arange(len(z)) >= len(data)) & ~is_supported
    return Errors(raw, standard, in_y, is_supported & ~is_wild[nearest[:, 0]])


def _is_supported(errors: Array, residuals: Array, nearest: Array) -> Array:
    """The nearest row must depart clearly from those around, by a third of the row's own error."""
    gaps = residuals - np.median(residuals[nearest], axis=1)
    clear = _CLEAR * median_abs_deviation(gaps, scale="normal")
    return np.sign(errors) * gaps[nearest[:, 0]] > np.maximum(clear, np.abs(errors) / 3)


def _chances(errors: Errors) -> Array:
    log_ratios = cauchy.logpdf(errors.standard, scale=_WILD_WIDTH)
    log_ratios -= student.logpdf(errors.standard, _REGULAR_DF)
    share = 0.02
    for _ in range(20):
        chances = expit(log_ratios + np.log(share / (1 - share)))
        chances[errors.is_supported | (errors.raw == 0)] = 0.0
        share = float(np.clip(chances.mean(), 1e-4, 0.2))
    return chances


def _posterior(pilot: Pilot, likelihood: Likelihood | None = None) -> Posterior:
    """At the pilot's values, given the rows of `likelihood`; by default the pilot's own."""
    objective = pilot.best.objective
    form = replace(objective.space.form, variance=False)
    own = likelihood or objective.likelihood
    return Posterior(own, pilot.best.values, form, pilot.setup.fitted.seed, breadth=1)


def has_suspects(pilot: Pilot) -> bool:
    """Whether any of the pilot's own rows may have a gross error."""
    posterior = _posterior(pilot)
    return _errors(posterior, posterior.data.take(np.arange(0))).has_gross(_SUSPECT)


class WildRows(NamedTuple):
    #: The fit to the other rows.
    pilot: Pilot
    #: For each row of the sample.
    is_wild: Array
    chances: Array
    #: The wild rows' own errors, on that fit's working scale.
    errors: Array
    #: Whether any error is gross beyond doubt, without which "auto" sets no row aside.
    is_gross: bool


def _errors_given(pilot: Pilot, sample: Sample, is_wild: Array) -> tuple[Errors, Observations]:
    """Those of the rows that the pilot has and then of the wild ones; and the latter rows."""
    fitted = pilot.setup.fitted
    gaussian = replace(fitted, model=replace(fitted.model, knots=None))
    likelihood = None if pilot.rows is None else gaussian.likelihood(pilot.best.values, None)
    wild = fitted.data.take(np.arange(0))
    if is_wild.any():
        wild = observations(fitted.model, sample.take(np.flatnonzero(is_wild)))
    return _errors(_posterior(pilot, likelihood), wild), wild


def find_wild_rows(
    pilot: Pilot, sample: Sample, suspects: Array, refit: Callable[[Sample], Pilot]
) -> WildRows:
    """`pilot` is the fit to the whole sample, and `refit` makes one to a part of it."""
    whole = pilot
    design = np.c_[np.ones(len(sample.y)), pilot.setup.fitted.data.design]
    is_wild = suspects & ~_is_needed(design, suspects)
    chances = is_wild.astype(float)
    for n_rounds in range(_MOST_ROUNDS + 1):
        pilot = refit(sample.take(np.flatnonzero(~is_wild))) if is_wild.any() else whole
        errors, wild = _errors_given(pilot, sample, is_wild)
        now = np.empty(len(is_wild))
        now[np.argsort(is_wild, kind="stable")] = _chances(errors)
        now[_is_needed(design, now > 0.5)] = 0.0
        # The last few doubtful rows are not worth another fit. They keep their earlier chances.
        has_changed = (now > 0.5) != is_wild
        is_settled = has_changed.sum() <= 0.1 * is_wild.sum() and not np.any(
            has_changed & (now > 0.99)
        )
        if is_settled or n_rounds == _MOST_ROUNDS:
            chances = np.where(has_changed, chances, now)
            break
        chances = now
        is_wild = now > 0.5
    is_gross = bool(is_wild.any()) and errors.has_gross(_GROSS)
    # The law of a wild error is on the working scale, whose warp turns straight.
    raw = _posterior(pilot).errors(wild.places, wild)[0] if len(wild) else np.empty(0)
    return WildRows(pilot, is_wild, chances, np.clip(raw, -1e3, 1e3), is_gross)


def _is_needed(design: Array, is_dropped: Array) -> Array:
    """The rows without which the mean would lose a coefficient, such as all of a category."""
    kept = design[~is_dropped]
    lost = null_space(kept.T @ kept, rcond=1e-10)
    return np.abs(design @ lost).sum(axis=1) > 1e-6


def can_have_wild_rows(setup: Setup, sample: Sample) -> bool:
    """Not if the rows are few or constant, or if a nugget of 0 has merged some."""
    data = setup.fitted.data
    y = data.y[_counts_for_spread(data)]
    return len(y) >= _FEWEST_ROWS and np.ptp(y) > 0 and len(data) == len(sample.y)


def with_set_aside(fitted: Fitted, sample: Sample, firsts: Array, found: WildRows | None) -> Fitted:
    """`fitted` is that to the rows of the whole `sample` that are neither copies nor wild."""
    distinct, positions = np.unique(firsts, return_inverse=True)
    is_wild = np.zeros(len(distinct), dtype=bool) if found is None else found.is_wild
    chances = np.zeros(len(distinct)) if found is None else found.chances
    wild = fitted.data.take(np.arange(0))
    log_likelihood = 0.0
    if found is not None and is_wild.any():
        wild = observations(fitted.model, sample.take(distinct[is_wild]))
        # The median square of a normal is 0.455 of its variance.
        law = Contamination(float(is_wild.mean()), float(np.median(found.errors**2)) / 0.455)
        fitted = replace(fitted, model=replace(fitted.model, law=law))
        log_likelihood = _wild_log_likelihood(fitted, law, wild, found.errors)
    ranks = np.argsort(np.argsort(is_wild, kind="stable"))
    aside = SetAside(wild, ranks[positions], chances[positions], None, log_likelihood)
    return replace(fitted, rows=distinct[~is_wild][fitted.rows], set_aside=aside)


def _wild_log_likelihood(
    fitted: Fitted, law: Contamination, wild: Observations, errors: Array
) -> float:
    """With the Cauchy density, so that it is finite for any y; the warp's slope is the data's."""
    y = np.clip(wild.y, fitted.data.y.min(), fitted.data.y.max())
    log_slopes = fitted.model.warp.at(fitted.values).log_slope(y)
    log_densities = cauchy.logpdf(errors, scale=np.median(np.abs(errors))) + log_slopes
    return float(
        np.sum(np.log(law.share) + log_densities) + len(fitted.data) * np.log1p(-law.share)
    )
