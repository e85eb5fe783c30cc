"""Fits to ever thinner samples of large data, which predict in ever wider gaps.

A likelihood on many sites is all about the shortest distances. Where no one Matern kernel describes
every distance, the likeliest one can be a poor guide across a gap.
"""

from dataclasses import replace

from skmvn._field.fit.objective import Objective
from skmvn._field.fit.search import Search
from skmvn._field.fitted import Thinned
from skmvn._field.model.geometry import Depths
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values

#: Each sample has this many times fewer rows than the last.
_THINNING = 8
_FEWEST_ROWS = 800
#: Where the model is right, a sample's own fit has this gain about once in a thousand times.
_GAIN_BY_CHANCE = 12.0


def can_thin(model: Model, data: Observations) -> bool:
    """A kernel other than the default is the model at every distance."""
    return not model.features and len(data) // _THINNING >= _FEWEST_ROWS


def fit_thinned(search: Search, mode: Values) -> tuple[Thinned, ...]:
    """The samples whose own fits contradict the parameters that serve nearer to the data."""
    if not can_thin(search.model, search.data):
        return ()
    gaussian = _gaussian_search(search, mode)
    stretch = search.model.kernel.with_derived(mode)
    nearer = mode
    start = Depths(stretch, search.data.sites).typical()
    size = len(search.data) // _THINNING
    fits = []
    while size >= _FEWEST_ROWS:
        data = search.data.take(search.data.typical_rows(size))
        thinned = replace(gaussian, data=data)
        (best, *_), _ = thinned.run()
        end = Depths(stretch, data.sites).typical()
        gain = best.value - _value_of(nearer, best.objective, thinned)
        if end > start and gain > _GAIN_BY_CHANCE:
            nearer = best.values
            fits.append(Thinned(mode | {"skew": 0.0} | nearer, size, start, end))
        size //= _THINNING
        start = end
    return tuple(fits)


def _gaussian_search(search: Search, mode: Values) -> Search:
    """A local search for a Gaussian field, on the mode's working scale."""
    choices = search.choices.fixing("power", mode["power"]) if "power" in mode else search.choices
    return replace(
        search,
        model=replace(search.model, knots=None),
        starts=(),
        choices=choices,
        settings=replace(search.settings, optimizer="local"),
    )


def _value_of(values: Values, objective: Objective, search: Search) -> float:
    space = search.space(values["nu"])
    return replace(objective, space=space)(space.point(values), False)[0]
