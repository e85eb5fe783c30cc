"""The sum of kernels that a field's keywords stand for."""

import operator
from functools import reduce
from typing import Any

import numpy as np

from skmvn._field.fit.sample import Sample
from skmvn._field.fit.settings import Settings
from skmvn._field.kernels.base import Kernel
from skmvn._field.kernels.matern import Matern
from skmvn._field.kernels.same import Same
from skmvn._field.kernels.smooth import Smooth

#: A covariate with more categories than this stays out of the smooth term, which has an input each.
_MOST_CATEGORIES = 20


def has_stations(sample: Sample) -> bool:
    """Whether at least a tenth of the rows repeat a place."""
    places = np.unique(sample.table.select(sample.coordinates).numbers(), axis=0)
    return len(places) <= 0.9 * len(sample.y)


def usual_kernel(settings: Settings, sample: Sample) -> Kernel | None:
    """None if the keywords ask only for the main spatial term, which otherwise comes first.

    Terms that "auto" may add come last, in the order of their trials, so that adding one does not
    rename the others' parameters.
    """
    place = _keys(sample, sample.coordinates)

    def space() -> Kernel:
        return Matern(place, nu=settings.nu, anisotropy=settings.anisotropy)

    terms = [space()]
    if sample.time is not None:
        time = Matern(_keys(sample, [sample.time])[0], nu=0.5)
        terms += [space() * time, time]
        if has_stations(sample):
            terms += [Same(place), Same(place) * time]
    terms += [Same(key) for key in _keys(sample, sample.effects)]
    if settings.station_offsets:
        terms.append(Same(place))
    if settings.smooth_covariates is True:
        terms.append(Smooth(_keys(sample, _smooth_columns(sample))))
    if settings.n_scales == 2:
        terms.append(space())
    if sample.replicates is not None:
        terms = [term * Same(_keys(sample, [sample.replicates])[0]) for term in terms]
    elif len(terms) == 1:
        return None
    return reduce(operator.add, terms)


def _smooth_columns(sample: Sample) -> list[int]:
    columns = sample.table.columns
    covariates = [
        k
        for k in sample.covariates
        if columns[k].kind != "label" or len(columns[k].levels()) <= _MOST_CATEGORIES
    ]
    return [*sample.coordinates, *covariates]


def _keys(sample: Sample, positions: Any) -> list[Any]:
    """The columns' names, or their positions if they have none."""
    header = sample.table.header
    return [header[k] if isinstance(header[k], str) else k for k in positions]
