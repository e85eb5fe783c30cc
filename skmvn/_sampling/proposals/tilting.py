"""Minimax tilting (Botev 2017), for any factor, at the cost of products with it.

Botev's saddle point separates once it is written in the variables themselves. With d the
conditional deviations, give variable i a normal of deviation d_i centred at d_i * eta_i and cut to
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
from skmvn._sampling.points.radial import RadialProposal

_GAP = 0.01


@dataclass(frozen=True)
class Saddle:
    """A point of the search, at one radial scale. Its arrays are in the factor's order."""

    scale: float
    deviation: Array
    eta: Array
    log_mass: Array
    mean: Array
    variance: Array
    centre: Array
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
        self._factor, self._box = factor, box.take(factor.order)
        deviation = np.abs(factor.rows.slope)
        # A constraint row has no noise of its own; a little keeps its barrier smooth.
        self._deviation = np.maximum(deviation, 1e-4 if factor.rank < factor.size else 1e-7)
        self._matrix = None
        if factor.size <= (128 if deviation.min() > 0.01 else 600):
            self._matrix = factor.covariance_times(np.eye(factor.size))

    def _times(self, vector: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ vector
        return self._factor.covariance_times(vector.reshape(-1, 1))[:, 0]

    def _moments(self, scale: float, deviation: Array, eta: Array) -> Array:
        return self._box.scaled(scale / deviation).shifted(eta).moments()

    def _at(self, scale: float, deviation: Array, eta: Array) -> Saddle:
        log_mass, mean, variance = self._moments(scale, deviation, eta)
        centre = self._times(mean / deviation)
        bound = 0.5 * (mean / deviation) @ centre + log_mass.sum() - mean @ (eta + 0.5 * mean)
        variance = np.clip(variance, 1e-14, 1.0)
        return Saddle(scale, deviation, eta, log_mass, mean, variance, centre, float(bound))

    def _newton_step(self, point: Saddle) -> Array:
        deviation, variance = point.deviation, point.variance
        residual, root = point.position - point.centre, np.sqrt(1 - variance) / deviation
        if self._matrix is not None:
            unit = 1 / np.sqrt(variance + root * root)
            system = self._matrix * np.outer(root * unit, root * unit)
            system[np.diag_indices_from(system)] += variance * unit * unit + 1e-13
            solution = unit * solve(system, -root * residual * unit, check_finite=False)
        else:
            shape = (len(root), len(root))
            operator = LinearOperator(
                shape, lambda y: variance * y + root * self._times(root * y), dtype=float
            )
            jacobi = LinearOperator(shape, lambda y: y / (variance + root * root), dtype=float)
            solution = cg(operator, -root * residual, rtol=0.02, maxiter=150, M=jacobi)[0]
        change = root * solution
        free = -(residual + self._times(change)) / (deviation * variance)
        bound = change * deviation / np.maximum(1 - variance, 0.01)
        return np.where(variance > 0.99, free, bound)

    def _descend(self, point: Saddle, gap: float) -> Saddle:
        for _ in range(60):
            step = self._newton_step(point)
            trial = self._at(point.scale, point.deviation, point.eta + step)
            left = np.abs((trial.force - point.force) * (point.position - point.centre)).sum()
            rounding = 1e-12 * abs(point.bound)
            for _ in range(25):
                if trial.bound <= point.bound + rounding:
                    break
                step *= 0.4
                trial = self._at(point.scale, point.deviation, point.eta + step)
            else:
                return point
            point = trial
            # A bound this low means that the box misses the support of a singular law.
            if left < gap + rounding or point.bound < -1e15:
                break
        return point

    def solve(self, scale: float = 1.0, start: Saddle | None = None) -> Saddle:
        """The saddle point when the limits are multiplied by `scale`."""
        size = len(self._box)
        cold = self._at(scale, np.maximum(self._deviation, 0.3), np.zeros(size))
        if start is not None and abs(math.log(scale / start.scale)) < 1:
            pulled = start.position * (scale / start.scale) - start.deviation * start.mean
            return self._descend(self._at(scale, start.deviation, pulled / start.deviation), _GAP)
        # Small deviations make hard barriers, which are approached through softer ones.
        point, floor = cold, 0.3
        while floor > 2 * self._deviation.min():
            point, floor = self._descend(point, 1.0), floor / 4
            point = self._sharpened(point, np.maximum(self._deviation, floor))
        return self._descend(self._sharpened(point, self._deviation), _GAP)

    def _sharpened(self, point: Saddle, deviation: Array) -> Saddle:
        """The point with smaller deviations and the same forces."""
        if np.array_equal(deviation, point.deviation):
            return point
        wanted = point.force * deviation
        box = self._box.scaled(point.scale / deviation)
        eta = np.clip(point.position / deviation, box.lower, box.upper)
        is_bound = np.abs(wanted) > 1e-6
        eta = np.where(is_bound, np.where(wanted > 0, box.lower, box.upper) - wanted, eta)
        eta = np.where(np.isfinite(eta), eta, point.position / deviation)
        for _ in range(8):
            _, mean, variance = box.shifted(eta).moments()
            step = (mean - wanted) / np.maximum(1 - variance, 1e-12)
            eta = eta + np.where(is_bound, np.clip(step, -2.0, 2.0), 0.0)
        return self._at(point.scale, deviation, eta)

    def slope(self, point: Saddle) -> float:
        """The derivative of the bound in the radial scale, at fixed tilt."""
        box = self._box.scaled(point.scale / point.deviation)
        # Scaling moves each interval's mass by the mean of 1 - x (x - eta) within it.
        inner = 1 - point.variance - point.mean * (point.mean + point.eta)
        return float(inner[np.isfinite(box.lower) | np.isfinite(box.upper)].sum()) / point.scale


class Tilt:
    """The forces, and for Student-t the radial proposal, that suit one problem."""

    def __init__(self, factor: Factor, box: Box, df: float | None) -> None:
        self._solver, self.order = TiltSolver(factor, box), factor.order
        self.radial: RadialProposal | None = None
        if df is None:
            self.saddles = [self._solver.solve()] * 2
            self.anchors = (1.0, 2.0)
        else:
            self._explore(df, min(1.0, math.sqrt(df + 1) / max(box.violation(), 1e-300)))

    def _explore(self, df: float, scale: float) -> None:
        """The bound is concave in the scale, so its tangents give a safe radial proposal."""
        points = [self._solver.solve(scale)]
        tangents = [(scale, points[0].bound, self._solver.slope(points[0]))]

        def envelope(scales: Array) -> Array:
            at, value, slope = np.array(tangents).T
            return np.minimum((value + slope * (scales[:, None] - at)).min(axis=1), 0.0)

        def add(scale: float) -> float:
            nearest = min(points, key=lambda point: abs(math.log(point.scale / scale)))
            points.append(self._solver.solve(scale, nearest))
            excess = envelope(np.array([scale]))[0] - points[-1].bound
            tangents.append((scale, points[-1].bound, self._solver.slope(points[-1])))
            return excess

        for _ in range(30):
            low, high = RadialProposal(df, envelope).draw(np.array([0.1, 0.9]))[0]
            low = max(low, 1e-3 * high)
            if max(add(low), add(high)) < 0.7:
                break
        self.radial = RadialProposal(df, envelope)
        self.saddles, self.anchors = points[-2:], (low, max(high, np.nextafter(low, np.inf)))

    def suits(self, factor: Factor) -> bool:
        """Whether the forces move another factor's variables about as they do the solved one's."""
        saddle = self.saddles[-1]
        moved = factor.covariance_times(saddle.force[:, None])[:, 0] - saddle.centre
        return bool(np.sum((1 - saddle.variance) * (moved / saddle.deviation) ** 2) < 1)

    def surrogates(self, factor: Factor) -> Surrogates:
        """The surrogates for a factor with the same order, usually the one that was solved."""
        forces = np.column_stack([saddle.force for saddle in self.saddles])
        return tilted_surrogates(factor, forces, self.anchors)


def tilted_surrogates(
    factor: Factor, forces: Array, anchors: tuple[float, float] = (1, 2)
) -> Surrogates:
    """Surrogates with no precision, from forces given in the factor's order."""
    back = np.argsort(factor.order)
    centres = factor.covariance_times(forces)
    return Surrogates(np.zeros(factor.size), forces[back], centres[back], 0.0, anchors)
