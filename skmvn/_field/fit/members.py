"""Draws of the parameters from their posterior, by importance sampling about each mode.

Only the searched coordinates are sampled that way. The mean's coefficients and the common variance
are integrated out in closed form, and are drawn afterwards only to be reported.
"""

import math
from collections import Counter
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

#: The proposal's degrees of freedom, so that its tails are heavier than the posterior's.
_DF = 5
#: The proposal's largest standard deviation, along a flat direction.
_WIDEST = 2.0
#: Rounds of sampling go on until the effective sample size reaches the number of members.
_MOST_ROUNDS = 4


class _Proposal:
    """Student's t at a mode, scaled by the curvature there, and cut to the bounds."""

    def __init__(self, mode: PartialFit, rng: np.random.Generator) -> None:
        # Differences of the slope need it to more digits than a search does.
        precise = replace(mode.objective, tolerance=1e-4)
        self.centre = mode.best.point
        space = precise.space
        self._free = space.is_free
        step = min(0.01, 0.1 / math.sqrt(precise.size))
        slope, hessian, self._moved = optimize.curvature(
            precise, self.centre, self._free, space.upper, step
        )
        # The error of a log weight is only about the rows times the square of EP's last change.
        self.objective = replace(precise, tolerance=0.5 / math.sqrt(precise.size))
        self._precise = precise
        # On a bound the density falls off along its slope.
        curvatures, axes = np.linalg.eigh(hessian + np.diag(slope[self._free] ** 2))
        self._root = axes / np.sqrt(np.maximum(np.abs(curvatures), _WIDEST**-2))
        self._sobol = qmc.Sobol(len(curvatures) + 1, rng=rng)
        self._n_kept = 0

    def draw(self, count: int, df: float = _DF) -> Array:
        """Shape (count, n_coordinates): points within the bounds."""
        space = self.objective.space
        points = np.empty((0, len(self.centre)))
        while len(points) < count:
            # Sobol' points are balanced only while their total is a power of 2.
            levels = self._sobol.random(max(self._sobol.num_generated, 2 ** count.bit_length()))
            levels = np.clip(levels, 1e-9, 1 - 1e-9)
            steps = ndtri(levels[:, 1:]) / np.sqrt(chi2.ppf(levels[:, :1], df) / df)
            new = np.tile(self.centre, (len(steps), 1))
            new[:, self._free] += steps @ self._root.T
            new = new[((space.lower <= new) & (new <= space.upper)).all(axis=1)]
            points = np.r_[points, new]
            self._n_kept += len(new)
        return points[:count]

    def log_density(self, points: Array) -> Array:
        """Up to a constant that all proposals share. The share of points kept gives its mass."""
        size = len(self._root)
        steps = np.linalg.solve(self._root, (points - self.centre)[:, self._free].T)
        constant = gammaln((_DF + size) / 2) - np.linalg.slogdet(self._root)[1]
        constant -= math.log(self._n_kept / self._sobol.num_generated)
        return constant - (_DF + size) / 2 * np.log1p((steps**2).sum(axis=0) / _DF)

    def extrapolated(self, point: Array) -> Array:
        """The closed-form solution at a point, linearly from those that gave the curvature."""
        at_centre = self._precise.solution(self.centre)
        shares = (point - self.centre)[self._free] / (self._moved - self.centre).sum(axis=1)
        return at_centre + sum(
            share * (self._precise.solution(moved) - at_centre)
            for share, moved in zip(shares, self._moved, strict=True)
        )


class _Sample(NamedTuple):
    proposal: _Proposal
    point: Array
    log_posterior: float

    @property
    def nu(self) -> float:
        return self.proposal.objective.space.nu


def _log_weights(samples: list[_Sample], proposals: list[_Proposal]) -> Array:
    """A point may have come from any proposal of its smoothness (Veach and Guibas 1995)."""
    points = np.array([sample.point for sample in samples])
    nus = np.array([sample.nu for sample in samples])
    log_proposals = [
        np.where(nus == proposal.objective.space.nu, proposal.log_density(points), -np.inf)
        for proposal in proposals
    ]
    log_posteriors = np.array([sample.log_posterior for sample in samples])
    return log_posteriors - logsumexp(log_proposals, axis=0)


def _importance_sample(proposals: list[_Proposal], count: int) -> tuple[list[_Sample], Array]:
    """Samples with their weights, sorted so that systematic resampling spreads its choices."""
    samples: list[_Sample] = []
    batch = max(4 * count, 64)
    likelihood = proposals[0].objective.likelihood
    # Under EP a sample takes several times as long, so the rounds are shorter and more.
    n_parts = len(proposals) if len(likelihood.model.law.rows(likelihood.data)) else 1
    for _ in range(_MOST_ROUNDS * n_parts):
        for proposal in proposals:
            for point in proposal.draw(batch // n_parts):
                samples.append(_Sample(proposal, point, proposal.objective(point, False)[0]))
        samples.sort(key=lambda sample: (sample.nu, sample.point.sum()))
        weights = softmax(np.maximum(_log_weights(samples, proposals), -1e300))
        if 1 / (weights @ weights) >= count:
            break
    return samples, weights


def _whole_draw(
    proposal: _Proposal,
    point: Array,
    solution: Array,
    evaluation: Evaluation,
    rng: np.random.Generator,
) -> Values:
    """The values at a point, with a draw of the variance and of the coefficients given those."""
    log_gain = solution[0]
    if evaluation.terms.form.variance:
        df = max(evaluation.df, 1)
        log_gain += math.log(df / rng.chisquare(df))
    effects = evaluation.effects
    spread = effects.spread(np.eye(len(effects.root), len(effects.mean)))
    step = solution[1:] + math.exp(log_gain / 2) * spread @ rng.standard_normal(spread.shape[1])
    return proposal.objective.values(point, np.r_[log_gain, step])


def _predictive_df(evaluation: Evaluation) -> float:
    """Integrating the variance out leaves Student's t, which needs 3 degrees to have a variance."""
    return max(evaluation.df, 3) if evaluation.terms.form.variance else math.inf


def weighted_members(modes: list[PartialFit], count: int, seed: int) -> Members:
    """Members for a prediction to average. `modes` has the best first."""
    rng = np.random.default_rng(seed)
    proposals = [_Proposal(mode, rng) for mode in modes if mode.value > -math.inf]
    samples, weights = _importance_sample(proposals, count)
    levels = (rng.random() + np.arange(count)) / count
    chosen = np.searchsorted(np.cumsum(weights)[:-1], levels).tolist()
    draws = []
    for proposal, point, _ in (samples[k] for k in chosen):
        evaluation = proposal.objective.evaluate(point)
        draws.append(_whole_draw(proposal, point, evaluation.solution, evaluation, rng))
    repeats = Counter(chosen)
    return Members(
        draws=tuple(draws),
        values=tuple(samples[k].proposal.objective.values(samples[k].point) for k in repeats),
        weights=tuple(times / count for times in repeats.values()),
        df=_predictive_df(evaluation),
        effective_size=1 / float(weights @ weights),
    )


def laplace_members(mode: PartialFit, count: int, seed: int) -> Members:
    """Draws from Laplace's approximation, which only show intervals: the mode predicts alone."""
    rng = np.random.default_rng(seed)
    proposal = _Proposal(mode, rng)
    evaluation = mode.objective.evaluate(mode.best.point)
    draws = [
        _whole_draw(proposal, point, proposal.extrapolated(point), evaluation, rng)
        for point in proposal.draw(count, df=1e6)
    ]
    return Members(tuple(draws), df=_predictive_df(evaluation))
