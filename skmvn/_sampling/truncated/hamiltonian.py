"""Exact Hamiltonian Monte Carlo in a box (Pakman and Paninski 2014), with a test of its mixing."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from skmvn._core.jit import compiled, inlined
from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._normal.box import Box

CHAINS = 16
_LONGEST_TEST = 512


@inlined
def _arrival(x: float, v: float, limit: float) -> float:
    """tan(t / 2) when the path next rises through `limit`, which solves a quadratic."""
    rise = max(limit - x, 0.0)
    root = math.sqrt(v * v - rise * (limit + x))
    u = (rise if v > 0 else v - root) / (v + root if v > 0 else limit + x)
    # A limit that is out of reach gives NaN or a negative number.
    return u if u >= 0 and (v > 0 or limit + x < 0) else math.inf


@compiled
def _travel(matrix: Array, lower: Array, upper: Array, x: Array, v: Array, time: float) -> bool:
    """Follow x cos t + v sin t, reflecting at the limits; False if it bounces too often."""
    hits = np.empty(len(x))
    for _ in range(200 + 30 * len(x)):
        for i in range(len(x)):
            hits[i] = min(_arrival(x[i], v[i], upper[i]), _arrival(-x[i], -v[i], -lower[i]))
        wall, u = -1, math.tan(0.5 * time)
        for i in range(len(x)):
            if hits[i] < u:
                wall, u = i, hits[i]
        cos, sin = (1 - u * u) / (1 + u * u), 2 * u / (1 + u * u)
        kick = 0.0 if wall < 0 else 2 * (cos * v[wall] - sin * x[wall]) / matrix[wall, wall]
        row = matrix[wall]
        for i in range(len(x)):
            x[i], v[i] = cos * x[i] + sin * v[i], cos * v[i] - sin * x[i] - kick * row[i]
        if wall < 0:
            return True
        time -= 2 * math.atan(u)
    return False


class Chains:
    """Chains on the normal vector and, for Student-t, its radial scale. All in factor order."""

    def __init__(self, factor: Factor, box: Box, df: float | None, start: tuple[Array, Array]):
        self._loadings = factor.apply(np.eye(factor.rank))
        self._matrix, self._box, self._df = self._loadings @ self._loadings.T, box, df
        self._pivots = np.r_[0, np.flatnonzero(factor.rows.column >= 0)[:-1] + 1]
        self._x, self._scale = np.array(start[0].T, order="C"), start[1].copy()
        self._time = 0.5 * math.pi
        self._thin = 1

    def _step(self, rng: np.random.Generator) -> float:
        """Move every chain once, and return the share of moves that went through."""
        velocities = rng.standard_normal((len(self._x), len(self._pivots))) @ self._loadings.T
        moved = 0
        for x, v, scale in zip(self._x, velocities, self._scale, strict=True):
            box, trial = self._box.scaled(scale), x.copy()
            time = self._time * rng.uniform(0.7, 1.3)
            if _travel(self._matrix, box.lower, box.upper, trial, v, time):
                x[:], moved = trial, moved + 1
        if self._df is not None:
            self._move_scales(self._df, rng)
        return moved / len(self._x)

    def _move_scales(self, df: float, rng: np.random.Generator) -> None:
        """Once with the t vector held fixed and once with the normal one, which mixes faster."""
        z = solve_triangular(self._loadings[self._pivots], self._x.T[self._pivots], lower=True)
        rate = df * self._scale**2 + (z * z).sum(axis=0)
        gain = np.sqrt(rng.chisquare(df + len(z), len(rate)) / rate)
        self._x, self._scale = self._x * gain[:, None], self._scale * gain
        proposed = np.sqrt(rng.chisquare(df, len(rate)) / df) + 1e-300
        box = self._box.scaled(proposed[:, None])
        fits = ((self._x >= box.lower) & (self._x <= box.upper)).all(axis=1)
        self._scale = np.where(fits, proposed, self._scale)

    def _correlation_time(self, length: int, rng: np.random.Generator) -> float:
        """From the spread between chains: of the variables, their mean, and the scale."""
        sums, squares = 0.0, 0.0
        origin = self._x.mean(axis=0)
        for _ in range(length):
            self._step(rng)
            moved = self._x - origin
            probes = np.column_stack([moved, moved.mean(axis=1), np.log(self._scale)])
            sums, squares = sums + probes / length, squares + probes**2 / length
        total = np.mean(squares, axis=0) - np.mean(sums, axis=0) ** 2
        times = length * np.var(sums, axis=0, ddof=1) / np.maximum(total, 1e-300)
        return float(max(times[:-2].mean(), 0.4 * times.max(), times[-2], times[-1]))

    def burn_in(self, rng: np.random.Generator) -> bool:
        """Run until the chains forget where they were many times over; say if they do."""
        for _ in range(40):
            if self._step(rng) >= 0.5:
                break
            self._time *= 0.25
        length = 16
        while (time := self._correlation_time(length, rng)) > length / 6:
            if length >= _LONGEST_TEST:
                break
            length *= 2
        self._thin = min(math.ceil(1.5 * time), 64)
        return time <= length / 6

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Thinned draws, one column each."""
        kept = []
        for _ in range(-(-count // len(self._x))):
            for _ in range(self._thin):
                self._step(rng)
            kept.append(self._x / self._scale[:, None])
        return np.concatenate(kept)[:count].T
