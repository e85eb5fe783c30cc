"""The log likelihood and its gradient, for any model and either solver.

The residuals are r = C x + e, with x the knots, C their loadings, and e ~ N(0, K). With W'W = K^-1,

    log L = log|W| - (n log 2 pi + |W r|^2) / 2 + log E_prior[exp((Wr)'(WC) x - |WC x|^2 / 2)].
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.parallel import thread_map
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._field.latent import systems
from skmvn._field.latent.propagation import Approximation, CutGaussian
from skmvn._field.model.knots import loadings
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Term
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values, total
from skmvn._field.solvers.algebra import Algebra
from skmvn._field.solvers.protocol import Block
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn.engines._base import Engine

#: EP's tolerance for a number that is reported, well below the digits that are printed.
FINAL_TOLERANCE = 1e-5
#: Up to this many loadings are kept for the gradient; more are computed again.
_MOST_KEPT = 2**22


class _Columns(NamedTuple):
    """[r, C] at the rows of a block, the same whitened, and C's term."""

    plain: Array
    white: Array
    loadings: Term | None


@dataclass(frozen=True)
class Whitened:
    values: Values
    residuals: Term
    blocks: list[tuple[Block, _Columns | None]]
    #: The terms of log L before the expectation, and what that integrates.
    log_density: float
    cut: CutGaussian | None


class Evaluation(NamedTuple):
    log_likelihood: float
    whitened: Whitened
    latent: Approximation | None


class Likelihood:
    """Evaluates parameters on one data set, in working units. Each evaluation warms up the next."""

    def __init__(
        self, model: Model, data: Observations, algebra: Algebra, n_jobs: int | None
    ) -> None:
        self.model, self.data, self._n_jobs = model, data, n_jobs
        self.solver = algebra.solver(data.sites)
        self._n_knots = len(model.knots.sites) if model.knots else 0
        is_tiled = algebra.approximation == "vecchia" and self._n_knots > systems.MOST_DENSE
        self._tiles = model.knots and is_tiled and systems.overlapping_tiles(model.knots.sites)
        self._last: Approximation | None = None

    def _columns(self, values: Values, residuals: Term, block: Block) -> _Columns:
        knots = self.model.active_knots(values)
        term = loadings(values, self.data.sites[block.rows], knots.sites) if knots else None
        plain = np.column_stack([residuals.value[block.rows], *([term.value] if term else [])])
        return _Columns(plain, block.whiten(plain), term)

    def _empty_system(self) -> systems.DenseSystem | systems.LocalSystem:
        if self._tiles:
            return systems.LocalSystem(self._tiles, self._n_jobs)
        return systems.DenseSystem(self._n_knots)

    def whiten(self, values: Values) -> Whitened:
        """Raises LinAlgError where K is singular."""
        model, data = self.model, self.data
        residuals = model.residuals(values, data)
        entries = partial(model.covariance, values, data.sites, model.known_noise(data))
        knots = model.active_knots(values)
        system: Any = knots and self._empty_system()
        is_kept = len(data) * self._n_knots <= _MOST_KEPT

        def one(task: Any) -> tuple[Block, _Columns | None, Array, Any]:
            block = self.solver.block(task, entries)
            columns = self._columns(values, residuals, block)
            summary = system and system.summarise(columns.white[:, 1:])
            return block, columns if is_kept else None, columns.white[:, 0] @ columns.white, summary

        blocks, products = [], np.zeros(1)
        for block, columns, part, summary in thread_map(one, self.solver.tasks(), self._n_jobs):
            blocks.append((block, columns))
            products = products + part
            if system:
                system.absorb(summary)
        log_determinant = sum(block.log_determinant for block, _ in blocks)
        log_density = log_determinant - 0.5 * float(products[0]) - len(data) * LOG_ROOT_2PI
        cut = CutGaussian(knots.prior(), system, products[1:]) if knots else None
        return Whitened(values, residuals, blocks, log_density, cut)

    def evaluate(self, values: Values, tolerance: float = FINAL_TOLERANCE) -> Evaluation:
        """The log likelihood, with the expectation by expectation propagation."""
        whitened = self.whiten(values)
        if whitened.cut is None:
            return Evaluation(whitened.log_density, whitened, None)
        start, self._last = self._last, None
        latent = whitened.cut.propagate(start, tolerance)
        if not math.isfinite(latent.log_value):
            raise np.linalg.LinAlgError("expectation propagation broke down")
        self._last = latent
        return Evaluation(whitened.log_density + latent.log_value, whitened, latent)

    def by_engine(
        self, values: Values, engine: Engine, **settings: Any
    ) -> tuple[float, Probability | None]:
        """The log likelihood with the orthant term from `engine`, and that term if there is one."""
        whitened = self.whiten(values)
        value, result = whitened.cut.integrate(engine, **settings) if whitened.cut else (0.0, None)
        return whitened.log_density + value, result

    def gradient(self, evaluation: Evaluation) -> Values:
        """The derivative of the log likelihood by each parameter."""
        # By Fisher's identity, which holds at EP's fixed point too, it is that of
        #     E[log|W| - |W (r - C x)|^2 / 2] = log|W| - trace(W V M V' W') / 2,
        # with V = [r, C], and M = E[(1, -x)(1, -x)'] under the knots' posterior, held fixed.
        # A solver turns that into derivatives by V and by K, and the parts take them from there.
        _, whitened, latent = evaluation
        weigh = partial(_times_second_moment, latent)

        def one(kept: tuple[Block, _Columns | None]) -> tuple[Array, Array, Values]:
            block = kept[0]
            columns = kept[1] or self._columns(whitened.values, whitened.residuals, block)
            by_columns, parts = block.differentiate(columns.plain, columns.white, weigh)
            by_loadings = columns.loadings.pull_back(by_columns[:, 1:]) if columns.loadings else {}
            return block.rows, by_columns[:, 0].copy(), total([*parts, by_loadings])

        by_residuals, parts = np.zeros(len(self.data)), []
        for rows, by_rows, part in thread_map(one, whitened.blocks, self._n_jobs):
            by_residuals[rows] += by_rows
            parts.append(part)
        return total([*parts, whitened.residuals.pull_back(by_residuals)])


def _times_second_moment(latent: Approximation | None, rows: Array) -> Array:
    """rows @ M."""
    if latent is None:
        return rows
    signed = np.r_[1.0, -latent.law.mean]
    out = np.outer(rows @ signed, signed)
    out[:, 1:] += latent.law.times_covariance(rows[:, 1:])
    return out
