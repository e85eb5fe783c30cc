"""Draws of the parameters from their posterior, by importance sampling about each mode."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, ndtri, softmax
from scipy.stats import chi2, qmc

from skmvn._core.typing import Array
from skmvn._field.fit import optimize
from skmvn._field.fit.objective import PartialFit
from skmvn._field.fitted import Members
from skmvn._field.likelihood.measured import Evaluation
from skmvn._field.parameters import Values

#: A mode this far behind in log posterior has under 1% of the weight.
_NEGLIGIBLE = 6.0
#: The proposal's degrees of freedom; and its largest deviation, along a flat direction.
_DF, _WIDEST = 5, 2.0
#: Rounds of four points a member go on until the weights are worth as many points as members.
_MOST_ROUNDS = 4


class _Proposal:
    """Student's law at a mode, with the scale of the curvature there, cut to the bounds."""

    def __init__(self, mode: PartialFit, rng: np.random.Generator) -> None:
        # Differences of the slope need it to more digits than a search does.
        self.objective = replace(mode.objective, tolerance=1e-5)
        space, self.centre = self.objective.space, mode.best.point
        self._free = space.is_free
        step = min(0.01, 0.1 / math.sqrt(self.objective.size))
        slope, hessian, self._moved = optimize.curvature(
            self.objective, self.centre, self._free, space.upper, step
        )
        # On a bound the density falls off along its slope.
        sizes, axes = np.linalg.eigh(hessian + np.diag(slope[self._free] ** 2))
        self._root = axes / np.sqrt(np.maximum(np.abs(sizes), _WIDEST**-2))
        self._sobol = qmc.Sobol(len(sizes) + 1, rng=rng)
        self._n_kept = 0

    def draw(self, count: int, df: float = _DF) -> Array:
        """Points within the bounds, one a row."""
        space, points = self.objective.space, np.empty((0, len(self.centre)))
        while len(points) < count:
            levels = self._sobol.random(max(self._sobol.num_generated, 2 ** count.bit_length()))
            levels = np.clip(levels, 1e-9, 1 - 1e-9)
            steps = ndtri(levels[:, 1:]) / np.sqrt(chi2.ppf(levels[:, :1], df) / df)
            new = np.tile(self.centre, (len(steps), 1))
            new[:, self._free] += steps @ self._root.T
            new = new[((space.lower <= new) & (new <= space.upper)).all(axis=1)]
            points, self._n_kept = np.r_[points, new], self._n_kept + len(new)
        return points[:count]

    def log_density(self, points: Array) -> Array:
        size = len(self._root)
        steps = np.linalg.solve(self._root, (points - self.centre)[:, self._free].T)
        constant = gammaln((_DF + size) / 2) - np.linalg.slogdet(self._root)[1]
        constant -= math.log(self._n_kept / self._sobol.num_generated)
        return constant - (_DF + size) / 2 * np.log1p((steps**2).sum(axis=0) / _DF)

    def extrapolated(self, point: Array) -> Array:
        """What an evaluation there would solve for, from those that gave the curvature."""
        at_centre = self.objective.solution(self.centre)
        shares = (point - self.centre)[self._free] / (self._moved - self.centre).sum(axis=1)
        return at_centre + sum(
            share * (self.objective.solution(moved) - at_centre)
            for share, moved in zip(shares, self._moved, strict=True)
        )


class _Weighed(NamedTuple):
    proposal: _Proposal
    point: Array
    log_posterior: float


def _log_weights(tried: list[_Weighed], proposals: list[_Proposal]) -> Array:
    """A point may have come from any proposal of its smoothness (Veach and Guibas 1995)."""
    points = np.array([each.point for each in tried])
    nus = np.array([each.proposal.objective.space.nu for each in tried])
    densities = [
        np.where(nus == p.objective.space.nu, p.log_density(points), -np.inf) for p in proposals
    ]
    return np.array([each.log_posterior for each in tried]) - logsumexp(densities, axis=0)


def _resample(
    proposals: list[_Proposal], count: int, rng: np.random.Generator
) -> tuple[list[_Weighed], float]:
    """`count` points, by systematic resampling, and the effective size of those behind them."""
    tried: list[_Weighed] = []
    for _ in range(_MOST_ROUNDS):
        for proposal in proposals:
            for point in proposal.draw(max(4 * count, 64)):
                tried.append(_Weighed(proposal, point, proposal.objective(point, False)[0]))
        tried.sort(key=lambda each: (each.proposal.objective.space.nu, each.point.sum()))
        weights = softmax(np.maximum(_log_weights(tried, proposals), -1e300))
        if 1 / (weights @ weights) >= count:
            break
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(count)) / count)
    return [tried[k] for k in chosen], 1 / float(weights @ weights)


def _whole_draw(
    proposal: _Proposal, point: Array, solution: Array, found: Evaluation, rng: np.random.Generator
) -> Values:
    """With draws of the variance and of the coefficients, which a prediction integrates out."""
    effects, df = found.effects, max(found.df, 1)
    log_gain = solution[0] + (math.log(df / rng.chisquare(df)) if found.terms.form.variance else 0)
    spread = effects.spread(np.eye(len(effects.root), len(effects.mean)))
    step = solution[1:] + math.exp(log_gain / 2) * spread @ rng.standard_normal(spread.shape[1])
    return proposal.objective.values(point, np.r_[log_gain, step])


def draw_members(modes: list[PartialFit], count: int, is_weighed: bool, seed: int) -> Members:
    """`modes` has the best first. Unless `is_weighed`, the data are so many that it stands for all.

    The draws then come from Laplace's approximation, and serve only to show intervals.
    """
    rng, best = np.random.default_rng(seed), modes[0]
    near = (
        [mode for mode in modes if mode.value > best.value - _NEGLIGIBLE] if is_weighed else [best]
    )
    proposals = [_Proposal(mode, rng) for mode in near]
    found = best.objective.evaluate(best.best.point)
    # With fewer degrees of freedom a prediction would have no variance.
    df = max(found.df, 3) if found.terms.form.variance else math.inf
    if not is_weighed:
        (proposal,) = proposals
        points = proposal.draw(count, df=1e6)
        draws = [_whole_draw(proposal, p, proposal.extrapolated(p), found, rng) for p in points]
        return Members(tuple(draws), (), (), df, math.nan)
    chosen, effective_size = _resample(proposals, count, rng)
    draws = [
        _whole_draw(own, point, own.objective.solution(point), own.objective.evaluate(point), rng)
        for own, point, _ in chosen
    ]
    distinct = {id(each): each for each in chosen}
    values = [own.objective.values(point) for own, point, _ in distinct.values()]
    weights = [sum(id(each) == key for each in chosen) / count for key in distinct]
    return Members(tuple(draws), tuple(values), tuple(weights), df, effective_size)
