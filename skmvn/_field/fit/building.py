"""From an estimator's settings and validated arguments to a model and its observations."""

from typing import NamedTuple

import numpy as np

from skmvn._core.geography import read_latitude_first
from skmvn._core.typing import Array
from skmvn._field.fit.sample import Sample
from skmvn._field.fit.settings import Settings
from skmvn._field.kernels.base import Kernel
from skmvn._field.kernels.binding import BoundKernel, bind
from skmvn._field.model.anisotropy import Anisotropy, resolve_kind
from skmvn._field.model.covariance.matern import MaternFunction
from skmvn._field.model.covariates import Covariates
from skmvn._field.model.features import Features
from skmvn._field.model.geometry import Geometry
from skmvn._field.model.knots import Knots
from skmvn._field.model.lattice import place_knots
from skmvn._field.model.laws.censoring import Censoring
from skmvn._field.model.laws.counts import Counting, Probit
from skmvn._field.model.laws.protocol import ObservationLaw
from skmvn._field.model.link import Link, LinkPrior
from skmvn._field.model.mean import Mean
from skmvn._field.model.noise import Noise
from skmvn._field.model.observations import Observations
from skmvn._field.model.warp import Warp
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values
from skmvn._law.families import FAMILIES

#: On a link's scale, the prior standard deviation of the effect of one standard deviation of a
#: covariate. Classes that separate have no finite estimate without it (Gelman et al. 2008).
_LINK_COEFFICIENT_SD = 2.5


def _censor(sample: Sample, floor: float, ceiling: float) -> tuple[Array, Array]:
    """y and its censoring, with what is at or beyond a limit censored there."""
    y = np.clip(sample.y, floor, ceiling)
    given = sample.censored
    beyond = np.select([y <= floor, y >= ceiling], [-1, 1]).astype(np.int8)
    if np.any(beyond * given < 0):
        row = int(np.argmin(beyond * given))
        raise ValueError(
            f"censored says nothing of row {row}: its limit, {sample.y[row]:g}, is at or beyond "
            "floor or ceiling, and its value lies on the inner side. Drop the row."
        )
    censored = np.where(beyond, beyond, given)
    if censored.all():
        raise ValueError(
            f"All {len(y)} rows of y are censored, by censored, floor={floor:g} or "
            f"ceiling={ceiling:g}, so nothing gives the field a scale. Check those arguments."
        )
    return y, censored


class _Response(NamedTuple):
    """The parts of the rows and of the model that depend on the kind of y."""

    y: Array
    censored: Array
    counts: Array | None
    warp: Warp
    law: ObservationLaw


def _response(settings: Settings, sample: Sample) -> _Response:
    if sample.family is None:
        y, censored = _censor(sample, *settings.limits)
        warp = Warp.of(y, settings.warp, *settings.limits, censored == 0)
        return _Response(y, censored, None, warp, Censoring())
    counts = np.c_[sample.y, sample.sizes]
    if sample.family == "probit":
        link = Link.about(sample.y, sample.sizes, "binomial")
        return _Response(np.full(len(counts), 0.5), sample.censored, counts, link, Probit())
    rates = FAMILIES[sample.family].own_rate(sample.y, sample.sizes)
    link = Link.about(sample.y, sample.sizes, sample.family)
    return _Response(rates, sample.censored, counts, link, Counting(sample.family))


def _replicate_input(sample: Sample, features: tuple[Features, ...]) -> tuple[int, int]:
    """The number of replicates, and the column of the kernel's inputs that holds each row's."""
    start = 0
    for own in features:
        inputs = own.encode(sample.table)
        if own.positions == (sample.replicates,):
            break
        start += inputs.shape[1]
    return int(inputs.max()) + 1, start


def build(
    settings: Settings, sample: Sample, kernel: Kernel | None
) -> tuple[Model, Observations, Values]:
    """The model, its rows, and the values that the user's kernel holds."""
    covariates = Covariates.of(sample.table, sample.covariates)
    is_users = settings.kernel is not None
    coordinates = sample.table.select(sample.coordinates)
    X = coordinates.numbers()
    names = coordinates.names or [f"x{k}" for k in sample.coordinates]
    kind = None if is_users else resolve_kind(settings.anisotropy, X, sample.metric)
    latitude_first = sample.metric == "geographic" and read_latitude_first(coordinates.names)
    geometry = Geometry.of(X, sample.metric, latitude_first, by_column=kind == "axes")
    sites = geometry.sites(X)

    y, censored, counts, warp, law = _response(settings, sample)
    mean = Mean.of(covariates, X, settings.drift, names, geometry)
    encoded = covariates.encode(sample.table)[0]
    if settings.smooth_covariates is True:
        mean = mean.with_taming(encoded)
    terms = mean.terms(encoded, X)
    mean = mean.fitted_to(terms, censored == 0)
    if sample.family:
        mean = mean.with_prior(terms, _LINK_COEFFICIENT_SD)
    if kernel is None:
        anisotropy = Anisotropy.of(kind, geometry, sites) if kind else None
        bound = BoundKernel(MaternFunction(anisotropy=anisotropy), (), {}, {})
    else:
        bound = bind(
            kernel, sample.table, sample.coordinates, sample.metric, warp.unit, not is_users
        )
    knots = None
    if settings.is_skewed:
        has_replicates = sample.replicates is not None
        count, column = _replicate_input(sample, bound.features) if has_replicates else (1, 0)
        placed = place_knots(settings.knots, sites, geometry, coordinates, count)
        knots = Knots(*placed, bool(settings.centered))
        knots = knots.replicated(count, column) if has_replicates else knots
    noise = Noise(0.0 if np.ptp(sample.noise) else float(sample.noise[0]))
    positions = () if kernel is None else tuple(sample.coordinates)
    model = Model(
        geometry,
        mean,
        bound.function,
        knots,
        noise,
        warp,
        features=bound.features,
        coordinate_positions=positions,
        law=law,
        link_prior=LinkPrior(bound.function.scales) if sample.family else None,
        settled=bound.settled,
    )
    features = model.encode_features(sample.table)
    data = Observations(
        sites, y, sample.noise.copy(), mean.design(terms), censored, features, counts
    )
    return model, data, bound.given


def observations(model: Model, sample: Sample) -> Observations:
    """Other rows, as a model that was built without them sees them."""
    places = model.places(sample.table, "error")
    y, censored = _censor(sample, model.warp.floor, model.warp.ceiling)
    return Observations(places.sites, y, sample.noise, places.design, censored, places.features)
