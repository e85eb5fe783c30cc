"""The likelihood of rows that were all measured.

The residuals are r = F b + C x + e: b is a step in the mean's coefficients, x holds the knots, C
their loadings, and e ~ N(0, K). With W'W = K^-1, and r and C less their regressions on F,

    log L = log|W| - (n log 2 pi + |W r|^2) / 2 + log E_prior[exp((Wr)'(WC) x - |WC x|^2 / 2)].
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
from skmvn._field.model.geometry import STRETCH
from skmvn._field.model.knots import loadings
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import RowTerm, Term
from skmvn._field.model.whole import Model
from skmvn._field.parameters import LOGARITHMIC, Values, total
from skmvn._field.solvers.algebra import Algebra
from skmvn._field.solvers.protocol import Block
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._sampling.proposals.iteration import Surrogate
from skmvn.engines._base import Engine

#: EP's tolerance for a number that is reported, well below the digits that are printed.
FINAL_TOLERANCE = 1e-5
#: Up to this many loadings are kept for the gradient; more are computed again.
_MOST_KEPT = 2**22
#: A circle and an ellipse of this ratio share nine in ten of their neighbours.
_MOST_DISTORTION = 1.4
#: Greedy neighbours are chosen again if a scale or a length has changed by this factor, unless it
#: is slight in working units either way.
_MOST_CHANGE, _SLIGHT = 2.0, 0.01
#: The relative error of a sum of squares after a few triangular solves.
_ROUNDING = 1e-15


class Terms(NamedTuple):
    """The model at some values."""

    values: Values
    form: ClosedForm
    residuals: Term
    noise: RowTerm


class EffectColumns(NamedTuple):
    """[r, F, C] at some rows, and C's term."""

    plain: Array
    loadings: Term | None


@dataclass(frozen=True)
class Evaluation:
    terms: Terms
    blocks: list[tuple[Block, tuple[EffectColumns, Array] | None]]
    effects: Effects
    #: The best common factor of the variances, and the degrees of freedom behind it.
    gain: float
    df: int
    #: Until `latent` is known, this lacks the expectation, whose integrand is `cut`.
    log_likelihood: float
    cut: CutGaussian | None
    latent: KnotApproximation | None = None
    #: The last change of expectation propagation.
    change: float = 0.0
    #: The derivatives by the observation law's own parameters.
    law_gradient: Values = field(default_factory=dict)

    @property
    def rounding(self) -> float:
        """With almost no noise, the expectation and the rest are huge, and nearly cancel."""
        return _ROUNDING * abs(self.latent.log_value) if self.latent else 0.0

    @property
    def solution(self) -> Array:
        """What was solved for in closed form: the log of the gain, and the coefficients' step."""
        return np.r_[math.log(self.gain), self.effects.mean[: len(self.effects.root)]]


def effect_columns(model: Model, terms: Terms, sites: Array, design: Array) -> EffectColumns:
    """[F, C] at any places."""
    values, form = terms[:2]
    knots = model.active_knots(values)
    term = loadings(values, sites, knots.sites) if knots else None
    own = model.mean.columns(design, form.location) if form.coef else design[:, :0]
    if term is None:
        return EffectColumns(own, None)
    return EffectColumns(np.hstack([own, term.value]) if own.size else term.value, term)


class Likelihood:
    """Evaluates parameters on one data set, in working units. Each evaluation warms up the next."""

    def __init__(
        self, model: Model, data: Observations, algebra: Algebra, near: Values, n_jobs: int | None
    ) -> None:
        """A sparse solver picks its neighbours under the values `near`."""
        self.model, self.data, self.algebra, self._n_jobs = model, data, algebra, n_jobs
        self._near = model.kernel.with_derived(near)
        noise = model.noise_variances(near, data).value
        self.solver = algebra.solver(data.inputs, (model.kernel.at(self._near, data.inputs), noise))
        self._n_knots = len(model.knots.sites) if model.knots else 0
        is_tiled = algebra.approximation == "vecchia" and self._n_knots > systems.MOST_DENSE
        self._tiles = model.knots and is_tiled and systems.overlapping_tiles(model.knots.sites)
        #: Where EP ended last time, on the knots and on the observation law's rows.
        self._last: KnotApproximation | None = None
        self._surrogate: Surrogate | None = None

    def fresh(self) -> "Likelihood":
        """A copy that shares the solver, and whose EP does not depend on what was asked before."""
        other = copy.copy(self)
        other._last = other._surrogate = None
        return other

    def suits(self, values: Values) -> bool:
        """Whether the solver's neighbours are about the best under these values too."""
        if self.algebra.approximation == "dense":
            return True
        near, values = self._near, self.model.kernel.with_derived(values)
        if self.algebra.is_greedy:
            table = self.model.table(self.data)
            sizes = (name for name, entry in table.items() if entry.transform is LOGARITHMIC)
            changes = (
                (values[name] + _SLIGHT) / (near[name] + _SLIGHT) for name in sizes if name in near
            )
            return all(np.all(np.abs(np.log(each)) < math.log(_MOST_CHANGE)) for each in changes)
        stretches = (name for name in near if name.endswith(STRETCH))
        distortions = (np.linalg.cond(np.linalg.solve(near[k], values[k])) for k in stretches)
        return all(each < _MOST_DISTORTION for each in distortions)

    def terms(self, values: Values, form: ClosedForm) -> Terms:
        model, data, values = self.model, self.data, self.model.kernel.with_derived(values)
        return Terms(
            values, form, model.residuals(values, data), model.noise_variances(values, data)
        )

    def columns(self, terms: Terms, rows: Array) -> EffectColumns:
        rest, term = effect_columns(
            self.model, terms, self.data.sites[rows], self.data.design[rows]
        )
        return EffectColumns(np.column_stack([terms.residuals.value[rows], rest]), term)

    def _prior(self, terms: Terms) -> Prior | None:
        knots = self.model.active_knots(terms.values)
        return knots.prior() if knots else None

    def _whiten(self, terms: Terms) -> Evaluation:
        """Raises LinAlgError where K is singular."""
        prior = self._prior(terms)
        entries = self.model.covariance(terms.values, self.data, terms.noise)
        n_latent = len(prior.sites) if prior else 0
        system: Any = prior and systems.DenseSystem(0 if self._tiles else n_latent)
        if prior and self._tiles:
            system = systems.LocalSystem(self._tiles, self._n_jobs)

        def one(task: Any) -> tuple[Any, Array, Any]:
            block = self.solver.block(task, entries)
            columns = self.columns(terms, block.rows)
            white = block.whiten(columns.plain)
            own, latent = np.hsplit(white, [white.shape[1] - n_latent])
            kept = (columns, white) if len(self.data) * n_latent <= _MOST_KEPT else None
            return (block, kept), own.T @ white, system and system.summarise(latent)

        blocks, products = [], np.zeros(1)
        for block, part, summary in thread_map(one, self.solver.tasks(), self._n_jobs):
            blocks.append(block)
            products = products + part
            if system:
                system.absorb(summary)
        effects = Effects.regress(products, terms.form.is_integrated)
        cut = None
        if prior:
            system.remove(effects.coupling)
            pull = products[0, len(products) :] - effects.pull @ effects.coupling
            cut = CutGaussian(prior, system, pull)
        return Evaluation(
            terms, blocks, effects, *self._density(terms, blocks, products, effects), cut
        )

    def _density(
        self, terms: Terms, blocks: list[Any], products: Array, effects: Effects
    ) -> tuple[float, int, float]:
        """The variances' factor, its degrees of freedom, and log L without the expectation."""
        form = terms.form
        # A mean that explains y exactly leaves rounding, of either sign.
        squares = max(products[0, 0] - effects.pull @ effects.pull, 1e-14 * products[0, 0])
        df = len(self.data) - form.is_integrated * len(effects.pull)
        gain = max(squares / max(df, 1), 1e-100) if form.variance else 1.0
        value = sum(block.log_determinant for block, _ in blocks) - 0.5 * squares / gain
        value += form.is_integrated * effects.log_volume - df * (
            LOG_ROOT_2PI + 0.5 * math.log(gain)
        )
        return gain, df, value + self.model.warp.log_jacobian(terms.values, self.data).value

    def _propagate(self, terms: Terms, tolerance: float) -> Evaluation:
        found = self._whiten(terms)
        if found.cut is None:
            return found
        start, self._last = self._last, None
        latent = found.cut.propagate(start, tolerance)
        if not math.isfinite(latent.log_value):
            raise np.linalg.LinAlgError("expectation propagation broke down")
        self._last = latent if latent.change < UNCONVERGED_CHANGE else None
        return replace(
            found,
            effects=replace(found.effects, knots=latent.law),
            log_likelihood=found.log_likelihood + latent.log_value,
            latent=latent,
            change=latent.change,
        )

    def evaluate(
        self, values: Values, form: ClosedForm, tolerance: float = FINAL_TOLERANCE
    ) -> Evaluation:
        """With the expectation by expectation propagation."""
        return self._propagate(self.terms(values, form), tolerance)

    def by_engine(
        self, values: Values, form: ClosedForm, engine: Engine, **settings: Any
    ) -> tuple[float, Probability | None]:
        """The log likelihood with the orthant term from `engine`, and that term if there is one."""
        found = self._whiten(self.terms(values, form))
        value, result = found.cut.integrate(engine, **settings) if found.cut else (0.0, None)
        return found.log_likelihood + value, result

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
        terms, effects = evaluation.terms, evaluation.effects
        weigh = partial(effects.times_second_moment, evaluation.gain)

        def one(task: tuple[Block, Any]) -> tuple[Array, Array, Values]:
            block, kept = task
            columns = kept[0] if kept else self.columns(terms, block.rows)
            white = kept[1] if kept else block.whiten(columns.plain)
            by_columns, parts = block.differentiate(columns.plain, white, weigh)
            by_loadings = by_columns[:, 1 + len(effects.root) :]
            own = columns.loadings.pull_back(by_loadings) if columns.loadings else {}
            return block.rows, by_columns[:, 0].copy(), total([*parts, own])

        by_residuals = np.zeros(len(self.data))
        parts = [
            self.model.warp.log_jacobian(terms.values, self.data).slopes,
            evaluation.law_gradient,
        ]
        for rows, by_rows, part in thread_map(one, evaluation.blocks, self._n_jobs):
            by_residuals[rows] += by_rows
            parts.append(part)
        gradient = total([*parts, terms.residuals.pull_back(by_residuals)])
        return self.model.kernel.pull_back_derived(terms.values, gradient)
