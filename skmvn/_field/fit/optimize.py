"""A careful wrapper around NLopt."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from typing import NamedTuple

import nlopt
import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.typing import Array

#: Takes a point and whether its gradient is wanted. The value may be -inf.
Function = Callable[[Array, bool], tuple[float, Array]]
Bounds = tuple[Array, Array]
#: The longest first step of a polish. In a logarithm it is a factor of e.
_LONGEST_STEP = 1.0


class Ending(IntEnum):
    """How a run ended, from the best to the worst."""

    CONVERGED = 0
    OUT_OF_EVALUATIONS = 1
    FAILED = 2


class Optimum(NamedTuple):
    """The best point that a run has seen."""

    point: Array
    value: float
    ending: Ending = Ending.CONVERGED


class _Run:
    """Maximises over ``origin + basis @ x``, keeping the best point and any exception itself."""

    def __init__(
        self, algorithm: int, function: Function, origin: Array, basis: Array, bounds: Bounds
    ) -> None:
        self._function = function
        self._origin = origin
        self._basis = basis
        self._bounds = bounds
        self.optimizer = nlopt.opt(algorithm, basis.shape[1])
        self._best = Optimum(origin, -math.inf)
        self._worst = 0.0
        self.error: BaseException | None = None

    def _call(self, x: Array, gradient: Array) -> float:
        try:
            if self.error is not None or not np.isfinite(x).all():
                self.optimizer.force_stop()
                return 0.0
            point = np.clip(self._origin + self._basis @ x, *self._bounds)
            value, slope = self._function(point, gradient.size > 0)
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
            self.error = error
            self.optimizer.force_stop()
            return 0.0

    def finish(self, start: Array, max_evals: int) -> Optimum:
        self.optimizer.set_max_objective(self._call)
        self.optimizer.set_maxeval(max_evals)
        try:
            self.optimizer.optimize(start)
            is_spent = self.optimizer.get_numevals() >= max_evals
            ending = Ending.OUT_OF_EVALUATIONS if is_spent else Ending.CONVERGED
        except (nlopt.RoundoffLimited, nlopt.ForcedStop, nlopt.runtime_error):
            ending = Ending.FAILED
        finally:
            del self.optimizer
        if self.error is not None:
            raise self.error
        return self._best._replace(ending=ending)


def global_search(
    function: Function, start: Array, bounds: Bounds, max_evals: int, seed: int
) -> Optimum:
    """Controlled random search with local mutation (Kaelo and Ali 2006), within `bounds`."""
    is_free = bounds[0] < bounds[1]
    start = np.clip(start, *bounds)
    basis = np.eye(len(start))[:, is_free]
    run = _Run(nlopt.GN_CRS2_LM, function, np.where(is_free, 0.0, start), basis, bounds)
    run.optimizer.set_lower_bounds(bounds[0][is_free])
    run.optimizer.set_upper_bounds(bounds[1][is_free])
    run.optimizer.set_population(5 * (basis.shape[1] + 1))

    @single_threaded_blas.in_worker()
    def seeded() -> Optimum:
        nlopt.srand(seed % 2**31)
        return run.finish(start[is_free], max_evals)

    # NLopt has a random stream for each thread, and the caller's may be in use.
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(seeded).result()
        except BaseException as error:
            run.error = error
            raise


def polish(
    function: Function, start: Array, bounds: Bounds, basis: Array, tolerance: float, max_evals: int
) -> Optimum:
    """Quasi-Newton steps, in a `basis` along which the curvature is thought to be about 1."""
    first = function(start, True)
    # From a poor start the first step would leap past the peak, onto a plateau.
    basis = basis / math.sqrt(max(np.abs(basis @ (first[1] @ basis)).max() / _LONGEST_STEP, 1))

    def remembering(point: Array, needs_slope: bool) -> tuple[float, Array]:
        return first if np.array_equal(point, start) else function(point, needs_slope)

    run = _Run(nlopt.LD_SLSQP, remembering, start, basis, bounds)
    # In this basis the box is not upright, so its faces are linear constraints.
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
    function: Function, start: Array, bounds: Bounds, basis: Array, max_evals: int
) -> Optimum:
    """BOBYQA (Powell 2009), to a fraction of a standard error along each direction of `basis`."""
    run = _Run(nlopt.LN_BOBYQA, function, start, basis, bounds)
    run.optimizer.set_initial_step(0.5)
    run.optimizer.set_xtol_abs(0.2)
    return run.finish(np.zeros(basis.shape[1]), max_evals)


def curvature(
    function: Function, point: Array, is_free: Array, upper: Array, step: float
) -> tuple[Array, Array, Array]:
    """The slope; minus the free coordinates' Hessian, by its differences; and the points tried."""
    steps = np.where(point + step < upper, step, -step)[is_free]
    points = point + np.eye(len(point))[is_free] * steps[:, None]
    slope = function(point, True)[1]
    slopes = np.reshape([function(moved, True)[1] for moved in points], points.shape)
    hessian = (slope - slopes)[:, is_free] / steps[:, None]
    return slope, (hessian + hessian.T) / 2, points


def curvature_basis(function: Function, point: Array, is_free: Array, upper: Array) -> Array:
    """Directions with unit curvature at `point`."""
    values, vectors = np.linalg.eigh(curvature(function, point, is_free, upper, 0.01)[1])
    # Along a flat direction, steps stay of the order of 1.
    return np.eye(len(point))[:, is_free] @ vectors / np.sqrt(np.maximum(np.abs(values), 1.0))
