"""A simultaneous band: a pair of marginal quantiles that holds at every site at once.

The band's limits are the quantiles at Phi(-c) and Phi(c), for one normal score c. Each draw of the
field has a least c at which it lies within the band, and the answer is the `confidence` quantile of
those. To get a draw's c cheaply, the limits are linearised in c about a guess, which is moved until
the answer is close to it. Where the draws are Gaussian and no limit is at an end of y's range, c is
just a draw's largest standardised value.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import binom

from skmvn._core.blas import single_threaded_blas
from skmvn._core.parallel import chunks
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._events.request import N_STANDARD_ERRORS, Request, read_request
from skmvn._events.simulators import LadderSimulator, LowRankSimulator, RankError, Simulator
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import Law
from skmvn._law.readers import check_joint_law, read_law
from skmvn.engines._vecchia import Vecchia

#: Within this distance of a normal score, the band's limits are taken as linear in the score.
_LINEAR_RANGE = 0.1
#: A limit that is this many standard deviations away is never crossed.
_UNREACHABLE = 1e3
#: The sites times the draws that a band aims to stay within.
_MOST_VALUES = 2e7
#: Above this rank, draws from a sparse factor are faster.
_HIGHEST_RANK = 800


def _simulator(excess: JointExcess, request: Request) -> Simulator:
    """No site of a band is negligible, so unlike a set's its factor often has a high rank."""
    try:
        return LowRankSimulator(excess, request.seed, request.truncation_risk, _HIGHEST_RANK)
    except RankError:
        return LadderSimulator(excess, request.seed, Vecchia(max_neighbors=32), verbose=False)


class _BandSearch:
    """Finds the normal score c for which the quantiles at -c and c hold everywhere."""

    def __init__(self, law: Law, request: Request) -> None:
        self._law = law
        self._request = request
        # Only the random part is drawn. With a base of 0, a factor's ordering favours no site.
        excess = replace(law.joint(0.0, 1.0), base=np.zeros(law.size))
        self.is_gaussian = excess.latent is None
        self._simulator = _simulator(excess, request)

    @property
    def _n_draws(self) -> int:
        """With an eighth of the draws a band is only about 1% wider, so a large one takes fewer."""
        most = self._request.n_draws
        return int(np.clip(_MOST_VALUES / self._law.size, most / 8, most))

    def _order_statistic(self, scores: Array, n_standard_errors: float) -> float:
        rank = int(binom.ppf(ndtr(n_standard_errors), len(scores), self._request.confidence))
        return float(np.r_[np.sort(scores), np.inf][rank])

    def _draws(self, n_draws: int) -> Iterator[tuple[slice, Array]]:
        """Standardised draws in batches, for each factor. The same `n_draws` gives the same."""
        for part in chunks(n_draws, max(2**20 // self._law.size, 256)):
            for draws in self._simulator.draws_without_base(part.start, part.stop - part.start):
                yield part, draws

    def gaussian_score(self) -> float:
        """c, where the draws are the normal scores themselves and any limit can be crossed."""
        required = np.zeros(self._n_draws)
        for part, draws in self._draws(self._n_draws):
            np.abs(draws, out=draws)
            draws += self._simulator.error_bound
            required[part] = np.maximum(required[part], draws.max(axis=1))
        return self._order_statistic(required, N_STANDARD_ERRORS)

    def find_score(self, low: float, high: float) -> float:
        """Find c between `low` and `high`: roughly with a pilot, and then with all the draws."""
        guess = self._search(low, (low + high) / 2, high, self._n_draws // 16, 0.0)
        return self._search(low, guess, high, self._n_draws, N_STANDARD_ERRORS)

    def _search(
        self, low: float, guess: float, high: float, n_draws: int, n_standard_errors: float
    ) -> float:
        """Find the order statistic of the draws' scores `n_standard_errors` above the quantile."""
        while low < high:
            score = self._order_statistic(self._required_scores(guess, n_draws), n_standard_errors)
            if abs(score - guess) <= _LINEAR_RANGE:
                return float(np.clip(score, low, high))
            # Outside the linear range, the score tells only on which side the answer lies.
            if score > guess:
                low = guess + _LINEAR_RANGE
            else:
                high = max(guess - _LINEAR_RANGE, low)
            guess = score if low < score < high else (low + high) / 2
        return high

    def _required_scores(self, guess: float, n_draws: int) -> Array:
        """For each draw, the least score at which the band holds it; accurate only near `guess`."""
        sides = {sign: self._linearise(guess, sign) for sign in (1, -1)}
        required = np.full(n_draws, -np.inf)
        for part, draws in self._draws(n_draws):
            for sign, (intercept, gain, cap) in sides.items():
                by_site = (draws * -sign + self._simulator.error_bound) * gain + intercept
                np.minimum(by_site, cap, out=by_site)
                required[part] = np.maximum(required[part], by_site.max(axis=1))
        return required

    def _linearise(self, guess: float, sign: float) -> Array:
        """Linearise the lower limits (sign 1) or the upper ones (-1) about the score `guess`.

        Returns the rows (intercept, gain, cap), of shape (3, n_sites). A site's draw v is within
        its limit at any score above ``min(intercept - gain * sign * v, cap)``.
        """
        law = self._law
        narrow_score = guess - _LINEAR_RANGE
        wide_score = guess + _LINEAR_RANGE
        narrow_limit, wide_limit = law.at_scores(-sign * np.array([narrow_score, wide_score])).T
        narrow_base = self._simulator.standardised(law.joint(narrow_limit, sign).base)
        wide_base = self._simulator.standardised(law.joint(wide_limit, sign).base)
        # A limit that has reached an end of the range of y, such as a floor, cannot be crossed.
        # The cap is the score at which it gets there.
        is_crossable = wide_base < _UNREACHABLE
        cap = np.where(is_crossable, np.inf, 1e-6 - law.scores(wide_limit, -sign))
        rise = np.maximum(wide_base - narrow_base, 1e-9)
        slope = np.where(is_crossable, rise / (2 * _LINEAR_RANGE), 1.0)
        intercept = narrow_score - np.minimum(narrow_base, _UNREACHABLE) / slope
        return np.array([intercept, 1 / slope, cap], np.float32)


def _reaches_an_end(band: Array) -> bool:
    """Whether limits lie on an end of y's range, such as a floor. Only then do several coincide."""
    return bool(np.sum(band == band.min()) > 1 or np.sum(band == band.max()) > 1)


def _find_band(law: Law, request: Request) -> Array:
    """Shape (n_sites, 2)."""
    risk = (1 - request.confidence) / 2
    # Bonferroni's score always holds, and sampling can only lower it.
    score = -ndtri(risk / law.size)
    if law.size > 1 and request.can_sample:
        search = _BandSearch(law, request)
        if search.is_gaussian:
            score = float(np.clip(search.gaussian_score(), -ndtri(risk), score))
            band = law.at_scores(np.array([-score, score]))
            if not _reaches_an_end(band):
                return band
        score = search.find_score(-ndtri(risk), score)
    return law.at_scores(np.array([-score, score]))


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
        lower, upper = _find_band(law, request).T
    return lower.copy(), upper.copy()
