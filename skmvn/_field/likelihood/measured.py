"""The likelihood of rows that were all measured.

The residuals are r = F b + C x + e: b is a step in the mean's coefficients, x holds the knots, C
their loadings, and e ~ N(0, K). With W'W = K^-1, and r and C less their regressions on F,

    log L = log|W| - (n log 2 pi + |W r|^2) / 2 + log E_prior[exp((Wr)'(WC) x - |WC x|^2 / 2)].

The expectation is over the knots' prior. It comes from expectation propagation (EP) or an engine.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.parallel import thread_map
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.latent import systems
from skmvn._field.latent.propagation import (
    UNCONVERGED_CHANGE,
    CutGaussian,
    KnotApproximation,
    Prior,
)
from skmvn._field.likelihood.effects import ClosedForm, Effects
from skmvn._field.model.observations import Observations, Places
from skmvn._field.model.part import RowTerm, Term
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values, sum_gradients
from skmvn._field.solvers.algebra import Algebra
from skmvn._field.solvers.protocol import Block
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._sampling.proposals.iteration import Surrogate
from skmvn.engines._base import Engine

#: EP's tolerance for a number that is reported, well below the digits that are printed.
FINAL_TOLERANCE = 1e-5
#: Up to this many loadings are kept for the gradient; more are computed again.
_MOST_KEPT = 2**22
#: The relative error of a sum of squares after a few triangular solves.
_ROUNDING = 1e-15


class Terms(NamedTuple):
    """The model's residuals and noise at some values, which include the derived ones."""

    values: Values
    form: ClosedForm
    residuals: Term
    noise: RowTerm


class EffectColumns(NamedTuple):
    """The matrix [r, F, C] or [F, C] at some rows, and C with its pull-back."""

    matrix: Array
    loadings: Term | None


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood at some values, and what its gradient and predictions need."""

    terms: Terms
    #: Each block of W, with its columns and their whitened form if they were kept.
    blocks: list[tuple[Block, tuple[EffectColumns, Array] | None]]
    effects: Effects
    #: The best common factor of the variances, and the degrees of freedom behind it.
    gain: float
    df: int
    #: Until `latent` is set, this lacks the expectation over the knots, whose integrand is `cut`.
    log_likelihood: float
    cut: CutGaussian | None
    latent: KnotApproximation | None = None
    #: The last change of expectation propagation.
    change: float = 0.0
    #: The derivatives by the observation law's own parameters.
    law_gradient: Values = field(default_factory=dict)

    @property
    def rounding(self) -> float:
        """The log likelihood's rounding error. With little noise, its terms nearly cancel."""
        return _ROUNDING * abs(self.latent.log_value) if self.latent else 0.0

    @property
    def solution(self) -> Array:
        """What was solved for in closed form: the log of the gain, and the coefficients' step."""
        return np.r_[math.log(self.gain), self.effects.mean[: len(self.effects.root)]]


def effect_columns(model: Model, terms: Terms, places: Places) -> EffectColumns:
    """[F, C] at any places."""
    values, form = terms[:2]
    knots = model.active_knots(values)
    term = knots.loadings(values, places) if knots else None
    design = places.design
    mean_columns = model.mean.columns(design, form.location) if form.coef else design[:, :0]
    if term is None:
        return EffectColumns(mean_columns, None)
    if not mean_columns.size:
        return EffectColumns(term.value, term)
    return EffectColumns(np.hstack([mean_columns, term.value]), term)


class Likelihood:
    """Evaluates parameters on one data set, in working units. EP starts where it last ended."""

    def __init__(
        self, model: Model, data: Observations, algebra: Algebra, near: Values, n_jobs: int | None
    ) -> None:
        """A sparse solver picks its neighbours under the values `near`."""
        self.model = model
        self.data = data
        self.algebra = algebra
        self._n_jobs = n_jobs
        kernel = model.kernel.at(model.kernel.with_derived(near), data.inputs)
        noise = model.noise_variances(near, data).value
        self.solver = algebra.solver(data.inputs, (kernel, noise))
        self._n_knots = len(model.knots.sites) if model.knots else 0
        self._tiles = None
        if model.knots and algebra.approximation == "vecchia":
            self._tiles = systems.tiles_of(model.knots.sites, model.knots.replicates)
        #: Where EP ended last time, on the knots and on the observation law's rows.
        self._last: KnotApproximation | None = None
        self._surrogate: Surrogate | None = None

    def fresh(self) -> "Likelihood":
        """A copy that shares the solver, and whose EP does not depend on what was asked before."""
        other = copy.copy(self)
        other._last = None
        other._surrogate = None
        return other

    def terms(self, values: Values, form: ClosedForm) -> Terms:
        values = self.model.kernel.with_derived(values)
        residuals = self.model.residuals(values, self.data)
        return Terms(values, form, residuals, self.model.noise_variances(values, self.data))

    def columns(self, terms: Terms, rows: Array) -> EffectColumns:
        """[r, F, C] at some training rows."""
        others, term = effect_columns(self.model, terms, self.data.left_out(rows))
        return EffectColumns(np.column_stack([terms.residuals.value[rows], others]), term)

    def _prior(self, terms: Terms) -> Prior | None:
        knots = self.model.active_knots(terms.values)
        return knots.prior() if knots else None

    def _empty_system(self, n_latent: int) -> systems.DenseSystem | systems.LocalSystem:
        if self._tiles:
            return systems.LocalSystem(self._tiles, self._n_jobs)
        return systems.DenseSystem(n_latent)

    def _whiten(self, terms: Terms) -> Evaluation:
        """The evaluation without the expectation. Raises LinAlgError where K is singular."""
        prior = self._prior(terms)
        entries = self.model.covariance(terms.values, self.data, terms.noise)
        n_latent = len(prior.sites) if prior else 0
        system: Any = self._empty_system(n_latent) if prior else None

        def whiten_block(task: Any) -> tuple[Any, Array, Any]:
            block = self.solver.block(task, entries)
            columns = self.columns(terms, block.rows)
            white = block.whiten(columns.matrix)
            fixed, latent = np.hsplit(white, [white.shape[1] - n_latent])  # W [r, F] and W C.
            kept = (columns, white) if len(self.data) * n_latent <= _MOST_KEPT else None
            return (block, kept), fixed.T @ white, system.summarise(latent) if system else None

        blocks = []
        products = np.zeros(1)  # It becomes [r, F]' K^-1 [r, F, C].
        for block, part, summary in thread_map(whiten_block, self.solver.tasks(), self._n_jobs):
            blocks.append(block)
            products = products + part
            if system:
                system.absorb(summary)
        if terms.form.coef:
            prior_rows = self.model.mean.prior_rows(terms.values, terms.form.location)
            products[:, : len(products)] += prior_rows.T @ prior_rows
        effects = Effects.regress(products, terms.form.is_integrated)
        cut = None
        if prior:
            # Regress F out of C'K^-1 C and of C'K^-1 r.
            system.remove(effects.coupling)
            pull = products[0, len(products) :] - effects.pull @ effects.coupling
            cut = CutGaussian(prior, system, pull)
        gain, df, log_likelihood = self._density(terms, blocks, products, effects)
        return Evaluation(terms, blocks, effects, gain, df, log_likelihood, cut)

    def _density(
        self, terms: Terms, blocks: list[Any], products: Array, effects: Effects
    ) -> tuple[float, int, float]:
        """The variances' factor, its degrees of freedom, and log L without the expectation."""
        form = terms.form
        # A mean that explains y exactly leaves rounding, of either sign.
        squares = max(products[0, 0] - effects.pull @ effects.pull, 1e-14 * products[0, 0])
        df = len(self.data)
        log_volume = 0.0
        if form.is_integrated:
            df -= len(effects.pull)
            log_volume = effects.log_volume
        gain = max(squares / max(df, 1), 1e-100) if form.variance else 1.0
        value = sum(block.log_determinant for block, _ in blocks) - 0.5 * squares / gain
        value += log_volume - df * (LOG_ROOT_2PI + 0.5 * math.log(gain))
        return gain, df, value + self.model.warp.log_jacobian(terms.values, self.data).value

    def _propagate(self, terms: Terms, tolerance: float) -> Evaluation:
        evaluation = self._whiten(terms)
        if evaluation.cut is None:
            return evaluation
        start = self._last
        self._last = None  # If EP raises, the next run starts afresh.
        latent = evaluation.cut.propagate(start, tolerance)
        if not math.isfinite(latent.log_value):
            raise np.linalg.LinAlgError("expectation propagation broke down")
        self._last = latent if latent.change < UNCONVERGED_CHANGE else None
        return replace(
            evaluation,
            effects=replace(evaluation.effects, knots=latent.law),
            log_likelihood=evaluation.log_likelihood + latent.log_value,
            latent=latent,
            change=latent.change,
        )

    def evaluate(
        self, values: Values, form: ClosedForm, tolerance: float = FINAL_TOLERANCE
    ) -> Evaluation:
        """The log likelihood, with EP run to `tolerance`. Raises LinAlgError if it fails."""
        return self._propagate(self.terms(values, form), tolerance)

    def by_engine(
        self, values: Values, form: ClosedForm, engine: Engine, **settings: Any
    ) -> tuple[float, Probability | None]:
        """The log likelihood with the orthant term from `engine`, and that term if there is one."""
        evaluation = self._whiten(self.terms(values, form))
        if evaluation.cut is None:
            return evaluation.log_likelihood, None
        log_expectation, probability = evaluation.cut.integrate(engine, **settings)
        return evaluation.log_likelihood + log_expectation, probability

    def solved(self, values: Values, form: ClosedForm, solution: Array) -> Values:
        """The values that were evaluated, with the evaluation's solution put in."""
        values = self.model.mean.moved(values, solution[1:], form.location)
        return self.model.rescaled(values, math.exp(solution[0] / 2))

    def gradient(self, evaluation: Evaluation) -> Values:
        """The derivative of the log likelihood by each parameter."""
        # By Fisher's identity, which holds at EP's fixed point too, it is that of
        #     E[log|W| - |W (r - F b - C x)|^2 / 2] = log|W| - trace(W V M V' W') / 2,
        # with V = [r, F, C], and M = E[(1, -b, -x)(1, -b, -x)'] under the posterior, held fixed.
        # A solver turns that into derivatives by V and by K, and the parts take them from there.
        terms = evaluation.terms
        effects = evaluation.effects
        weigh = partial(effects.times_second_moment, evaluation.gain)

        def differentiate_block(task: tuple[Block, Any]) -> tuple[Array, Array, Values]:
            block, kept = task
            columns = kept[0] if kept else self.columns(terms, block.rows)
            white = kept[1] if kept else block.whiten(columns.matrix)
            by_columns, parts = block.differentiate(columns.matrix, white, weigh)
            by_loadings = by_columns[:, 1 + len(effects.root) :]
            by_knots = columns.loadings.pull_back(by_loadings) if columns.loadings else {}
            return block.rows, by_columns[:, 0].copy(), sum_gradients([*parts, by_knots])

        by_residuals = np.zeros(len(self.data))
        parts = [
            self.model.warp.log_jacobian(terms.values, self.data).slopes,
            evaluation.law_gradient,
        ]
        for rows, by_rows, part in thread_map(differentiate_block, evaluation.blocks, self._n_jobs):
            by_residuals[rows] += by_rows
            parts.append(part)
        gradient = sum_gradients([*parts, terms.residuals.pull_back(by_residuals)])
        return self.model.kernel.pull_back_derived(terms.values, gradient)
