"""The likelihood when some rows are not plain measurements, under any observation law.

Expectation propagation (EP) turns each such row into a pseudo-observation with extra noise, which
either solver treats like a measurement. A row's cavity is the distribution of its excess given the
other rows, and so comes from leaving it out.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skmvn._core.checks import check_memory
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.latent.propagation import UNCONVERGED_CHANGE, Prior, run_ep
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.holdout import hold_out, kriging_of
from skmvn._field.likelihood.measured import (
    FINAL_TOLERANCE,
    EffectColumns,
    Evaluation,
    Likelihood,
    Terms,
)
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values
from skmvn._field.solvers.algebra import Algebra
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._sampling.proposals.iteration import Cavities, Surrogate
from skmvn.engines._base import Engine

#: An uninformative row's surrogate has a precision of 0. This floor keeps its noise finite.
_LEAST_PRECISION = 1e-5


def likelihood_of(
    model: Model, data: Observations, algebra: Algebra, near: Values, n_jobs: int | None
) -> Likelihood:
    kind = PropagatedLikelihood if len(model.law.rows(data)) else Likelihood
    return kind(model, data, algebra, near, n_jobs)


class PropagatedLikelihood(Likelihood):
    """Inherits `gradient`: at EP's fixed point, the pseudo-observations can be held fixed."""

    def evaluate(
        self, values: Values, form: ClosedForm, tolerance: float = FINAL_TOLERANCE
    ) -> Evaluation:
        law = self.model.law
        terms = self.terms(values, form)
        rows = law.rows(self.data)
        law_data = self.data.take(rows)
        kriging = None

        def cavities_under(surrogate: Surrogate) -> Cavities:
            nonlocal kriging
            extra_noise = 1 / np.maximum(surrogate.precision, _LEAST_PRECISION)
            excess = surrogate.shift * extra_noise
            pseudo_terms = _with_pseudo_rows(terms, rows, excess, extra_noise)
            evaluation = self._propagate(pseudo_terms, tolerance)
            kriging = kriging_of(self, evaluation, breadth=1, like=kriging)
            errors, variances = hold_out(self, evaluation, kriging, rows)
            # Subtracting the extra noise may leave only its rounding error, of either sign.
            cavity = np.maximum(variances - extra_noise, 1e-15 * extra_noise)
            # A surrogate is the density of its pseudo-observation, times this.
            log_factors = LOG_ROOT_2PI + 0.5 * (np.log(extra_noise) + excess**2 / extra_noise)
            return Cavities(excess - errors, cavity, (evaluation, log_factors.sum()))

        start = self._surrogate or Surrogate(np.ones(len(rows)), law.first_excess(law_data))
        self._surrogate = None
        end = run_ep(partial(law.match, values, law_data), start, cavities_under, tolerance)
        evaluation, log_factor = end.cavities.by_product
        if not math.isfinite(end.log_scale):
            raise np.linalg.LinAlgError("expectation propagation broke down")
        self._surrogate = end.surrogate if end.change < UNCONVERGED_CHANGE else None
        value = evaluation.log_likelihood + log_factor + end.log_scale
        by_law = law.gradient(values, law_data, end.cavities.mean, end.cavities.variance)
        change = max(evaluation.change, end.change)
        return replace(evaluation, log_likelihood=value, change=change, law_gradient=by_law)

    def by_engine(
        self, values: Values, form: ClosedForm, engine: Engine, **settings: Any
    ) -> tuple[float, Probability | None]:
        size = len(self.model.law.rows(self.data)) + self._n_knots
        work = f"An engine's likelihood over {size:,} censored rows and knots"
        check_memory(96 * size**2, self.algebra.max_memory, work, "Use engine='ep'")
        exact = _ExactLikelihood(self.model, self.data, self.algebra, values, self._n_jobs)
        exact.solver = self.solver
        exact._tiles = None
        return exact.by_engine(values, form, engine, **settings)


def _with_pseudo_rows(terms: Terms, rows: Array, excess: Array, extra: Array) -> Terms:
    """The terms with `excess` added to the residuals of the `rows`, and `extra` to their noise."""
    residuals = terms.residuals.value.copy()
    noise = terms.noise.value.copy()
    residuals[rows] += excess
    noise[rows] += extra
    return terms._replace(
        residuals=terms.residuals._replace(value=residuals), noise=terms.noise._replace(value=noise)
    )


class _ExactLikelihood(Likelihood):
    """Appends the rows' excesses to the knots as latent variables, for an engine to integrate."""

    def _prior(self, terms: Terms) -> Prior:
        rows = self.model.law.rows(self.data)
        box = self.model.law.box(self.data.take(rows))
        if box is None:
            raise ValueError("engine must be 'ep' here: this likelihood is no box's probability.")
        excesses = Prior(np.zeros(len(rows)), np.zeros(len(rows)), box, self.data.sites[rows])
        knots = super()._prior(terms)
        return knots.joined(excesses) if knots else excesses

    def columns(self, terms: Terms, rows: Array) -> EffectColumns:
        plain, term = super().columns(terms, rows)
        # An excess adds to its own row's residual, so its loading is -1 there and 0 elsewhere.
        is_its_row = rows[:, None] == self.model.law.rows(self.data)
        return EffectColumns(np.hstack([plain, -1.0 * is_its_row]), term)
