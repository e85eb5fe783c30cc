"""A spread that follows the roughness of the data near each site, with Student-t tails."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_ndtr, logsumexp, softmax

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.fitted import LocalScale
from skmvn._field.model.observations import Places
from skmvn._field.predict.posterior import Posterior
from skmvn._linalg.neighbours import nearest_others
from skmvn._linalg.regression import innovations, packed_diagonal
from skmvn._normal.student import Tails

_NEIGHBOURS = 64
_HALF_LIVES = (2, 4, 8, 16, 32)
_PRIOR_WEIGHTS = (0.25, 1, 2, 4, 8, 16, 64)
#: With their prior weights: tails that are as good as normal get the most.
_DFS = {3: 1, 4: 1, 6: 1, 10: 1, 20: 1, 200: 3}
#: Where the neighbours have less say than this, they are not worth the time to find.
_LEAST_SAY = 0.02
#: So many rows choose the four settings well enough; fewer than the least cannot choose at all.
_FEWEST_ROWS, _MOST_ROWS = 10, 4000
#: Far out, where a set's guarantee is decided, the heaviest of the plausible tails dominate. So
#: 1 / df is averaged to this power.
_TAIL_POWER = 6.0
EVEN = LocalScale(1.0, math.inf, (math.inf, math.inf), 1.0)


class Roughness:
    """The squared innovations of a site's nearest rows, each given the nearer ones."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._source = posterior.kernel(posterior.data.inputs)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._source.sites)

    def terms(self, places: Places, count: int) -> tuple[Array, Array]:
        """The squares, nearest first, and whether each counts. The first holds only the level."""
        posterior = self._posterior
        points = posterior.kernel(places.inputs).sites
        nearest = nearest_others(self._tree, points, count, places.left_out)
        squares = np.empty(nearest.shape)
        for part in chunks(len(points), 64):
            cov = self._source.packed_blocks(nearest[part])
            cov[:, packed_diagonal(nearest.shape[1])] += posterior.noise[nearest[part]]
            squares[part] = innovations(cov, posterior.gaussian_residuals[nearest[part]]) ** 2
        return squares[:, 1:], posterior.data.is_measured[nearest[:, 1:]]

    def factors(self, places: Places, local: LocalScale) -> Array:
        """What multiplies the square of each site's scale."""
        if local.prior_weight == math.inf:
            return np.full(len(places), local.factor)
        terms = self.terms(places, _reach(local.half_life))
        return local.factor * _ratios(*terms, local.half_life, local.prior_weight)


def _reach(half_life: float) -> int:
    """Beyond eight half lives a neighbour has no say."""
    return min(int(8 * half_life), _NEIGHBOURS)


def _ratios(squares: Array, counts: Array, half_life: float, prior_weight: float) -> Array:
    """(k + sum w e^2) / (k + sum w), with w halving every `half_life` neighbours."""
    if prior_weight == math.inf:
        return np.ones(len(squares))
    width = min(_reach(half_life) - 1, squares.shape[1])
    weights = 0.5 ** (np.arange(width) / half_life) * counts[:, :width]
    total = np.einsum("ij,ij->i", weights, squares[:, :width])
    return (prior_weight + total) / (prior_weight + weights.sum(axis=1))


def _best_factor(errors: Array, sides: Array, ratios: Array, tails: Tails) -> tuple[float, float]:
    """The log score of standardised errors at the best factor, and that factor."""
    t, is_measured = errors / np.sqrt(ratios), sides == 0
    (t, limits), sides = (t[is_measured], t[~is_measured]), sides[~is_measured]
    df, squares = np.where(t < 0, *tails), (t / np.where(t < 0, *tails.scales)) ** 2
    factor, log_masses, pulls = 1.0, limits, limits
    for _ in range(12):
        # Where the score's derivative is 0, the weighted squares and the limits' pulls add up to n.
        if len(limits):
            scaled = limits / math.sqrt(factor)
            log_masses = log_ndtr(-sides * tails.score_of(scaled))
            pulls = (
                -sides * scaled * np.exp(tails.log_density(scaled) - np.maximum(log_masses, -600))
            )
        weighed = np.sum((df + 1) * squares / (df * factor + squares))
        factor *= (weighed - pulls[pulls < 0].sum() + 1) / (len(t) + pulls[pulls > 0].sum() + 1)
    score = tails.log_density(t / math.sqrt(factor)).sum() + log_masses.sum()
    return score - 0.5 * np.log(factor * ratios[is_measured]).sum(), float(factor)


def _total_weight(half_life: Any) -> Any:
    return 1 / (1 - 0.5 ** (1 / half_life))


def _average_shape(score: Callable[[float, float], float]) -> tuple[float, float]:
    """The half life and the prior weight. `score` is the log evidence for a pair."""
    half_lives, prior_weights = np.array(list(itertools.product(_HALF_LIVES, _PRIOR_WEIGHTS))).T
    # Beforehand, an even spread is as likely as all the others together.
    even = score(1.0, math.inf) + math.log(len(half_lives))
    weights = softmax([even, *map(score, half_lives, prior_weights)])[1:]
    says = weights / (1 + prior_weights / _total_weight(half_lives))
    if says.sum() < _LEAST_SAY:
        return 1.0, math.inf
    half_life = math.exp(np.average(np.log(half_lives), weights=says))
    return half_life, _total_weight(half_life) * (1 / float(says.sum()) - 1)


def _average_tails(score: Callable[[Tails], float], may_differ: bool) -> Tails:
    pairs = list(itertools.product(_DFS, _DFS) if may_differ else zip(_DFS, _DFS, strict=True))
    weights = softmax([score(Tails(a, b)) + math.log(_DFS[a] * _DFS[b]) for a, b in pairs])
    return Tails(*((weights @ np.power(pairs, -_TAIL_POWER)) ** (-1 / _TAIL_POWER)).tolist())


def choose_local_scale(posterior: Posterior, dfs: tuple[float, float] | None = None) -> LocalScale:
    """The settings, averaged by their leave-one-out scores. The best one alone would overfit."""
    data = posterior.data
    if np.count_nonzero(data.is_measured) < _FEWEST_ROWS or not np.ptp(data.y):
        return EVEN
    rows = data.typical_rows(_MOST_ROWS)
    best = partial(_best_factor, posterior.held_out_errors(rows), data.censored[rows])
    terms = Roughness(posterior).terms(data.left_out(rows), _NEIGHBOURS)

    def evidence(half_life: float, prior_weight: float) -> float:
        # Two neighbours score each other, so the evidence counts by half.
        ratios = _ratios(*terms, half_life, prior_weight)
        return logsumexp([best(ratios, Tails(df, df))[0] / 2 for df in _DFS], b=list(_DFS.values()))

    shape = _average_shape(evidence)
    ratios = _ratios(*terms, *shape)
    # A warp that makes the body symmetric often leaves one tail heavier than the other.
    may_differ = posterior.model.warp.curve is not None
    tails = Tails(*dfs) if dfs else _average_tails(lambda own: best(ratios, own)[0], may_differ)
    return LocalScale(*shape, (tails.lower, tails.upper), best(ratios, tails)[1])
