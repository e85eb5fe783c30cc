"""Truncated draws of thousands of variables, over a sparse precision."""

import math

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._linalg.sparse.factor import SparseFactor
from skmvn._normal.interval import NARROW_WIDTH
from skmvn._sampling.integrands.resampled import Resampled
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.markov.choice import correct_radial, run_pilot
from skmvn._sampling.markov.guide import MarkovGuide
from skmvn._sampling.points.lattice import Points
from skmvn._sampling.problem import Problem
from skmvn._sampling.truncated.sampler import PILOT_SIZE, TruncatedSampler

#: A variable's distribution in one draw from a filter is off by about 1 / population.
_POPULATION = 256
#: So many put Student's radial scale right to about a twentieth of its standard deviation.
_SCALE_POPULATIONS = 128
#: If a filter's pilot adds more variance than this, whole sweeps have weights too uneven to use.
_MOST_SWEEP_VARIANCE = 3.0


class MarkovSampler(TruncatedSampler):
    """The same choice of methods, with a particle filter in place of Hamiltonian Monte Carlo.

    Each of the filter's draws is one particle of a population of its own, so they are independent.
    """

    def __init__(self, guide: MarkovGuide, problem: Problem) -> None:
        rung = guide.rung
        self._position = rung.position
        self._box = rung.box(problem._box)
        self._df = problem.df
        self._seed = problem.seed
        if run_pilot(guide, problem).variance < _MOST_SWEEP_VARIANCE:
            factor = SparseFactor(rung.prior.cholesky())
            if self._try_accept_reject(factor) or self._try_metropolis(guide.sweep(0.0)):
                return
        self.method = "filter"
        # A draw's scale comes from the proposal, with no weight to correct it.
        correct_radial(guide, problem, _SCALE_POPULATIONS)
        # Float32 is faster, but would leave a narrow interval few distinct values.
        self._sweep = guide.sweep(math.inf if self._box.width.min() > NARROW_WIDTH else 0.0)

    def _pilot(self, sweep: Sweep) -> Array:
        points = Points("random", sweep.n_dimensions, child_seed(self._seed, 5))
        starts = range(0, PILOT_SIZE, sweep.lanes)
        batches = [points.batch(slice(start, start + sweep.lanes)) for start in starts]
        return np.concatenate(sweep.log_weights(batches))

    def draw(self, count: int, seed: int) -> Array:
        if self.method != "filter":
            return super().draw(count, seed)[self._position]
        resampled = Resampled(self._sweep, _POPULATION, shares_scale=True)
        draws = np.empty((len(self._position), count))
        for k in range(count):
            points = Points("lattice", resampled.n_dimensions, child_seed(seed, k))
            run = resampled.run(points.batch(slice(0, _POPULATION)))
            # The largest of the log weights plus Gumbel noise is a draw by weight.
            noise = np.random.default_rng(child_seed(seed, k, 1)).gumbel(size=_POPULATION)
            values, scales = resampled.paths(run, np.argmax(run.log_weights + noise, keepdims=True))
            draws[:, k] = values[self._position, 0] / scales[0]
        return draws
