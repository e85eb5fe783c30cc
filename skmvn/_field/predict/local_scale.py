"""A spread that follows the roughness of the data near each site, with Student-t tails."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_ndtr, softmax

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.fitted import LocalScale
from skmvn._field.model.observations import Places
from skmvn._field.predict.posterior import Posterior
from skmvn._linalg.neighbours import nearest_others
from skmvn._linalg.regression import innovations, packed_diagonal
from skmvn._normal import student

_NEIGHBOURS = 64
_HALF_LIVES = (2, 4, 8, 16, 32)
_PRIOR_WEIGHTS = (0.25, 1, 2, 4, 8, 16, 64)
#: With their prior weights: tails that are as good as normal get the most.
_DFS = {3: 1, 4: 1, 6: 1, 10: 1, 20: 1, 200: 3}
#: Where the neighbours have less say than this, they are not worth the time to find.
_LEAST_SAY = 0.02
#: So many rows choose the four settings well enough; fewer than the least cannot choose at all.
_FEWEST_ROWS, _MOST_ROWS = 10, 4000


class Roughness:
    """The squared innovations of a site's nearest rows, each given the nearer ones."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._source = posterior.kernel(posterior.data.sites)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._source.sites)

    def terms(self, places: Places, count: int) -> tuple[Array, Array]:
        """The squares, nearest first, and whether each counts. The first holds only the level."""
        posterior = self._posterior
        points = posterior.kernel(places.sites).sites
        nearest = nearest_others(self._tree, points, count, places.left_out)
        squares = np.empty(nearest.shape)
        for part in chunks(len(points), 64):
            cov = self._source.packed_blocks(nearest[part])
            cov[:, packed_diagonal(nearest.shape[1])] += posterior.noise[nearest[part]]
            squares[part] = innovations(cov, posterior.gaussian_residuals[nearest[part]]) ** 2
        return squares[:, 1:], posterior.data.censored[nearest[:, 1:]] == 0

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


def _best_factor(errors: Array, sides: Array, ratios: Array, df: float) -> tuple[float, float]:
    """The log score of standardised errors at the best factor, and that factor."""
    t, is_measured = errors / np.sqrt(ratios), sides == 0
    squares, limits = t[is_measured] ** 2, -(sides * t)[~is_measured]
    factor = 1.0
    for _ in range(12):
        # Where the score's derivative is 0, the weighted squares and the limits' pulls add up to n.
        scaled = limits / math.sqrt(factor)
        log_masses = log_ndtr(student.score_of(scaled, df))
        pulls = scaled * np.exp(student.log_density(scaled, df) - np.maximum(log_masses, -600))
        weighed = (df + 1) * np.sum(squares / (df * factor + squares))
        factor *= (weighed - pulls[pulls < 0].sum() + 1) / (
            len(squares) + pulls[pulls > 0].sum() + 1
        )
    score = student.log_density(t[is_measured] / math.sqrt(factor), df).sum() + log_masses.sum()
    return score - 0.5 * np.log(factor * ratios[is_measured]).sum(), float(factor)


def _total_weight(half_life: Any) -> Any:
    return 1 / (1 - 0.5 ** (1 / half_life))


def _average(settings: Array, weights: Array) -> tuple[float, float, float]:
    """Of rows (half life, prior weight, df)."""
    half_lives, prior_weights, dfs = settings.T
    says = weights / (1 + prior_weights / _total_weight(half_lives))
    # Far out, where a set's guarantee is decided, the heaviest of the plausible tails dominate.
    say, df = float(says.sum()), float(weights @ dfs**-3.0) ** (-1 / 3)
    if say < _LEAST_SAY:
        return 1.0, math.inf, df
    half_life = math.exp(np.average(np.log(half_lives), weights=says))
    return half_life, _total_weight(half_life) * (1 / say - 1), df


def choose_local_scale(posterior: Posterior, df: float | None = None) -> LocalScale:
    """The settings, averaged by their leave-one-out scores. The best one alone would overfit."""
    data = posterior.data
    if np.count_nonzero(data.censored == 0) < _FEWEST_ROWS or not np.ptp(data.y):
        return LocalScale(1.0, math.inf, math.inf, 1.0)
    rows = data.typical_rows(_MOST_ROWS)
    errors, sides = posterior.held_out_errors(rows), data.censored[rows]
    terms = Roughness(posterior).terms(data.left_out(rows), _NEIGHBOURS)
    local = list(itertools.product(_HALF_LIVES, _PRIOR_WEIGHTS))
    settings, log_weights = [], []
    # Beforehand, an even spread is as likely as all the others together.
    for shape, odds in {(1, math.inf): len(local), **dict.fromkeys(local, 1)}.items():
        ratios = _ratios(*terms, *shape)
        for own_df, weight in ({df: 1} if df else _DFS).items():
            settings.append((*shape, own_df))
            # Two neighbours score each other, so the evidence counts by half.
            score = _best_factor(errors, sides, ratios, own_df)[0] / 2
            log_weights.append(score + math.log(odds * weight))
    half_life, prior_weight, df = _average(np.array(settings), softmax(log_weights))
    ratios = _ratios(*terms, half_life, prior_weight)
    return LocalScale(half_life, prior_weight, df, _best_factor(errors, sides, ratios, df)[1])
