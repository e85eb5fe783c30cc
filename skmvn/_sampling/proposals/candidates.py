"""Each proposal on its factor, with a short pilot that predicts what it would cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.factor import Factor
from skmvn._linalg.ordering import block_reordered, spatial_tiles
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import (
    Integrand,
    Sampler,
    default_budget,
    leverage,
    log_pair,
)
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.resampled import Resampled
from skmvn._sampling.integrands.sweep import Surrogates, Sweep
from skmvn._sampling.integrands.union import Union
from skmvn._sampling.points.radial import RadialProposal
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.guides import Guide
from skmvn._sampling.proposals.tilting import Tilt

#: Ever more accurate factors of a covariance, in one order that suits a box; or one exact factor.
Ladder = Callable[[Covariance, Box], Iterator[Factor]]
Proposal = tuple[Covariance, Surrogates]
#: A guide's set-up is cubic in this many.
MOST_SURROGATES = 3000
#: A pilot has this many samples; up to eight times as many while that takes under 2.5 ms.
PILOT, _PILOT_WORK = 256, 1e4
#: A particle filter forgets what lies behind it, so it goes through compact tiles of this size.
_TILE = 48


def pilot_seed(problem: Problem) -> int:
    """Pilots have their own samples, so that choosing on them cannot bias the estimate."""
    return child_seed(problem.seed, 1)


@dataclass
class Candidate:
    """A proposal on a factor, with what is needed to move it to a finer one."""

    build: Callable[[Factor], Integrand]
    factor: Factor
    finer: Iterator[Factor]
    sampler: Sampler
    #: The error falls as this power of the samples: from a half, to 1 for a lattice at its best.
    rate: float = 0.5
    wants_guide: bool = False
    is_guided: bool = False

    @property
    def integrand(self) -> Integrand:
        return self.sampler.integrand

    @property
    def pilot(self) -> Tally:
        return self.sampler.tally

    @property
    def evenness(self) -> float:
        """The effective share of the pilot's samples."""
        return self.pilot.effective_size / self.pilot.n_samples

    def log_pair(self) -> tuple[float, float]:
        """The pilot's log probability and log complement."""
        return log_pair(self.integrand, self.pilot.log_mean)

    def measure_rate(self, growth: int) -> None:
        """Lengthen the pilot that many times."""
        before = self.pilot.spread
        after = self.sampler.extend(growth * self.pilot.n_samples).spread
        if 0 < after < before < math.inf:
            self.rate = min(max(math.log(before / after, growth), 0.5), 1.0)

    def samples_needed(self, problem: Problem) -> float:
        """What the pilot predicts, were the budget endless."""
        gain, rtol = min(leverage(self.integrand, self.pilot), 1e100), problem.rtol or NOMINAL_RTOL
        shortfall = min(self.pilot.spread * gain / rtol, 1e100)
        # A tally's error is never below one sample's share.
        return gain / rtol + self.pilot.n_samples * shortfall ** (1 / self.rate)

    def samples_expected(self, problem: Problem) -> float:
        """What will probably be spent."""
        budget = problem.max_samples or default_budget(self.integrand.cost)
        return budget if problem.rtol is None else min(self.samples_needed(problem), budget)

    def noise_at_end(self, problem: Problem) -> float:
        """The relative sampling error that will probably be left."""
        share = self.pilot.n_samples / max(self.samples_expected(problem), self.pilot.n_samples)
        return min(self.pilot.spread * share**self.rate, 1.0)


class Candidates:
    """Builds them for one problem, and keeps what they share."""

    def __init__(self, problem: Problem, ladder: Ladder, rule: str, max_memory: float) -> None:
        self.problem, self._box, self._ladder = problem, problem._box, ladder
        self._rule, self._rtol, self.max_memory = rule, problem.rtol or NOMINAL_RTOL, max_memory
        self._finer = ladder(problem.cov, self._box)

    @cached_property
    def factor(self) -> Factor:
        """The coarsest of the problem's own covariance."""
        return next(self._finer)

    @cached_property
    def _tilt(self) -> Tilt:
        return Tilt(self.factor, self._box, self.problem.df)

    def _piloted(
        self,
        build: Callable[[Factor], Integrand],
        finer: Iterator[Factor] | None = None,
        size: int = 0,
    ) -> Candidate:
        factor = self.factor if finer is None else next(finer)
        sampler = Sampler(build(factor), self._rule, pilot_seed(self.problem))
        sampler.extend(size or PILOT * int(np.clip(_PILOT_WORK // sampler.integrand.cost, 1, 8)))
        return Candidate(build, factor, finer or self._finer, sampler)

    def plain(self) -> Candidate:
        """The papers' sweep."""
        radial = None if self.problem.df is None else RadialProposal(self.problem.df)
        return self._piloted(lambda factor: Sweep(factor, self._box, None, radial, self._rtol))

    def tilted(self) -> Candidate:
        """Minimax tilting, whose weights are bounded."""
        tilts = [self._tilt]

        def build(factor: Factor) -> Sweep:
            if not tilts[-1].suits(factor):
                tilts.append(Tilt(factor, self._box, self.problem.df))
            tilt = tilts[-1]
            return Sweep(factor, self._box, tilt.surrogates(factor), tilt.radial, self._rtol)

        return self._piloted(build)

    def union(self) -> Candidate:
        """The sampler of the complement."""
        problem = self.problem
        return self._piloted(lambda factor: Union(factor, problem.cov, self._box, problem.df))

    @cached_property
    def tilts_guide(self) -> Guide:
        return Guide.of_tilt(self.problem.cov, self._box, self._tilt, MOST_SURROGATES)

    @cached_property
    def eps_guide(self) -> Guide:
        return self.tilts_guide.propagated(
            (1.0,) if self.problem.df is None else self._tilt.anchors
        )

    def _centred(self, surrogates: Surrogates) -> Box:
        """The limits as the guide's Gaussian sees them, which is what its order should follow."""
        return self._box.scaled(surrogates.anchors[0]).shifted(surrogates.centre[:, 0])

    def _sweep(self, factor: Factor, surrogates: Surrogates) -> Sweep:
        radial = None if self.problem.df is None else self._tilt.radial
        return Sweep(factor, self._box, surrogates, radial, self._rtol)

    def guided(self, proposal: Proposal) -> Candidate:
        """The sweep over a guide's Gaussian."""
        cov, surrogates = proposal
        box = self._box if self.problem._guide else self._centred(surrogates)
        found = self._piloted(
            lambda factor: self._sweep(factor, surrogates), self._ladder(cov, box)
        )
        return replace(found, is_guided=True)

    def resampled(self, proposal: Proposal, size: int) -> Candidate:
        """The same as a particle filter on a dense factor, with a pilot of that size."""
        cov, surrogates = proposal
        tiles = spatial_tiles(self.problem.cov, _TILE)
        box = self._centred(surrogates)
        order = np.concatenate([block_reordered(cov, box, [tile])[0] for tile in tiles])
        factor = dense_factor(cov.take(order), box.take(order), False, self.max_memory)
        factor.order = order[factor.order]
        return self._piloted(
            lambda own: Resampled(self._sweep(own, surrogates)), iter([factor]), size
        )
