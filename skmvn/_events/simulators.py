"""Draw the margins, and note where each draw first turns negative.

A factor is approximate, so every draw is read twice: as it stands, and cautiously, with the
factor's error counted against it.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtri

from skmvn._core.checks import check_memory
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._linalg.factor import to_single
from skmvn._linalg.ordering import scattered_order
from skmvn._linalg.pivoted import PivotedCholesky
from skmvn._linalg.sources import row_squares
from skmvn._linalg.vecchia import VecchiaFactor
from skmvn._normal.box import Box
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import SamplingEngine

#: The share of a site's variance that a low-rank factor may leave out.
_LEFT_OUT = 2e-6


def _first(is_negative: Array) -> Array:
    """For each row, the index of the first True, or the length."""
    first = is_negative.argmax(axis=1)
    return np.where(is_negative[np.arange(len(first)), first], first, is_negative.shape[1])


class Simulator(ABC):
    """Works on the leading `size` sites, in units of each site's deviation."""

    engine: str
    #: The normal numbers that a draw takes.
    rank: int
    #: What a reading may be off by, at each site.
    guard: Any = 0.0

    def __init__(self, margins: JointExcess, seed: int) -> None:
        variance = margins.variance() + margins.rounding + row_squares(margins.loadings)
        self._inverse = 1 / np.sqrt(np.maximum(variance, 1e-300))
        self._latent = margins.latent
        self._base = self.standardised(margins.base).astype(np.float32)
        self._loadings = to_single(margins.loadings.T * self._inverse)
        self._seed, self.size = seed, len(margins)

    def standardised(self, base: Array) -> Array:
        return np.clip(np.clip(base, -1e150, 1e150) * self._inverse, -1e30, 1e30)

    @abstractmethod
    def _errors(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Draws of the Gaussian part, one a row, as each factor reads them."""

    @abstractmethod
    def _first_failures(
        self, centres: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each draw about `centres`, the first failure as it stands and cautiously."""

    def _latent_share(self, count: int, rng: np.random.Generator) -> Any:
        if self._latent is None:
            return np.float32(0)
        latent = self._latent.draw(count, int(rng.integers(2**62)))
        return latent.T.astype(np.float32) @ self._loadings[:, : self.size]

    def readings(self, key: int, count: int) -> list[Array]:
        """Draws of the margins less their base, one a row, as each factor reads them."""
        rng = np.random.default_rng(child_seed(self._seed, key))
        share = self._latent_share(count, rng)
        return [errors + share for errors in self._errors(count, rng)]

    def count(self, task: tuple[int, int]) -> Array:
        """For (key, number of draws), the two histograms of the first failure."""
        rng, count = np.random.default_rng(child_seed(self._seed, task[0])), task[1]
        centres = self._base[: self.size] + self._latent_share(count, rng)
        firsts = self._first_failures(centres, count, rng)
        return np.array([np.bincount(first, minlength=self.size + 1) for first in firsts])

    def leading(self, size: int) -> "Simulator":
        """The same, for fewer sites."""
        shorter = copy.copy(self)
        shorter.size = size
        return shorter

    def refine(self) -> bool:
        """Move to a finer factor, if there is one."""
        return False


class LowRankSimulator(Simulator):
    """A pivoted Cholesky factor, which a posterior that is singular to rounding cannot upset."""

    engine = "dense"

    def __init__(self, margins: JointExcess, seed: int, risk: float, max_memory: float) -> None:
        super().__init__(margins, seed)
        pivoted, most = PivotedCholesky(margins.cov), int(max_memory / 24 / len(margins))
        if not pivoted.extend(
            np.maximum(_LEFT_OUT / self._inverse**2, 10 * margins.rounding), most
        ):
            work = f"A factor of {len(margins):,} sites with a rank above {most:,}"
            check_memory(
                1.5 * max_memory, max_memory, work, "Use engine='vecchia' or a smaller domain"
            )
        self._stages = np.split(
            to_single(pivoted.rows * self._inverse), [pivoted.rank // 6, pivoted.rank // 2]
        )
        left = (np.abs(pivoted.residual) + margins.rounding) * self._inverse**2
        later = [sum(row_squares(rows.T) for rows in self._stages[k + 1 :]) for k in range(3)]
        # But for a chance of `risk`, what follows a stage stays within its guard at every site.
        reach = -ndtri(risk / 3 / len(margins))
        self._guards = [(reach * np.sqrt(left + more)).astype(np.float32) for more in later]
        self.guard, self.rank = self._guards[-1], pivoted.rank

    def _errors(self, count: int, rng: np.random.Generator) -> list[Array]:
        rows = np.vstack(self._stages)[:, : self.size]
        return [rng.standard_normal((count, len(rows)), dtype=np.float32) @ rows]

    def _first_failures(
        self, centres: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Most draws clear the guard after the leading columns, and need none of the others."""
        doubtful, values = np.arange(count), centres
        for rows, guard in zip(self._stages, self._guards, strict=True):
            added = (
                rng.standard_normal((len(doubtful), len(rows)), dtype=np.float32)
                @ rows[:, : self.size]
            )
            added += values
            is_doubtful = (added < guard[: self.size]).any(axis=1)
            doubtful, values = doubtful[is_doubtful], added[is_doubtful]
        plain, cautious = np.full((2, count), self.size)
        plain[doubtful] = _first(values < 0)
        cautious[doubtful] = _first(values < guard[: self.size])
        return plain, cautious


class LadderSimulator(Simulator):
    """Two successive factors of an engine, on the same normal numbers."""

    def __init__(
        self, margins: JointExcess, seed: int, engine: SamplingEngine, verbose: bool
    ) -> None:
        super().__init__(margins, seed)
        cov = margins.definite()
        deviation = np.sqrt(cov.diagonal())
        box = Box.between(np.zeros(self.size), np.full(self.size, math.inf)).shifted(self._base)
        correlation = cov.rescaled(1 / deviation)
        self._ladder = engine._factors(
            correlation, Problem(correlation, box, rtol=1e-3, verbose=verbose)
        )
        self._factors = [next(self._ladder)]
        self._gain = deviation * self._inverse
        self.engine = engine.name
        self.rank = self._factors[0].rank
        self.refine()

    def leading(self, size: int) -> Simulator:
        shorter = super().leading(size)
        # A generator cannot be sent to a worker.
        vars(shorter)["_ladder"] = iter(())
        return shorter

    def refine(self) -> bool:
        finer = next(self._ladder, None)
        if finer is not None:
            self._factors = [finer] if finer.is_exact else [finer, self._factors[0]]
        return finer is not None and (not finer.is_probe or self.refine())

    def _errors(self, count: int, rng: np.random.Generator) -> list[Array]:
        normals = rng.standard_normal((self._factors[0].rank, count))
        rows, gain = np.argsort(self._factors[0].order)[: self.size], self._gain[: self.size]
        return [factor.apply(normals)[rows].T * gain for factor in self._factors]

    def _first_failures(
        self, centres: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        firsts = [_first(errors + centres < 0) for errors in self._errors(count, rng)]
        return firsts[0], np.minimum(firsts[0], firsts[-1])


def is_rough(margins: JointExcess) -> bool:
    """Whether a low-rank factor would need nearly every site, judged on one patch."""
    cov = margins.definite()
    if cov.sites is None:
        return False
    patch = np.argsort(((cov.sites - cov.sites[cov.size // 2]) ** 2).sum(axis=1), kind="stable")[
        :400
    ]
    correlation = cov.take(patch).rescaled(1 / np.sqrt(cov.diagonal()[patch]))
    return bool(
        np.median(VecchiaFactor(correlation, scattered_order(len(patch)), 16).rows.slope) > 0.01
    )
