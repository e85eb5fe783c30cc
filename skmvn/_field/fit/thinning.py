"""Fits to ever thinner samples of large data, which predict in ever wider gaps.

A likelihood on many sites is all about the shortest distances. Where no one Matern kernel describes
every distance, the likeliest one can be a poor guide across a gap.
"""

from dataclasses import replace

from skmvn._field.fit.objective import Objective
from skmvn._field.fit.search import Search
from skmvn._field.fitted import Thinned
from skmvn._field.model.geometry import Depths
from skmvn._field.parameters import Choices, Values

#: Each sample has this many times fewer rows than the last, and at least the second number.
_THINNING, _FEWEST_ROWS = 8, 800
#: Where the model is right, a sample's own fit gains this much by luck once in a thousand times.
_GAIN_BY_CHANCE = 12.0


def fit_thinned(search: Search, mode: Values) -> tuple[Thinned, ...]:
    """The samples whose own fits contradict the parameters that serve nearer to the data."""
    if search.model.features:
        # A user's kernel is the model at every distance.
        return ()
    plain, found = _plain(search, mode), []
    stretch, nearer = search.model.kernel.with_derived(mode), mode
    size, start = len(search.data) // _THINNING, Depths(stretch, search.data.sites).typical()
    while size >= _FEWEST_ROWS:
        data = search.data.take(search.data.typical_rows(size))
        own = replace(plain, data=data)
        best = own.run()[0][0]
        end = Depths(stretch, data.sites).typical()
        if end > start and best.value > _value_of(nearer, best.objective, own) + _GAIN_BY_CHANCE:
            nearer = best.values
            found.append(Thinned(mode | {"skew": 0.0} | nearer, size, start, end))
        size, start = size // _THINNING, end
    return tuple(found)


def _plain(search: Search, mode: Values) -> Search:
    """A local search for a Gaussian field, on the mode's working scale."""
    power = {"power": mode["power"]} if "power" in mode else {}
    bounds = search.choices.bounds | {name: (value, value) for name, value in power.items()}
    return replace(
        search,
        model=replace(search.model, knots=None),
        choices=Choices(search.choices.given | power, bounds),
        settings=replace(search.settings, optimizer="local"),
    )


def _value_of(values: Values, objective: Objective, search: Search) -> float:
    space = search.space(values["nu"])
    return replace(objective, space=space)(space.point(values), False)[0]
