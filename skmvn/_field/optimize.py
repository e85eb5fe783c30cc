"""A careful wrapper around NLopt."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import nlopt
import numpy as np

from skmvn._core.typing import Array

#: Takes a point and whether its gradient is wanted. The value may be -inf.
Objective = Callable[[Array, bool], tuple[float, Array]]
# NLopt has one random generator, which some builds share between threads.
_SEED_LOCK = threading.RLock()


@dataclass(frozen=True)
class Optimum:
    """The best point that a run has seen."""

    point: Array
    value: float
    is_cut_short: bool = False


class _Run:
    """Maximises over ``origin + basis @ x``, keeping the best point and any exception itself."""

    def __init__(
        self,
        algorithm: int,
        objective: Objective,
        origin: Array,
        basis: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self._objective, self._origin, self._basis, self._bounds = objective, origin, basis, bounds
        self.optimizer = nlopt.opt(algorithm, basis.shape[1])
        self._best, self._worst = Optimum(origin, -math.inf), 0.0
        self._error: BaseException | None = None

    def _call(self, x: Array, gradient: Array) -> float:
        try:
            if self._error is not None or not np.isfinite(x).all():
                self.optimizer.force_stop()
                return 0.0
            point = np.clip(self._origin + self._basis @ x, *self._bounds)
            value, slope = self._objective(point, gradient.size > 0)
            is_finite = math.isfinite(value)
            if gradient.size:
                gradient[:] = slope @ self._basis if is_finite else 0.0
            if not is_finite:
                # NLopt takes NaN or infinity for convergence.
                return 10 * self._worst - 1e3
            self._worst = min(self._worst, value)
            if value > self._best.value:
                self._best = Optimum(point, value)
            return value
        except BaseException as error:
            # NLopt would replace the exception with one of its own; `finish` raises it again.
            self._error = error
            self.optimizer.force_stop()
            return 0.0

    def finish(self, start: Array, max_evals: int) -> Optimum:
        self.optimizer.set_max_objective(self._call)
        self.optimizer.set_maxeval(max_evals)
        try:
            self.optimizer.optimize(start)
        except (nlopt.RoundoffLimited, nlopt.ForcedStop, nlopt.runtime_error):
            # A line search that can gain nothing ends this way, often at the optimum itself.
            if self._best.value == -math.inf and self._error is None:
                return self._best
        finally:
            is_cut_short = self.optimizer.get_numevals() >= max_evals
            del self.optimizer
        if self._error is not None:
            raise self._error
        return Optimum(self._best.point, self._best.value, is_cut_short)


def global_search(
    objective: Objective, start: Array, bounds: tuple[Array, Array], max_evals: int, seed: int
) -> Optimum:
    """Controlled random search with local mutation (Kaelo and Ali 2006), within `bounds`."""
    is_free = bounds[0] < bounds[1]
    start = np.clip(start, *bounds)
    origin, basis = np.where(is_free, 0.0, start), np.eye(len(start))[:, is_free]
    run = _Run(nlopt.GN_CRS2_LM, objective, origin, basis, bounds)
    run.optimizer.set_lower_bounds(bounds[0][is_free])
    run.optimizer.set_upper_bounds(bounds[1][is_free])
    run.optimizer.set_population(5 * (basis.shape[1] + 1))
    with _SEED_LOCK:
        nlopt.srand(seed % 2**31)
        return run.finish(start[is_free], max_evals)


def polish(
    objective: Objective,
    start: Array,
    bounds: tuple[Array, Array],
    basis: Array,
    tolerance: float,
    max_evals: int,
) -> Optimum:
    """Quasi-Newton steps, in a `basis` along which the curvature is thought to be about 1."""
    run = _Run(nlopt.LD_SLSQP, objective, start, basis, bounds)
    moves = np.abs(basis).any(axis=1)
    faces = np.r_[basis[moves], -basis[moves]]
    room = np.r_[(bounds[1] - start)[moves], (start - bounds[0])[moves]]

    def excess(out: Array, x: Array, gradient: Array) -> None:
        out[:] = faces @ x - room
        if gradient.size:
            gradient[:] = faces

    run.optimizer.add_inequality_mconstraint(excess, np.full(len(room), 1e-8))
    run.optimizer.set_ftol_abs(tolerance)
    run.optimizer.set_xtol_abs(1e-9)
    return run.finish(np.zeros(basis.shape[1]), max_evals)


def polish_without_gradient(
    objective: Objective, start: Array, bounds: tuple[Array, Array], basis: Array, max_evals: int
) -> Optimum:
    """BOBYQA (Powell 2009), to a fraction of a standard error along each direction of `basis`."""
    run = _Run(nlopt.LN_BOBYQA, objective, start, basis, bounds)
    run.optimizer.set_initial_step(0.5)
    run.optimizer.set_xtol_abs(0.2)
    return run.finish(np.zeros(basis.shape[1]), max_evals)


def curvature_basis(objective: Objective, point: Array, is_free: Array, upper: Array) -> Array:
    """Directions with unit curvature at `point`, from differences of the gradient."""
    axes, slope = np.eye(len(point))[:, is_free], objective(point, True)[1]
    steps = np.where(point + 0.01 < upper, 0.01, -0.01)[is_free]
    rows = [
        (slope - objective(point + h * axis, True)[1]) / h
        for h, axis in zip(steps, axes.T, strict=True)
    ]
    hessian = np.array(rows) @ axes
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    # Along a flat direction, steps stay of the order of 1.
    return axes @ vectors / np.sqrt(np.maximum(0.5 * np.abs(values), 1.0))
