"""Build each proposal's integrand, and run a short pilot that predicts what it would cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._linalg.dense import DenseFactor, dense_factor
from skmvn._linalg.factor import Factor
from skmvn._linalg.ordering import block_reordered, spatial_tiles
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import (
    Sampler,
    default_budget,
    error_amplification,
    exp_difference,
    log_value_and_complement,
)
from skmvn._sampling.estimators.tally import Tally
from skmvn._sampling.integrands.base import Integrand
from skmvn._sampling.integrands.clusters import Clusters
from skmvn._sampling.integrands.resampled import Resampled
from skmvn._sampling.integrands.sweep import Surrogates, Sweep
from skmvn._sampling.integrands.union import Union
from skmvn._sampling.points.radial import RadialProposal
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.guides import Guide, GuideGaussian
from skmvn._sampling.proposals.leaders import find_leaders
from skmvn._sampling.proposals.tilting import Tilt

#: Yields ever more accurate factors of a covariance, in one order that suits a box; or one exact
#: factor.
Ladder = Callable[[Covariance, Box], Iterator[Factor]]
#: The most variables to which a guide gives surrogates, unless the factor is dense anyway.
_MOST_SURROGATES = 3000
#: The least number of samples in a pilot.
PILOT_SIZE = 256
#: A pilot is longer, up to eight times, if a sample costs a fraction of this: about 2.5 ms in all.
_PILOT_SAMPLE_COST = 1e4
#: Resampling leaves few distinct values of the early variables, so a particle filter goes through
#: the sites in compact tiles of this size.
_FILTER_TILE_SIZE = 48
#: With fewer effective samples than this, a pilot is degenerate.
_FEWEST_EFFECTIVE = 25


def pilot_seed(problem: Problem) -> int:
    """Return the pilots' seed. With their own samples, choosing cannot bias the estimate."""
    return child_seed(problem.seed, 1)


@dataclass
class Candidate:
    """A proposal on its coarsest factor, with its pilot run."""

    #: Builds the proposal's integrand on any factor of the ladder.
    build: Callable[[Factor], Integrand]
    factor: Factor
    #: The rest of the ladder.
    finer: Iterator[Factor]
    #: Holds the integrand on `factor`, and the pilot's tally.
    sampler: Sampler
    #: The error falls as n_samples ** -rate: 0.5 for Monte Carlo, and 1 for a lattice at its best.
    rate: float = 0.5
    #: Whether the ladder factors a guide's covariance.
    is_guided: bool = False
    #: The log of what ``rtol`` is relative to, if that is not to be judged from its own pilot.
    log_scale: float | None = None

    @property
    def integrand(self) -> Integrand:
        return self.sampler.integrand

    @property
    def pilot(self) -> Tally:
        return self.sampler.tally

    @property
    def effective_share(self) -> float:
        """The pilot's effective sample size over its size: 1 if the weights are equal."""
        return self.pilot.effective_size / self.pilot.n_samples

    @property
    def is_degenerate(self) -> bool:
        """Whether the pilot's spread understates its error many times."""
        return self.pilot.effective_size < _FEWEST_EFFECTIVE

    def log_value_and_complement(self) -> tuple[float, float]:
        """Return the pilot's estimates of log p and log(1 - p)."""
        return log_value_and_complement(self.integrand, self.pilot.log_mean)

    def measure_rate(self, growth: int) -> None:
        """Lengthen the pilot `growth` times, and set `rate` from the fall in its error."""
        before = self.pilot.spread
        after = self.sampler.extend(growth * self.pilot.n_samples).spread
        if 0 < after < before < math.inf:
            self.rate = min(max(math.log(before / after, growth), 0.5), 1.0)

    def samples_needed(self, problem: Problem) -> float:
        """Predict the samples that would meet the tolerance, whatever the budget."""
        amplification = error_amplification(problem, self.integrand, self.pilot)
        if self.log_scale is not None:
            amplification = exp_difference(self.pilot.log_mean, self.log_scale)
        amplification = min(amplification, 1e100)
        rtol = problem.rtol or NOMINAL_RTOL
        shortfall = min(self.pilot.spread * amplification / rtol, 1e100)
        # The first term is there because a tally's error is never far below one sample's share.
        return amplification / rtol + self.pilot.n_samples * shortfall ** (1 / self.rate)

    def samples_expected(self, problem: Problem) -> float:
        """Predict the samples that will be spent, within the budget."""
        budget = problem.max_samples or default_budget(self.integrand.cost)
        return budget if problem.rtol is None else min(self.samples_needed(problem), budget)

    def work_left(self, problem: Problem) -> float:
        """Predict the work of sampling, within the budget."""
        n_samples = self.samples_expected(problem)
        if self.is_degenerate:
            n_samples *= 4  # Such a pilot understates what is left.
        return min(n_samples, problem.max_samples or math.inf) * self.integrand.cost

    def noise_at_end(self, problem: Problem) -> float:
        """Predict the relative standard error of the mean weight when sampling stops."""
        share = self.pilot.n_samples / max(self.samples_expected(problem), self.pilot.n_samples)
        return min(self.pilot.spread * share**self.rate, 1.0)


class CandidateBuilder:
    """Builds the candidates for one problem, and caches their shared factor, tilt and guides."""

    def __init__(self, problem: Problem, ladder: Ladder, rule: str, max_memory: float) -> None:
        self.problem = problem
        self.max_memory = max_memory
        self._box = problem._box
        self._ladder = ladder
        self._rule = rule
        self._rtol = problem.rtol or NOMINAL_RTOL
        self._factors = ladder(problem.cov, self._box)

    @cached_property
    def factor(self) -> Factor:
        """The coarsest factor of the problem's own covariance."""
        return next(self._factors)

    @property
    def most_surrogates(self) -> int:
        """A guide's set-up is cubic in this number, and its memory quadratic."""
        most = self.problem.size
        return most if isinstance(self.factor, DenseFactor) else min(most, _MOST_SURROGATES)

    @cached_property
    def _tilt(self) -> Tilt:
        return Tilt(self.factor, self._box, self.problem.df)

    @cached_property
    def tilt_guide(self) -> Guide:
        """The guide whose surrogates are read off the minimax tilt."""
        return Guide.of_tilt(self.problem.cov, self._box, self._tilt, self.most_surrogates)

    @cached_property
    def ep_guide(self) -> Guide:
        """`tilt_guide` after a few rounds of EP."""
        scales = (1.0,) if self.problem.df is None else self._tilt.anchors
        return self.tilt_guide.propagated(scales)

    def _piloted(
        self,
        build: Callable[[Factor], Integrand],
        factors: Iterator[Factor] | None = None,
        pilot_size: int | None = None,
    ) -> Candidate:
        """Run a pilot on the first of `factors`, which by default are the problem's own."""
        if factors is None:
            factors = self._factors
            factor = self.factor
        else:
            factor = next(factors)
        sampler = Sampler(build(factor), self._rule, pilot_seed(self.problem))
        if pilot_size is None:
            multiple = int(np.clip(_PILOT_SAMPLE_COST // sampler.integrand.cost, 1, 8))
            pilot_size = PILOT_SIZE * multiple
        sampler.extend(pilot_size)
        return Candidate(build, factor, factors, sampler)

    def plain(self) -> Candidate:
        """Return Genz's sweep, with no surrogates."""
        radial = None if self.problem.df is None else RadialProposal(self.problem.df)
        return self._piloted(lambda factor: Sweep(factor, self._box, None, radial, self._rtol))

    def tilted(self) -> Candidate:
        """Return the sweep with minimax tilting, whose weights are bounded."""
        tilt = self._tilt

        def build(factor: Factor) -> Sweep:
            nonlocal tilt
            if not tilt.suits(factor):
                tilt = Tilt(factor, self._box, self.problem.df)
            return Sweep(factor, self._box, tilt.surrogates(factor), tilt.radial, self._rtol)

        return self._piloted(build)

    def union(self) -> Candidate:
        """Return the sampler of the complement."""
        problem = self.problem
        return self._piloted(lambda factor: Union(factor, problem.cov, self._box, problem.df))

    def clusters(self) -> Candidate | None:
        """Return the sampler of the complement that counts clusters, if it can be set up."""
        problem = self.problem
        leaders = find_leaders(problem)
        if leaders is None:
            return None
        return self._piloted(lambda f: Clusters(f, problem.cov, self._box, problem.df, leaders))

    def guided(self, gaussian: GuideGaussian) -> Candidate:
        """Return the sweep over a guide's Gaussian, on a ladder of its own."""
        cov, surrogates = gaussian
        box = self._box if self.problem._guide else self._centred_box(surrogates)
        candidate = self._piloted(
            lambda factor: self._guided_sweep(factor, surrogates), self._ladder(cov, box)
        )
        return replace(candidate, is_guided=True)

    def resampled(self, gaussian: GuideGaussian, pilot_size: int) -> Candidate:
        """Return the guided sweep as a particle filter, on a dense factor in spatial order."""
        cov, surrogates = gaussian
        tiles = spatial_tiles(self.problem.cov, _FILTER_TILE_SIZE)
        box = self._centred_box(surrogates)
        order = np.concatenate([block_reordered(cov, box, [tile])[0] for tile in tiles])
        dense = dense_factor(cov.take(order), box.take(order), False, self.max_memory)
        dense.order = order[dense.order]

        def build(factor: Factor) -> Resampled:
            return Resampled(self._guided_sweep(factor, surrogates))

        return self._piloted(build, iter([dense]), pilot_size)

    def _centred_box(self, surrogates: Surrogates) -> Box:
        """Return the limits relative to the guide's mean, by which its factor is ordered."""
        return self._box.scaled(surrogates.anchors[0]).shifted(surrogates.centre[:, 0])

    def _guided_sweep(self, factor: Factor, surrogates: Surrogates) -> Sweep:
        radial = None if self.problem.df is None else self._tilt.radial
        return Sweep(factor, self._box, surrogates, radial, self._rtol)
