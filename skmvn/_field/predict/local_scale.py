"""A spread that follows the roughness of the data near each site, with Student-t tails."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.fitted import LocalScale
from skmvn._field.model.observations import Places
from skmvn._field.predict.posterior import Posterior
from skmvn._field.solvers.neighbours import NearRows
from skmvn._linalg.regression import innovations, packed_diagonal
from skmvn._normal.student import Tails

_NEIGHBOURS = 64
#: The choices for the number of neighbours over which their weight halves.
_HALF_LIVES = (2, 4, 8, 16, 32)
#: The choices for the weight of the field's overall variance, in neighbours.
_PRIOR_WEIGHTS = (0.25, 1, 2, 4, 8, 16, 64)
#: The choices for the degrees of freedom, with their prior weights. The nearly normal has the most.
_DFS = {3: 1, 4: 1, 6: 1, 10: 1, 20: 1, 200: 3}
#: Where the neighbours have less influence than this, they are not worth the time to find.
_LEAST_INFLUENCE = 0.02
#: Fewer rows cannot choose those settings, and more would only take longer.
_FEWEST_ROWS = 10
_MOST_ROWS = 4000
#: Far out, where a set's guarantee is decided, the heaviest of the plausible tails dominate. So
#: 1 / df is averaged to this power.
_TAIL_POWER = 6.0
#: The body of a prediction, in scales. Beyond it the warp may turn straight for moments.
_REACH = 2.0
#: No local scale: the same spread everywhere, and normal tails.
UNIFORM = LocalScale(1.0, math.inf, (math.inf, math.inf), 1.0)


class Roughness:
    """The squared innovations of a site's nearest rows, each given the nearer ones."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._source = posterior.kernel(posterior.data.inputs)

    @cached_property
    def _near_rows(self) -> NearRows:
        return NearRows(self._source)

    def terms(self, places: Places, count: int) -> tuple[Array, Array]:
        """Shape (n_places, count - 1), nearest first: the squares, and whether each counts.

        The nearest row's innovation is left out: it measures the field's level, not its roughness.
        """
        posterior = self._posterior
        nearest = self._near_rows.find(posterior.kernel(places.inputs), count, places.left_out)
        squares = np.empty(nearest.shape)
        for part in chunks(len(places), 64):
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
    """The neighbours that count: beyond eight half lives, their weight is negligible."""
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
    """The log score of ``errors / sqrt(factor * ratios)`` at the best factor, and that factor.

    `sides` marks the errors that are only limits. The factor is a fixed point: where the score's
    derivative is 0, the weighted squares and the limits' pulls add up to the number of rows.
    """
    is_measured = sides == 0
    standard = errors / np.sqrt(ratios)
    t = standard[is_measured]
    limits = standard[~is_measured]
    sides = sides[~is_measured]
    df = np.where(t < 0, *tails)
    squares = (t / np.where(t < 0, *tails.scales)) ** 2
    factor = 1.0
    log_masses = pulls = np.empty(0)
    for _ in range(12):
        if len(limits):
            scaled = limits / math.sqrt(factor)
            log_masses = log_ndtr(-sides * tails.score_of(scaled))
            hazards = np.exp(tails.log_density(scaled) - np.maximum(log_masses, -600))
            pulls = -sides * scaled * hazards
        weighted = np.sum((df + 1) * squares / (df * factor + squares))
        factor *= (weighted - pulls[pulls < 0].sum() + 1) / (len(t) + pulls[pulls > 0].sum() + 1)
    score = tails.log_density(t / math.sqrt(factor)).sum() + log_masses.sum()
    return score - 0.5 * np.log(factor * ratios[is_measured]).sum(), float(factor)


def _total_weight(half_life: Any) -> Any:
    """The sum of the neighbours' weights, were there no end to them."""
    return 1 / (1 - 0.5 ** (1 / half_life))


def _average_weights(evidence: Callable[[float, float], float]) -> tuple[float, float]:
    """The half life and the prior weight, averaged by their log `evidence`. The best would overfit.

    What is averaged is the neighbours' influence: their share of the total weight.
    """
    half_lives, prior_weights = np.array(list(itertools.product(_HALF_LIVES, _PRIOR_WEIGHTS))).T
    # Beforehand, a uniform spread is as likely as all the others together.
    uniform = evidence(1.0, math.inf) + math.log(len(half_lives))
    posterior = softmax([uniform, *map(evidence, half_lives, prior_weights)])[1:]
    influences = posterior / (1 + prior_weights / _total_weight(half_lives))
    influence = float(influences.sum())
    if influence < _LEAST_INFLUENCE:
        return 1.0, math.inf
    half_life = math.exp(np.average(np.log(half_lives), weights=influences))
    return half_life, _total_weight(half_life) * (1 / influence - 1)


def _average_tails(score: Callable[[Tails], float], may_differ: bool) -> Tails:
    """A power mean of the choices for the degrees of freedom, weighted by their posterior."""
    pairs = list(itertools.product(_DFS, _DFS) if may_differ else zip(_DFS, _DFS, strict=True))
    weights = softmax([score(Tails(a, b)) + math.log(_DFS[a] * _DFS[b]) for a, b in pairs])
    return Tails(*((weights @ np.power(pairs, -_TAIL_POWER)) ** (-1 / _TAIL_POWER)).tolist())


def choose_local_scale(posterior: Posterior, dfs: tuple[float, float] | None = None) -> LocalScale:
    """The settings that the leave-one-out errors favour. Given `dfs`, those are kept."""
    data = posterior.data
    if np.count_nonzero(data.is_measured) < _FEWEST_ROWS or not np.ptp(data.y):
        return UNIFORM
    rows = data.typical_rows(_MOST_ROWS)
    best = partial(_best_factor, posterior.held_out_errors(rows), data.censored[rows])
    terms = Roughness(posterior).terms(data.left_out(rows), _NEIGHBOURS)

    def evidence(half_life: float, prior_weight: float) -> float:
        # Two neighbours score each other, so the evidence counts by half.
        ratios = _ratios(*terms, half_life, prior_weight)
        return logsumexp([best(ratios, Tails(df, df))[0] / 2 for df in _DFS], b=list(_DFS.values()))

    weights = _average_weights(evidence)
    ratios = _ratios(*terms, *weights)
    # A warp that makes the body symmetric often leaves one tail heavier than the other.
    may_differ = posterior.model.warp.curve is not None
    tails = Tails(*dfs) if dfs else _average_tails(lambda own: best(ratios, own)[0], may_differ)
    return LocalScale(*weights, (tails.lower, tails.upper), best(ratios, tails)[1], _REACH)
