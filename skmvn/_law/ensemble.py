"""A weighted average of laws."""

from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import logsumexp, ndtr, ndtri

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._law.transformed import TransformedLaw

#: Between these normal scores a quantile is linear to a thousandth of the deviation.
_TABLE = np.linspace(-7.5, 7.5, 301)


class Ensemble(Law):
    """All members have the same range."""

    def __init__(self, members: list[TransformedLaw], weights: Array) -> None:
        self._members, self._weights, self.size = members, weights, members[0].size

    def moments(self) -> tuple[Array, Array]:
        means, stds = np.array([member.moments() for member in self._members]).swapaxes(0, 1)
        mean = np.clip(self._weights @ means, means.min(axis=0), means.max(axis=0))
        return mean, np.sqrt(self._weights @ (stds**2 + (means - mean) ** 2))

    def log_density(self, y: Array) -> Array:
        each = np.array([member.log_density(y) for member in self._members])
        return logsumexp(each + np.log(self._weights)[:, None], axis=0)

    def chance(self, threshold: Any, sign: float) -> Array:
        each = np.array([member.chance(threshold, sign) for member in self._members])
        # The weights add up to 1 only to rounding, and a certainty must stay one.
        return np.clip(self._weights @ each, each.min(axis=0), each.max(axis=0))

    def _scores_at(self, y: Array, rows: Array, is_upper: Array) -> Array:
        """The normal score of each y at its site, from the tail on its side."""
        out = np.empty(len(y))
        for sign, own in ((1, is_upper), (-1, ~is_upper)):
            if own.any():
                part = Ensemble([member.take(rows[own]) for member in self._members], self._weights)
                out[own] = -sign * ndtri(np.clip(part.chance(y[own], sign), 1e-300, ndtr(8)))
        return out

    def _extremes(self, scores: Array) -> tuple[Array, Array]:
        """The least and the greatest of the members' quantiles."""
        low = high = self._members[0].at_scores(scores)
        for member in self._members[1:]:
            own = member.at_scores(scores)
            low, high = np.minimum(low, own), np.maximum(high, own)
        return low, high

    def at_scores(self, scores: Array) -> Array:
        """It lies between the members' own. `scores` may have a row for each site."""
        low, high = self._extremes(scores)
        is_open = low < high
        wanted = np.broadcast_to(scores, low.shape)[is_open]
        rows, start, stop = np.nonzero(is_open)[0], low[is_open], high[is_open]

        def excess(y: Array, rows: Array, wanted: Array) -> Array:
            return self._scores_at(y, rows.astype(np.intp), wanted > 0) - wanted

        if is_open.any():
            found = find_root(
                excess, (start, stop), args=(rows, wanted), tolerances={"fatol": 1e-9}
            )
            # Where an end is an atom that holds the level, the excess never changes sign.
            low[is_open] = np.where(
                found.success, found.x, np.where(found.f_bracket[0] > 0, start, stop)
            )
        return low

    def at_many_scores(self, scores: Array) -> Array:
        if len(self._members) == 1 or 8 * scores.shape[-1] < len(_TABLE):
            return self.at_scores(scores)
        low, high = self._extremes(_TABLE)
        # The lowest member's quantiles in the lower tail and the highest's in the upper span all.
        y = low + (high - low) * ndtr(_TABLE)
        rows = np.repeat(np.arange(self.size), len(_TABLE))
        is_upper = np.tile(_TABLE > 0, self.size)
        known = self._scores_at(y.ravel(), rows, is_upper).reshape(y.shape)
        return _interpolate(np.broadcast_to(scores, (self.size, scores.shape[-1])).copy(), known, y)


@compiled
def _interpolate(x: Array, known_x: Array, known_y: Array) -> Array:
    out = np.empty(x.shape)
    for i in range(len(x)):
        out[i] = np.interp(x[i], known_x[i], known_y[i])
    return out
