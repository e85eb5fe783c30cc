"""Signs that the data want an option that is not set."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.runtime import warn
from skmvn._field.fit.odd_rows import departures
from skmvn._field.fitted import Fitted
from skmvn._field.model.anisotropy import UNLIKE_SPREAD
from skmvn._field.model.box_cox import has_pile
from skmvn._field.model.geometry import STRETCH
from skmvn._field.predict.posterior import Posterior
from skmvn._field.predict.predictor import Predictor
from skmvn._field.predict.upper_tail import has_rate_tail, rate_link
from skmvn._law.student import StudentLaw
from skmvn._law.transformed import TransformedLaw
from skmvn._linalg.neighbours import nearest_others, typical_spacing
from skmvn._tables.column import column_of
from skmvn._tables.suspicions import missing_code

#: With fewer rows, none of the signs can be told from chance.
_FEWEST_ROWS = 20
_FEWEST_LABELS = 6
_NEIGHBOURS = 12
#: In robust deviations, of y and of the warped y. Real wind and soil metals reach about half.
_WILD = 20.0
_WILD_WHEN_WARPED = 7.0
#: Sites this much closer along one axis than across it lie on lines, like drill holes.
_UNLIKE_SPACING = 10
#: A half-normal law has a skewness of 1, and the skew part cannot give more.
_STRONG_SKEWNESS = 1.0
#: Predicted counts of so many times the observed ones are worth a warning.
_INFLATED = 1.3


def warn_of_misfit(posterior: Posterior, labels: Any) -> None:
    """Give one warning for each sign. `labels` name the rows."""
    data = posterior.data
    if data.counts is None and len(data) >= _FEWEST_LABELS and set(np.unique(data.y)) == {0.0, 1.0}:
        warn(
            "y holds only 0 and 1, and this field's predictions are not probabilities: they can "
            "lie outside that range. Use ProbitField."
        )
        return
    if len(data) < _FEWEST_ROWS or not np.ptp(data.y) or data.counts is not None:
        return
    wild = _wild_row(posterior, labels)
    # One wild row makes any errors skewed, and has its own remedy.
    for message in (wild or _skewed_errors(posterior), _pile(posterior), _unlike_axes(posterior)):
        if message:
            warn(message)


def warn_of_inflated_rates(predictor: Predictor) -> None:
    """A lognormal rate that fits many zeros has too long an upper tail, and so too high a mean."""
    data = predictor.fitted.data
    if not has_rate_tail(predictor.fitted) or len(data) < _FEWEST_ROWS:
        return
    rows = data.typical_rows(1000)
    mode = predictor.mode
    marginals = mode.marginals(data.left_out(rows)).plus(mode.values["nugget"])
    links = StudentLaw(marginals.mean, np.sqrt(marginals.error_variance))
    counts, sizes = data.counts[rows].T
    expected = sizes @ TransformedLaw(links, rate_link(mode, marginals)).mean()
    if expected > _INFLATED * counts.sum() + 5 * np.sqrt(expected):
        warn(
            f"The leave-one-out predictions of counts add up to {expected:,.0f}, and the "
            f"observed ones to {counts.sum():,.0f}, as when there are too many zeros for a "
            "lognormal rate. Fit ProbitField to y > 0 and CountField to those rows, and multiply."
        )


def warn_of_wild_rows(fitted: Fitted, labels: Any) -> None:
    """Say that rows were set aside, where the user did not ask for it. `labels` name X's rows."""
    aside = fitted.set_aside
    if aside is None or not len(aside.wild):
        return
    rows = np.flatnonzero(aside.sources >= len(fitted.data))
    row = rows[np.argmax(aside.chances[rows])]
    y = aside.wild.y[aside.sources[row] - len(fitted.data)]
    more = f", and so were {len(rows) - 1} more rows" if len(rows) > 1 else ""
    warn(
        f"Row {labels[row]} contradicts its neighbours: y is {y:g} there. It was set aside as "
        f"wild{more}; see outlier_probability_. If it is an error, drop it or set robust=True; if "
        "it is real, set robust=False."
    )


def _wild_row(posterior: Posterior, labels: Any) -> str | None:
    """The fit bends towards a wild row, so this uses the raw y, and not the fit's errors."""
    model = posterior.model
    data = posterior.data
    rows = np.flatnonzero(data.is_measured)
    if len(rows) < _FEWEST_ROWS:
        return None
    points = posterior.kernel(data.inputs[rows]).sites
    nearest = nearest_others(KDTree(points), points, _NEIGHBOURS, np.arange(len(rows)))
    raw = departures(data.y[rows], nearest)
    is_wild = raw > _WILD
    if is_wild.any() and (model.warp.curve or model.mean.names):
        # What a warp or a covariate explains is not wild.
        residuals = posterior.evaluation.terms.residuals.value[rows]
        is_wild &= departures(residuals, nearest) > _WILD_WHEN_WARPED
    if not is_wild.any():
        return None
    worst = int(np.argmax(raw * is_wild))
    more = f" So do {is_wild.sum() - 1} more rows." if is_wild.sum() > 1 else ""
    return (
        f"Row {labels[rows[worst]]} contradicts its neighbours: y is {data.y[rows[worst]]:g} where "
        f"theirs is about {np.median(data.y[rows[nearest[worst]]]):g}, {raw[worst]:.0f} robust "
        f"deviations away.{more} If it is an error or a code for a missing value, drop it; if "
        "it is real, a warp and local_scale=True, as in AutoField, limit its harm."
    )


def _pile(posterior: Posterior) -> str | None:
    data = posterior.data
    measured = data.y[data.is_measured]
    count = np.count_nonzero(measured == data.y.min())
    is_piled = has_pile(measured, data.y.min(), len(data))
    # A code for a missing value has had its own warning, and is no floor.
    if not is_piled or missing_code(column_of("y", data.y)) == data.y.min():
        return None
    return (
        f"{count / len(data):.0%} of y equals its least value, {data.y.min():g}, as with dry days "
        f"or a detection limit, and predictions will go below it. Set floor={data.y.min():g}."
    )


def _unlike_axes(posterior: Posterior) -> str | None:
    model = posterior.model
    data = posterior.data
    sites = data.sites[:, np.ptp(data.sites, axis=0) > 0]
    is_isotropic = not model.features and STRETCH not in posterior.values
    if not is_isotropic or model.geometry.metric == "geographic" or sites.shape[1] < 2:
        return None
    spreads = np.ptp(sites, axis=0)
    cause = "spread"
    ratio = spreads.max() / spreads.min()
    if ratio <= UNLIKE_SPREAD:
        across = max(typical_spacing(np.delete(sites, k, axis=1)) for k in range(sites.shape[1]))
        cause = "spacing"
        ratio = across / data.spacing
        if ratio <= _UNLIKE_SPACING:
            return None
    return (
        f"The coordinates differ {ratio:,.0f} times in {cause}, but share one length scale. Set "
        "anisotropy='axes', or name a column that is no coordinate, like elevation, in covariates."
    )


def _skewed_errors(posterior: Posterior) -> str | None:
    model = posterior.model
    data = posterior.data
    if model.knots is None or model.warp.curve or not data.is_measured.all():
        return None
    errors = posterior.held_out_errors(data.typical_rows(1000))
    z = (errors - errors.mean()) / (errors.std() or 1.0)
    skewness = float(np.mean(z**3))
    # Its standard error is the root of 6 / n for normal errors, and far more for heavy tails.
    chance = max(4.5 * np.sqrt(6), 1.5 * np.std(z**3 - 3 * z)) / np.sqrt(len(z))
    # A warp can only undo a skewness of y's own sign.
    if skewness * data.skew_sign < max(_STRONG_SKEWNESS, chance):
        return None
    return (
        f"The leave-one-out errors have a skewness of {skewness:.1f}, which the skew part does not "
        "capture. Set warp='boxcox', or use AutoField."
    )
