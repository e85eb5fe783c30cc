"""Whether Vecchia's neighbours, chosen under the values `old`, still suit the values `new`."""

import math

import numpy as np

from skmvn._field.model.geometry import STRETCH
from skmvn._field.parameters import LOGARITHMIC, ParameterTable, Values

#: A circle and an ellipse of this ratio share nine in ten of their neighbours.
_MOST_DISTORTION = 1.4
#: Greedy neighbours are chosen again if a scale, a length or the nugget changes by this factor.
_MOST_CHANGE = 2.0
#: Added to both values, in working units, so that a change between negligible ones does not count.
_NEGLIGIBLE = 0.01


def has_similar_scales(old: Values, new: Values, table: ParameterTable) -> bool:
    """The rule for greedy neighbours, which depend on the whole covariance.

    No parameter with the transform `LOGARITHMIC` may have changed by a factor of `_MOST_CHANGE`.
    """
    names = (name for name in table if table[name].transform is LOGARITHMIC and name in old)
    ratios = ((new[name] + _NEGLIGIBLE) / (old[name] + _NEGLIGIBLE) for name in names)
    return all(np.all(np.abs(np.log(ratio)) < math.log(_MOST_CHANGE)) for ratio in ratios)


def has_similar_stretches(old: Values, new: Values) -> bool:
    """The rule for nearest neighbours, which depend only on the anisotropy.

    A circle under each old stretch must be nearly a circle under the new one.
    """
    names = (name for name in old if name.endswith(STRETCH))
    distortions = (np.linalg.cond(np.linalg.solve(old[name], new[name])) for name in names)
    return all(distortion < _MOST_DISTORTION for distortion in distortions)
