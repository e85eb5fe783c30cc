"""How far above a prediction a log-like warp, or a log link, is followed.

Through an exponential, Student's tails would have no mean, and any finite moments would be made of
values far beyond the data. So at each site the warp turns straight, as soon as it can without
making the far tail lighter than that of a normal distribution through the whole warp.
"""

import math

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted, LocalScale
from skmvn._field.model.warp import FittedWarp
from skmvn._field.predict.posterior import RESOLUTION, Marginals, Posterior
from skmvn._law.transformed import Transform
from skmvn._normal.student import Tails

#: The normal score at which the tails are compared: a chance of 1e-5, as in a large set.
_FAR_SCORE = 4.265
_BISECTIONS = 16


def tail_warp(
    member: Posterior, marginals: Marginals, local: LocalScale, tails: Tails
) -> Transform:
    warp = member.warp
    curve = warp.warp.curve
    if curve is None or warp.power >= 1 or warp.high < math.inf:
        return warp
    centre = marginals.mean
    scale = np.sqrt(marginals.error_variance + marginals.spread) + RESOLUTION
    if local.reach < math.inf:
        # The local scale's factor narrows the body to make room for the tails.
        normal = centre + scale * _FAR_SCORE / math.sqrt(min(local.factor, 1.0))
        student = centre + scale * tails.t_of(np.array([_FAR_SCORE]))
        return warp.straight_above(
            _turning_point(warp, centre + local.reach * scale, normal, student)
        )
    if curve.top < math.inf:
        return warp
    # With no local scale the tails are nearly normal, and only the moments must be kept finite.
    return warp.straight_above(np.maximum(centre + 4 * scale, warp.forward(member.data.y.max())))


def has_rate_tail(fitted: Fitted) -> bool:
    """Whether `rate_link` applies. With given parameters, the model is taken as it is."""
    return fitted.data.counts is not None and fitted.model.warp.ceiling > 1 and fitted.is_maximum


def rate_link(member: Posterior, marginals: Marginals) -> Transform:
    """The log link, straight above both the largest rate in the data and the prediction's body.

    Many zeros are fitted by a large variance of the log rate. That describes the lower tail; in the
    upper one it would give means of millions.
    """
    reach = _FAR_SCORE * np.minimum(np.sqrt(marginals.error_variance), 1.0)
    counts = member.data.counts[:, 0]
    largest = member.warp.forward(member.data.y[counts > 0].max())
    return member.warp.straight_above(np.maximum(marginals.mean + reach, largest))


def _turning_point(warp: FittedWarp, least: Array, normal: Array, student: Array) -> Array:
    """The least z from which a tangent takes `student` as high as the warp takes `normal`."""
    target = warp.inverse(normal)
    low = least
    high = np.maximum(least, normal)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        y = warp.inverse(middle)
        # Where y is at its lower limit, the slope may be 0 or infinite.
        with np.errstate(divide="ignore", invalid="ignore"):
            is_enough = y + (student - middle) * np.exp(-warp.log_slope(y)) >= target
        low = np.where(is_enough, low, middle)
        high = np.where(is_enough, middle, high)
    return high
