"""A mixture of predictive distributions, one for each draw of a field's parameters."""

from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import logsumexp, ndtr, ndtri

from skmvn._core.interpolation import interpolate_rows
from skmvn._core.typing import Array
from skmvn._law.protocol import Law
from skmvn._law.transformed import TransformedLaw

#: Between these normal scores a cubic gives a quantile to a thousandth of the standard deviation.
_TABLE_SCORES = np.linspace(-6.0, 6.0, 31)
#: Gross errors are far wider than the body, and a covariance needs the tails. Both take this
#: table, between whose scores a line serves.
_FINE_TABLE_SCORES = np.linspace(-7.5, 7.5, 301)
#: Below so many scores a site, finding each quantile is about as fast as making a table.
_FEWEST_TABULATED = 38


class Ensemble(Law):
    """A weighted mixture of `members`, which must all have the same range of y.

    If only some members `are_regular`, and the rest describe gross errors, the mean is that of the
    regular ones. The standard deviation about it counts them all.
    """

    def __init__(
        self, members: list[TransformedLaw], weights: Array, are_regular: Any = slice(None)
    ) -> None:
        self._are_regular = are_regular
        self._members = members
        self._weights = weights
        self.size = members[0].size

    def moments(self) -> tuple[Array, Array]:
        means, stds = np.array([member.moments() for member in self._members]).swapaxes(0, 1)
        mean = np.average(means[self._are_regular], 0, self._weights[self._are_regular])
        mean = np.clip(mean, means.min(axis=0), means.max(axis=0))
        return mean, np.sqrt(self._weights @ (stds**2 + (means - mean) ** 2))

    def log_density(self, y: Array) -> Array:
        log_densities = np.array([member.log_density(y) for member in self._members])
        return logsumexp(log_densities + np.log(self._weights)[:, None], axis=0)

    def chance(self, threshold: Any, sign: float) -> Array:
        chances = np.array([member.chance(threshold, sign) for member in self._members])
        # The weights add up to 1 only to rounding, and a probability of 1 must stay exactly 1.
        return np.clip(self._weights @ chances, chances.min(axis=0), chances.max(axis=0))

    def _scores_at(self, y: Array, sites: Array, is_upper: Array) -> Array:
        """The normal score of each ``y[i]`` at ``sites[i]``.

        For accuracy it is computed from the upper tail where `is_upper`, and else from the lower.
        """
        scores = np.empty(len(y))
        for sign, in_tail in ((1, is_upper), (-1, ~is_upper)):
            if in_tail.any():
                members = [member.take(sites[in_tail]) for member in self._members]
                tail = Ensemble(members, self._weights).chance(y[in_tail], sign)
                scores[in_tail] = -sign * ndtri(np.clip(tail, 1e-300, ndtr(8)))
        return scores

    def _quantile_bracket(self, scores: Array) -> tuple[Array, Array]:
        """The least and the greatest of the members' quantiles, which bracket the mixture's."""
        low = high = self._members[0].at_scores(scores)
        for member in self._members[1:]:
            quantiles = member.at_scores(scores)
            low = np.minimum(low, quantiles)
            high = np.maximum(high, quantiles)
        return low, high

    def at_scores(self, scores: Array) -> Array:
        """The quantiles, by root finding. `scores` may have a row for each site."""
        quantiles, upper_bounds = self._quantile_bracket(scores)
        # Where the members agree, the lower bound is already the answer.
        is_unknown = quantiles < upper_bounds
        targets = np.broadcast_to(scores, quantiles.shape)[is_unknown]
        sites = np.nonzero(is_unknown)[0]
        low = quantiles[is_unknown]
        high = upper_bounds[is_unknown]

        def score_error(y: Array, sites: Array, targets: Array) -> Array:
            return self._scores_at(y, sites.astype(np.intp), targets > 0) - targets

        if is_unknown.any():
            root = find_root(
                score_error, (low, high), args=(sites, targets), tolerances={"fatol": 1e-9}
            )
            # If the quantile is an atom at an end of the bracket, the error never changes sign.
            nearer_end = np.where(root.f_bracket[0] > 0, low, high)
            quantiles[is_unknown] = np.where(root.success, root.x, nearer_end)
        return quantiles

    def at_many_scores(self, scores: Array) -> Array:
        n_scores = scores.shape[-1]
        if len(self._members) == 1 or n_scores < _FEWEST_TABULATED:
            return self.at_scores(scores)
        # Tabulate the score as a function of y, and invert the table. To span the mixture, y moves
        # from the lowest member's quantiles in the lower tail to the highest's in the upper.
        is_regular = np.ones(len(self._members))[self._are_regular].sum() == len(self._members)
        is_coarse = is_regular and scores.ndim == 2
        nodes = _TABLE_SCORES if is_coarse else _FINE_TABLE_SCORES
        low, high = self._quantile_bracket(nodes)
        table_y = low + (high - low) * ndtr(nodes)
        sites = np.repeat(np.arange(self.size), len(nodes))
        is_upper = np.tile(nodes > 0, self.size)
        table_scores = self._scores_at(table_y.ravel(), sites, is_upper).reshape(table_y.shape)
        scores = np.broadcast_to(scores, (self.size, n_scores)).copy()
        return interpolate_rows(scores, table_scores, table_y, is_cubic=bool(is_coarse))
