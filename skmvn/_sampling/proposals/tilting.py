"""Minimax tilting (Botev 2017), for any factor, at the cost of products with it.

Botev's saddle point separates once it is written in the variables themselves. With d the
conditional standard deviations, give variable i the distribution N(d_i eta_i, d_i^2), truncated to
its limits. Its mean X_i and the force g_i = (X_i - d_i eta_i) / d_i^2 solve the problem when
X = covariance @ g. Newton's method finds eta, and at any eta the dual value

    g' covariance g / 2 + sum(log mass - m eta - m^2 / 2),  with m = d g,

bounds every log weight of the sweep that is tilted by g.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve
from scipy.sparse.linalg import LinearOperator, cg

from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._normal.box import Box
from skmvn._sampling.integrands.sweep import Surrogates
from skmvn._sampling.points.radial import RadialProposal, Tangents

#: The search stops when the bound on the log weights can fall by no more than about this.
_GAP = 0.01
#: The search starts with the standard deviations raised to at least this.
_FIRST_FLOOR = 0.3


@dataclass(frozen=True)
class Saddle:
    """A point of the search, at one radial scale. Its arrays are in the factor's order."""

    scale: float
    #: The standard deviations d.
    deviation: Array
    eta: Array
    #: The moments of the standardised truncated variables. Their mean is m.
    log_mass: Array
    mean: Array
    variance: Array
    #: covariance @ g.
    centre: Array
    #: The dual value.
    bound: float

    @property
    def force(self) -> Array:
        """The force g."""
        return self.mean / self.deviation

    @property
    def position(self) -> Array:
        """The truncated means X."""
        return self.deviation * (self.eta + self.mean)


class TiltSolver:
    """Finds the saddle point for a box, at any radial scale."""

    def __init__(self, factor: Factor, box: Box) -> None:
        self._factor = factor
        self._box = box.take(factor.order)
        deviation = np.abs(factor.rows.slope)
        # A constraint row has no noise of its own; a little keeps its barrier smooth.
        self._deviation = np.maximum(deviation, 1e-4 if factor.rank < factor.size else 1e-7)
        # Small systems are solved directly, and so are larger ones if they are ill-conditioned.
        self._matrix = None
        if factor.size <= (128 if deviation.min() > 0.01 else 600):
            self._matrix = factor.covariance_times(np.eye(factor.size))

    def _cov_times(self, vector: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ vector
        return self._factor.covariance_times(vector.reshape(-1, 1))[:, 0]

    def _at(self, scale: float, deviation: Array, eta: Array) -> Saddle:
        """Evaluate the moments and the dual value at `eta`."""
        log_mass, mean, variance = self._box.scaled(scale / deviation).shifted(eta).moments()
        force = mean / deviation
        centre = self._cov_times(force)
        bound = 0.5 * force @ centre + log_mass.sum() - mean @ (eta + 0.5 * mean)
        variance = np.clip(variance, 1e-14, 1.0)
        return Saddle(scale, deviation, eta, log_mass, mean, variance, centre, float(bound))

    def _solve_newton(self, variance: Array, root: Array, right_side: Array) -> Array:
        """Solve (V + R covariance R) y = right_side, with V = diag(variance), R = diag(root)."""
        diagonal = variance + root * root
        if self._matrix is not None:
            unit = 1 / np.sqrt(diagonal)
            system = self._matrix * np.outer(root * unit, root * unit)
            system[np.diag_indices_from(system)] += variance * unit * unit + 1e-13
            return unit * solve(system, right_side * unit, check_finite=False)
        shape = (len(root), len(root))
        operator = LinearOperator(
            shape, lambda y: variance * y + root * self._cov_times(root * y), dtype=float
        )
        jacobi = LinearOperator(shape, lambda y: y / diagonal, dtype=float)
        return cg(operator, right_side, rtol=0.02, maxiter=150, M=jacobi)[0]

    def _newton_step(self, point: Saddle) -> Array:
        """Return Newton's step in eta for the equation X = covariance @ g."""
        deviation = point.deviation
        variance = point.variance
        residual = point.position - point.centre
        root = np.sqrt(1 - variance) / deviation
        force_drop = root * self._solve_newton(variance, root, -root * residual)
        # Two forms of one step. The second divides by 1 - variance, so needs a limit that binds.
        if_free = -(residual + self._cov_times(force_drop)) / (deviation * variance)
        if_binding = force_drop * deviation / np.maximum(1 - variance, 0.01)
        return np.where(variance > 0.99, if_free, if_binding)

    def _descend(self, point: Saddle, gap: float) -> Saddle:
        """Take Newton steps, with backtracking, until the bound can fall by less than `gap`."""
        for _ in range(60):
            step = self._newton_step(point)
            trial = self._at(point.scale, point.deviation, point.eta + step)
            decrement = np.abs((trial.force - point.force) * (point.position - point.centre)).sum()
            rounding = 1e-12 * abs(point.bound)
            for _ in range(25):
                if trial.bound <= point.bound + rounding:
                    break
                step *= 0.4
                trial = self._at(point.scale, point.deviation, point.eta + step)
            else:
                return point
            point = trial
            # A bound this low means that the box misses the support of a singular distribution.
            if decrement < gap + rounding or point.bound < -1e15:
                break
        return point

    def solve(self, scale: float = 1.0, start: Saddle | None = None) -> Saddle:
        """Return the saddle point when the limits are multiplied by `scale`.

        `start` is the solution at another scale, and is used if that is within a factor of e.
        """
        if start is not None and abs(math.log(scale / start.scale)) < 1:
            location = start.position * (scale / start.scale) - start.deviation * start.mean
            return self._descend(self._at(scale, start.deviation, location / start.deviation), _GAP)
        # Small standard deviations make hard barriers, which are approached through softer ones.
        floor = _FIRST_FLOOR
        point = self._at(scale, np.maximum(self._deviation, floor), np.zeros(len(self._box)))
        while floor > 2 * self._deviation.min():
            point = self._descend(point, gap=1.0)
            floor /= 4
            point = self._sharpened(point, np.maximum(self._deviation, floor))
        return self._descend(self._sharpened(point, self._deviation), _GAP)

    def _sharpened(self, point: Saddle, deviation: Array) -> Saddle:
        """Return the point with smaller standard deviations and about the same forces."""
        if np.array_equal(deviation, point.deviation):
            return point
        wanted_mean = point.force * deviation
        box = self._box.scaled(point.scale / deviation)
        eta = np.clip(point.position / deviation, box.lower, box.upper)
        is_binding = np.abs(wanted_mean) > 1e-6
        binding_limit = np.where(wanted_mean > 0, box.lower, box.upper)
        eta = np.where(is_binding, binding_limit - wanted_mean, eta)
        eta = np.where(np.isfinite(eta), eta, point.position / deviation)
        # Newton's method on each variable alone, for the eta that gives the wanted mean.
        for _ in range(8):
            _, mean, variance = box.shifted(eta).moments()
            step = (mean - wanted_mean) / np.maximum(1 - variance, 1e-12)
            eta = eta + np.where(is_binding, np.clip(step, -2.0, 2.0), 0.0)
        return self._at(point.scale, deviation, eta)

    def slope(self, point: Saddle) -> float:
        """Return the derivative of the bound in the radial scale, at fixed tilt."""
        box = self._box.scaled(point.scale / point.deviation)
        # Scaling moves each interval's mass by the mean of 1 - x (x - eta) within it.
        terms = 1 - point.variance - point.mean * (point.mean + point.eta)
        return float(terms[np.isfinite(box.lower) | np.isfinite(box.upper)].sum()) / point.scale


class Tilt:
    """The minimax tilt of one problem.

    `saddles` are the solutions at the two radial scales `anchors`; a normal vector has the same
    one twice. `radial` is the proposal for the scale of a Student-t vector.
    """

    def __init__(self, factor: Factor, box: Box, df: float | None) -> None:
        self._solver = TiltSolver(factor, box)
        self.order = factor.order
        self.radial: RadialProposal | None = None
        if df is None:
            self.saddles = [self._solver.solve()] * 2
            self.anchors = (1.0, 2.0)
        else:
            self._solve_student(df, box.violation())

    def _solve_student(self, df: float, violation: float) -> None:
        """Set `radial`, `saddles` and `anchors`.

        The bound is concave in the scale, so the envelope of its tangents lies above it, and gives
        a radial proposal with bounded weights.
        """
        points: list[Saddle] = []

        def evaluate(scale: float) -> tuple[float, float]:
            nearest = min(points, key=lambda p: abs(math.log(p.scale / scale)), default=None)
            points.append(self._solver.solve(scale, nearest))
            return points[-1].bound, self._solver.slope(points[-1])

        tangents = Tangents(df, violation, evaluate)
        self.radial = RadialProposal(df, tangents.envelope)
        self.saddles = points[-2:]
        self.anchors = tangents.anchors

    def suits(self, factor: Factor) -> bool:
        """Whether the forces give about the same centre under another factor, in the same order."""
        saddle = self.saddles[-1]
        moved = factor.covariance_times(saddle.force[:, None])[:, 0] - saddle.centre
        return bool(np.sum((1 - saddle.variance) * (moved / saddle.deviation) ** 2) < 1)

    def surrogates(self, factor: Factor) -> Surrogates:
        """Return the surrogates for a factor in the same order, usually the one that was solved."""
        forces = np.column_stack([saddle.force for saddle in self.saddles])
        return tilted_surrogates(factor, forces, self.anchors)


def tilted_surrogates(
    factor: Factor, forces: Array, anchors: tuple[float, float] = (1, 2)
) -> Surrogates:
    """Return surrogates with no precision, from forces of shape (size, 2) in the factor's order."""
    inverse_order = np.argsort(factor.order)
    centres = factor.covariance_times(forces)
    return Surrogates(
        np.zeros(factor.size), forces[inverse_order], centres[inverse_order], 0.0, anchors
    )
