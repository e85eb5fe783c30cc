"""A pair of marginal quantiles that holds at every site at once."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import binom

from skmvn._core.blas import single_threaded_blas
from skmvn._core.parallel import chunks
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._events.curves import CAUTION, Request, simulator_for
from skmvn._events.sets import read_request
from skmvn._law.protocol import Law
from skmvn._law.readers import check_joint_law, read_law

#: Over this reach each way, in normal scores, a band's limits are as good as linear in the score.
_REACH = 0.1
#: A margin, in deviations, that no draw uses up.
_SAFE = 1e3


class _Band:
    """Finds the normal score c for which the quantiles at -c and c hold everywhere."""

    def __init__(self, law: Law, request: Request) -> None:
        self._law, self._request = law, request
        # With every site at the same distance from a limit, none goes first in a factor.
        margins = replace(law.joint(0.0, 1.0), base=np.zeros(law.size))
        self._simulator = simulator_for(margins, request)

    def _side(self, near: float, sign: float) -> Array:
        """For the lower limits (1) or the upper: a value v needs min(a - b * sign * v, c)."""
        law, least = self._law, near - _REACH
        limits = law.at_scores(-sign * np.array([least, near + _REACH])).T
        narrow, wide = (self._simulator.standardised(law.joint(y, sign).base) for y in limits)
        # Where a limit comes to a floor within the reach, nothing can pass it from there on.
        is_open = wide < _SAFE
        last = np.where(is_open, np.inf, 1e-6 - law.scores(limits[1], -sign))
        slope = np.where(is_open, np.maximum(wide - narrow, 1e-9) / (2 * _REACH), 1.0)
        return np.array([least - np.minimum(narrow, _SAFE) / slope, 1 / slope, last], np.float32)

    def _needed(self, near: float, count: int) -> Array:
        """For each of some fixed draws, the least score that holds it: right if that is `near`."""
        sides, simulator = {sign: self._side(near, sign) for sign in (1, -1)}, self._simulator
        out = np.full(count, -np.inf)
        for part in chunks(count, max(2**20 // self._law.size, 256)):
            for values in simulator.readings(part.start, part.stop - part.start):
                for sign, (start, gain, last) in sides.items():
                    each = (values * -sign + simulator.guard) * gain + start
                    out[part] = np.maximum(out[part], np.minimum(each, last, out=each).max(axis=1))
        return out

    def _search(self, low: float, near: float, high: float, count: int, caution: float) -> float:
        """An order statistic that lies `caution` standard errors above the quantile."""
        rank = int(binom.ppf(ndtr(caution), count, self._request.confidence))
        while low < high:
            found = np.r_[np.sort(self._needed(near, count)), np.inf][rank]
            if abs(found - near) <= _REACH:
                return float(np.clip(found, low, high))
            low, high = (near + _REACH, high) if found > near else (low, max(near - _REACH, low))
            near = found if low < found < high else (low + high) / 2
        return high

    def score(self, least: float, most: float) -> float:
        """It lies between one site's own and Bonferroni's."""
        request = self._request
        pilot = self._search(least, (least + most) / 2, most, request.n_pilot_draws, 0.0)
        return self._search(least, pilot, most, request.n_draws, CAUTION)


def simultaneous_band(
    estimator: Any,
    X: Any,
    *,
    confidence: float = 0.95,
    include_noise: bool = False,
    random_state: RandomState = None,
) -> tuple[Array, Array]:
    """Find one pair of marginal quantiles between which the field lies at all of X at once.

    The pair has equal tails, at the same level at every site. Sampling noise errs towards a wider
    band. Like an excursion set's, the guarantee holds on these sites and under the fitted model.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of any kind that :class:`ConservativeExcursionSet` takes.
    X : array-like of shape (n_sites, n_features)
        The sites.
    confidence : float, default=0.95
        The least probability that no site lies outside the band.
    include_noise : bool, default=False
        Whether the band is for new measurements, or for the noise-free field.
    random_state : int, Generator or RandomState, optional
        The seed. None takes a fresh one, and ignores ``numpy.random.seed``.

    Returns
    -------
    lower, upper : ndarray of shape (n_sites,)
        The limits, in the units of y.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GaussianField, simultaneous_band
    >>> X = np.linspace(0, 1, 12)[:, None]
    >>> field = GaussianField(random_state=0).fit(X, np.sin(5 * X[:, 0]))
    >>> new = np.linspace(0, 1, 200)[:, None]
    >>> lower, upper = simultaneous_band(field, new, random_state=0)
    >>> bool(np.all((lower < np.sin(5 * new[:, 0])) & (np.sin(5 * new[:, 0]) < upper)))
    True
    """
    request = read_request(confidence, "auto", draw_seed(random_state), None, False)
    check_joint_law(estimator, is_fitted=True)
    with single_threaded_blas():
        law = read_law(estimator, X, include_noise=include_noise)
        score = -ndtri((1 - confidence) / 2 / law.size)
        if law.size > 1 and request.can_sample:
            score = _Band(law, request).score(-ndtri((1 - confidence) / 2), score)
        lower, upper = law.at_scores(np.array([-score, score])).T
    return lower.copy(), upper.copy()
