"""How far above a prediction a log-like warp, or a log link, is followed.

Through an exponential, Student's tails would have no mean, and any finite moments would be made of
values far beyond the data. So at each site the warp turns straight: far out for probabilities,
whose heavy tails back a set's guarantee, and much sooner for the mean and the standard deviation.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted, LocalScale
from skmvn._field.model.warp import FittedWarp
from skmvn._field.predict.posterior import RESOLUTION, Marginals, Posterior
from skmvn._law.transformed import Transform
from skmvn._normal.student import Tails

#: The normal score at which the tails are compared: a chance of 1e-5.
_FAR_SCORE = 4.265
_BISECTIONS = 16


def _is_log_like(warp: FittedWarp) -> bool:
    return warp.warp.curve is not None and warp.power < 1 and warp.high == math.inf


def tail_warp(member: Posterior, marginals: Marginals) -> Transform:
    """A fitted power is straight above the data already. One that the user named now is too."""
    warp = member.warp
    if not (_is_log_like(warp) and warp.warp.curve and warp.warp.curve.top == math.inf):
        return warp
    highest = marginals.mean + 4 * np.sqrt(marginals.error_variance + marginals.spread)
    return warp.straight_above(np.maximum(highest, warp.forward(member.data.y.max())))


def moment_warp(
    warp: FittedWarp, marginals: Marginals, local: LocalScale, tails: Tails
) -> Callable[[], Transform] | None:
    """What makes the warp for moments, when they are wanted; None if they take the same.

    It turns straight as soon as it can without making the far tail lighter than that of a normal
    distribution through the whole warp.
    """
    if local.reach == math.inf or not _is_log_like(warp):
        return None

    @cache
    def make() -> Transform:
        centre = marginals.mean
        scale = np.sqrt(marginals.error_variance + marginals.spread) + RESOLUTION
        # The local scale's factor narrows the body to make room for the tails.
        normal = centre + scale * _FAR_SCORE / math.sqrt(min(local.factor, 1.0))
        student = centre + scale * tails.t_of(np.array([_FAR_SCORE]))
        least = centre + local.reach * scale
        return warp.straight_above(_turning_point(warp, least, normal, student))

    return make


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
