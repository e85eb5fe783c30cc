"""Rows that a robust fit sets aside: exact copies of others, and wild ones.

A row's chance of being wild compares two densities of its standardised leave-one-out error: that
of a regular row, and a Cauchy's that is four times as wide. The share of wild rows is fitted by EM.
Wild rows distort the fit by which they are judged, so it is repeated without them.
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
from skmvn._field.model.laws.contamination import Contamination
from skmvn._field.model.observations import Observations
from skmvn._field.predict.posterior import Posterior
from skmvn._field.solvers.neighbours import NearRows
from skmvn._tables.table import matching_rows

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


def first_copies(sample: Sample) -> Array:
    """For each row, the position of the first one that it is a copy of, or else its own.

    Rounded readings at one place can agree by chance, and are then no copies. They are told by two
    signs together: readings at a place also differ, and most values of y occur at several places.
    """
    inputs = matching_rows(sample.table, sample.table)
    whole = np.column_stack([inputs, sample.y, sample.noise, sample.censored])
    _, first, group = np.unique(whole, axis=0, return_index=True, return_inverse=True)
    do_readings_differ = len(first) > len(np.unique(inputs))
    is_rounded = len(np.unique(sample.y)) < 0.5 * len(first)
    if (do_readings_differ and is_rounded) or len(first) < _FEWEST_ROWS:
        return np.arange(len(inputs))
    return first[group.ravel()]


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
    if len(others):
        more, more_deviations = posterior.errors(others.places, others)
        raw = np.r_[raw, more]
        deviations = np.r_[deviations, more_deviations]
    # A y outside the warp's range has an infinite error, and a limit has none.
    is_measured = np.r_[data.is_measured, others.is_measured]
    raw = np.where(is_measured, np.clip(raw, -1e3, 1e3), 0.0)
    z = raw / deviations
    kernel = posterior.kernel(np.r_[data.inputs, others.inputs])
    nearest = NearRows(kernel).find(kernel, _NEIGHBOURS, np.arange(len(z)))
    overall = median_abs_deviation(z[is_measured], scale="normal")
    # Half of the absolute values of a standard normal lie below 0.6745.
    local = np.median(np.abs(z[nearest]), axis=1) / 0.6745
    standard = z / np.maximum(np.maximum(overall, local), 1e-3)
    y = np.clip(posterior.warp.forward(np.r_[data.y, others.y]), -1e3, 1e3)
    in_y = raw / (median_abs_deviation(y[is_measured], scale="normal") or 1.0)
    residuals = y - posterior.model.mean.at(posterior.values, np.r_[data.design, others.design])
    is_supported = _is_supported(raw, residuals, nearest)
    # Two wild rows may lie side by side. One that stays set aside is no witness for the other.
    is_wild = (np.arange(len(z)) >= len(data)) & ~is_supported
    return Errors(raw, standard, in_y, is_supported & ~is_wild[nearest[:, 0]])


def _is_supported(errors: Array, residuals: Array, nearest: Array) -> Array:
    """The nearest row must depart clearly from those around, by a third of the row's own error."""
    departures = residuals - np.median(residuals[nearest], axis=1)
    clear = _GROSS_IN_Y * median_abs_deviation(departures, scale="normal")
    return np.sign(errors) * departures[nearest[:, 0]] > np.maximum(clear, np.abs(errors) / 3)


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


def find_wild_rows(pilot: Pilot, sample: Sample, refit: Callable[[Sample], Pilot]) -> WildRows:
    """`pilot` is the fit to the whole sample, and `refit` makes one to a part of it."""
    design = np.c_[np.ones(len(sample.y)), pilot.setup.fitted.data.design]
    is_wild = np.zeros(len(sample.y), dtype=bool)
    for n_rounds in range(_MOST_ROUNDS + 1):
        fitted = pilot.setup.fitted
        gaussian = replace(fitted, model=replace(fitted.model, knots=None))
        likelihood = None if pilot.rows is None else gaussian.likelihood(pilot.best.values, None)
        wild = fitted.data.take(np.arange(0))
        if is_wild.any():
            wild = observations(fitted.model, sample.take(np.flatnonzero(is_wild)))
        errors = _errors(_posterior(pilot, likelihood), wild)
        chances = np.empty(len(is_wild))
        chances[np.argsort(is_wild, kind="stable")] = _chances(errors)
        now_wild = (chances > 0.5) & ~_is_needed(design, chances > 0.5)
        # The last few doubtful rows are not worth another fit.
        n_changed = np.count_nonzero(now_wild != is_wild)
        if n_changed <= 0.1 * is_wild.sum() or n_rounds == _MOST_ROUNDS:
            break
        is_wild = now_wild
        pilot = refit(sample.take(np.flatnonzero(~is_wild)))
    is_gross = bool(is_wild.any()) and errors.has_gross(_GROSS)
    return WildRows(pilot, is_wild, chances, errors.raw[len(fitted.data) :], is_gross)


def _is_needed(design: Array, is_dropped: Array) -> Array:
    """The rows without which the mean would lose a coefficient, such as all of a category."""
    kept = design[~is_dropped]
    lost = null_space(kept.T @ kept, rcond=1e-10)
    return np.abs(design @ lost).sum(axis=1) > 1e-6


def can_have_wild_rows(setup: Setup, sample: Sample) -> bool:
    """Not if the rows are few or constant, or if a nugget of 0 has merged some."""
    data = setup.fitted.data
    y = data.y[data.is_measured]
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
