"""Exact Hamiltonian Monte Carlo in a box (Pakman and Paninski 2014), with a test of its mixing."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from skmvn._core.jit import compiled, inlined
from skmvn._core.typing import Array
from skmvn._linalg.factor import Factor
from skmvn._normal.box import Box

CHAINS = 16
#: The most steps over which the autocorrelation time is measured.
_LONGEST_TEST = 512


@inlined
def _arrival(x: float, v: float, limit: float) -> float:
    """Return tan(t / 2) for the time t when x cos t + v sin t next rises through `limit`.

    It is a root of a quadratic, in whichever form does not cancel; infinite if there is none.
    """
    rise = max(limit - x, 0.0)
    root = math.sqrt(v * v - rise * (limit + x))
    numerator = rise if v > 0 else v - root
    denominator = v + root if v > 0 else limit + x
    u = numerator / denominator
    # A limit that is out of reach gives NaN or a negative number.
    return u if u >= 0 and (v > 0 or limit + x < 0) else math.inf


@compiled
def _travel(matrix: Array, lower: Array, upper: Array, x: Array, v: Array, time: float) -> bool:
    """Move x and v in place along x cos t + v sin t for `time`, reflecting at the limits.

    `matrix` is the covariance. Returns False if the path bounces too often to finish.
    """
    hits = np.empty(len(x))
    for _ in range(200 + 30 * len(x)):
        for i in range(len(x)):
            hits[i] = min(_arrival(x[i], v[i], upper[i]), _arrival(-x[i], -v[i], -lower[i]))
        wall = -1  # The variable that meets a limit first, if any does in time.
        u = math.tan(0.5 * time)
        for i in range(len(x)):
            if hits[i] < u:
                wall = i
                u = hits[i]
        cos = (1 - u * u) / (1 + u * u)
        sin = 2 * u / (1 + u * u)
        kick = 0.0 if wall < 0 else 2 * (cos * v[wall] - sin * x[wall]) / matrix[wall, wall]
        row = matrix[wall]
        for i in range(len(x)):
            x[i], v[i] = cos * x[i] + sin * v[i], cos * v[i] - sin * x[i] - kick * row[i]
        if wall < 0:
            return True
        time -= 2 * math.atan(u)
    return False


class Chains:
    """Markov chains on the normal vector and, for Student-t, its radial scale.

    `start` is the vectors, of shape (size, chains), and their scales. The variables are in the
    factor's order throughout.
    """

    def __init__(self, factor: Factor, box: Box, df: float | None, start: tuple[Array, Array]):
        vectors, scales = start
        self._loadings = factor.apply(np.eye(factor.rank))
        self._matrix = self._loadings @ self._loadings.T
        self._box = box
        self._df = df
        # The first variable that uses each independent normal.
        self._pivots = np.r_[0, np.flatnonzero(factor.rows.column >= 0)[:-1] + 1]
        self._x = np.array(vectors.T, order="C")
        self._scale = scales.copy()
        self._time = 0.5 * math.pi
        self._thin = 1

    def _step(self, rng: np.random.Generator) -> float:
        """Move every chain once, and return the share of moves that went through."""
        velocities = rng.standard_normal((len(self._x), len(self._pivots))) @ self._loadings.T
        n_moved = 0
        for x, v, scale in zip(self._x, velocities, self._scale, strict=True):
            box = self._box.scaled(scale)
            trial = x.copy()
            time = self._time * rng.uniform(0.7, 1.3)
            if _travel(self._matrix, box.lower, box.upper, trial, v, time):
                x[:] = trial
                n_moved += 1
        if self._df is not None:
            self._move_scales(self._df, rng)
        return n_moved / len(self._x)

    def _move_scales(self, df: float, rng: np.random.Generator) -> None:
        """Update the radial scales in two ways, which mixes faster than either alone."""
        # A Gibbs step, with the t vector held fixed.
        z = solve_triangular(self._loadings[self._pivots], self._x.T[self._pivots], lower=True)
        rate = df * self._scale**2 + (z * z).sum(axis=0)
        gain = np.sqrt(rng.chisquare(df + len(z), len(rate)) / rate)
        self._x = self._x * gain[:, None]
        self._scale = self._scale * gain
        # A Metropolis step from the scale's prior, with the normal vector held fixed.
        proposed = np.sqrt(rng.chisquare(df, len(rate)) / df) + 1e-300
        box = self._box.scaled(proposed[:, None])
        fits = ((self._x >= box.lower) & (self._x <= box.upper)).all(axis=1)
        self._scale = np.where(fits, proposed, self._scale)

    def _correlation_time(self, length: int, rng: np.random.Generator) -> float:
        """Run `length` steps, and estimate the autocorrelation time from the chains' means.

        It watches each variable, the mean of the variables, and the log scale.
        """
        means = mean_squares = 0.0
        origin = self._x.mean(axis=0)
        for _ in range(length):
            self._step(rng)
            moved = self._x - origin
            watched = np.column_stack([moved, moved.mean(axis=1), np.log(self._scale)])
            means = means + watched / length
            mean_squares = mean_squares + watched**2 / length
        variance = np.mean(mean_squares, axis=0) - np.mean(means, axis=0) ** 2
        times = length * np.var(means, axis=0, ddof=1) / np.maximum(variance, 1e-300)
        return float(max(times[:-2].mean(), 0.4 * times.max(), times[-2], times[-1]))

    def burn_in(self, rng: np.random.Generator) -> bool:
        """Tune the travel time and the thinning, and return whether the chains mixed.

        They have mixed once a run lasts at least six autocorrelation times.
        """
        for _ in range(40):
            if self._step(rng) >= 0.5:
                break
            self._time *= 0.25
        length = 16
        time = self._correlation_time(length, rng)
        while time > length / 6 and length < _LONGEST_TEST:
            length *= 2
            time = self._correlation_time(length, rng)
        self._thin = min(math.ceil(1.5 * time), 64)
        return time <= length / 6

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return thinned draws, of shape (size, count)."""
        kept = []
        for _ in range(math.ceil(count / len(self._x))):
            for _ in range(self._thin):
                self._step(rng)
            kept.append(self._x / self._scale[:, None])
        return np.concatenate(kept)[:count].T
