"""Draws from a normal or Student-t distribution truncated to a box."""

import copy
import math

import numpy as np
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.checks import check_memory
from skmvn._core.parallel import chunks
from skmvn._core.runtime import child_seed, warn
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky
from skmvn._linalg.dense import DenseFactor
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._normal.box import Box
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Points
from skmvn._sampling.points.radial import RadialProposal
from skmvn._sampling.proposals.guides import guided_sweep
from skmvn._sampling.proposals.tilting import Tilt, TiltSolver, tilted_surrogates
from skmvn._sampling.truncated.hamiltonian import CHAINS, Chains

#: The memory for each entry of the covariance.
SAMPLER_BYTES_PER_ENTRY = 64
PILOT_SIZE = 2048
#: Below this acceptance rate, accept-reject gives way to Metropolis.
_LOWEST_ACCEPTANCE = 0.01
#: If a draw needs more Metropolis steps than this, Hamiltonian Monte Carlo is used.
_MOST_STEPS = 200
#: The chance that a Metropolis chain may have of never moving in all its steps.
_STUCK_CHANCE = 0.003
NO_POINT_FOUND = (
    "No point between lower and upper was found where the law has mass: cov is singular and the "
    "box misses its support, or nearly. Widen the limits."
)


class TruncatedSampler:
    """Picks a method once, by pilots, and then draws for any seed.

    In order of preference: accept-reject, which is exact; independence Metropolis on a guided or
    tilted sweep; and Hamiltonian Monte Carlo.
    """

    def __init__(
        self, cov: Covariance, box: Box, df: float | None, seed: int, max_memory: float
    ) -> None:
        work = f"Truncated sampling of {cov.size:,} variables"
        n_bytes = SAMPLER_BYTES_PER_ENTRY * cov.size**2
        check_memory(n_bytes, max_memory, work, "Use fewer variables")
        self._box = box
        self._df = df
        self._seed = seed
        factor = DenseFactor(reordered_cholesky(cov.toarray(), box))
        if self._try_accept_reject(factor) or self._try_metropolis(self._even_sweep(cov, factor)):
            return
        self.method = "hamiltonian"
        self._sweep = self._tilted_sweep(factor)
        self._chains = self._started_chains(factor)

    def _try_accept_reject(self, factor: Factor) -> bool:
        """Set that method up, and return whether it accepts often enough."""
        self.method = "accept-reject"
        self._sweep, self._bound = self._bounded_sweep(factor)
        log_accepted = logsumexp(self._pilot(self._sweep)) - self._bound
        return bool(log_accepted > math.log(_LOWEST_ACCEPTANCE * PILOT_SIZE))

    def _try_metropolis(self, sweep: Sweep) -> bool:
        """Set that method up, and return whether it needs few enough steps."""
        self.method = "metropolis"
        self._sweep = sweep
        self._steps = _steps_to_forget(self._pilot(sweep))
        return self._steps <= _MOST_STEPS

    def _tilted_sweep(self, factor: DenseFactor) -> Sweep:
        tilt = Tilt(factor, self._box, self._df)
        return Sweep(factor, self._box, tilt.surrogates(factor), tilt.radial)

    def _even_sweep(self, cov: Covariance, factor: DenseFactor) -> Sweep:
        """Return a sweep for Metropolis, whose weights should be even but need no known bound."""
        is_regular = factor.rank == factor.size and np.abs(factor.rows.slope).min() > 1e-3
        if self._df is not None or not is_regular:
            return self._tilted_sweep(factor)
        return guided_sweep(cov, self._box)

    def _bounded_sweep(self, factor: Factor) -> tuple[Sweep, float]:
        """Return a sweep for accept-reject, and a bound on its log weights."""
        box = self._box
        df = self._df
        if factor.rank < factor.size or np.abs(factor.rows.slope).min() < 1e-6:
            # Too near singular to tilt. No plain weight is above the first variable's mass.
            if df is None:
                return Sweep(factor, box), float(box.take(factor.order[:1]).moments()[0, 0])
            radial = RadialProposal(df)
            return Sweep(factor, box, None, radial), radial.largest_log_weight(np.zeros_like)
        solver = TiltSolver(factor, box)
        scale = 1.0 if df is None else float(np.mean(Tilt(factor, box, df).anchors))
        saddle = solver.solve(scale)
        surrogates = tilted_surrogates(factor, np.column_stack([saddle.force] * 2))
        if df is None:
            return Sweep(factor, box, surrogates), saddle.bound
        # The bound is concave in the radial scale, so its tangent is a bound at every scale.
        slope = solver.slope(saddle)

        def tangent(scales: Array) -> Array:
            return saddle.bound + slope * (scales - saddle.scale)

        radial = RadialProposal(df, tangent)
        return Sweep(factor, box, surrogates, radial), radial.largest_log_weight(tangent)

    @staticmethod
    def _propose(sweep: Sweep, seed: int, key: int, lanes: int) -> tuple[Array, Array, Array]:
        """Return `Sweep.draws` of at least `lanes` pseudo-random points."""
        points = Points("random", sweep.n_dimensions, child_seed(seed, key))
        return sweep.draws(points.batch(slice(0, lanes)))

    def _pilot(self, sweep: Sweep) -> Array:
        points = Points("random", sweep.n_dimensions, child_seed(self._seed, 5))
        return sweep.log_weights([points.batch(slice(0, PILOT_SIZE))])[0]

    def _started_chains(self, factor: DenseFactor) -> Chains:
        """Return burnt-in chains, started from the heaviest proposals, which lie inside the box."""
        log_weights, values, scales = self._propose(self._sweep, self._seed, 6, PILOT_SIZE)
        inside = np.argsort(-log_weights)[: np.isfinite(log_weights).sum()]
        if not len(inside):
            raise ValueError(NO_POINT_FOUND)
        best = np.resize(inside, CHAINS)
        chains = Chains(
            factor, self._box.take(factor.order), self._df, (values[:, best], scales[best])
        )
        if not chains.burn_in(np.random.default_rng(child_seed(self._seed, 7))):
            warn(
                "The Markov chain of the truncated sampler did not mix, so its draws are dependent "
                "and may miss part of the law. Widen the narrowest limits, or use fewer variables.",
                ConvergenceWarning,
            )
        return chains

    def draw(self, count: int, seed: int) -> Array:
        """Return draws of shape (size, count)."""
        rng = np.random.default_rng(seed)
        if self.method == "hamiltonian":
            values = copy.deepcopy(self._chains).draw(count, rng)
        elif self.method == "metropolis":
            values = self._metropolis(count, seed, rng)
        else:
            values = self._accept_reject(count, seed, rng)
        draws = np.empty(values.shape)
        draws[self._sweep.factor.order] = values
        return draws

    def _accept_reject(self, count: int, seed: int, rng: np.random.Generator) -> Array:
        kept: list[Array] = []
        while count > 0:
            lanes = min(self._sweep.lanes, 64 * count)
            log_weights, values, scales = self._propose(self._sweep, seed, len(kept), lanes)
            is_accepted = log_weights - self._bound > -rng.exponential(size=len(log_weights))
            with np.errstate(over="ignore"):
                kept.append((values[:, is_accepted] / scales[is_accepted])[:, :count])
            count -= kept[-1].shape[1]
        return np.hstack(kept)

    def _metropolis(self, count: int, seed: int, rng: np.random.Generator) -> Array:
        """Each draw is the end of a chain of its own, so the draws are independent."""
        ends = [
            self._chain_ends(part.stop - part.start, child_seed(seed, part.start), rng)
            for part in chunks(count, self._sweep.lanes)
        ]
        return np.hstack(ends)

    def _chain_ends(self, lanes: int, seed: int, rng: np.random.Generator) -> Array:
        """Run `lanes` independence Metropolis chains, and return their last states."""
        log_weights, values, scales = self._propose(self._sweep, seed, 0, lanes)
        step = 1
        # If the covariance is singular a proposal can miss the box, and no chain may end on one.
        while step <= self._steps or log_weights.min() == -math.inf:
            new_log_weights, new_values, new_scales = self._propose(self._sweep, seed, step, lanes)
            moves = new_log_weights > log_weights - rng.exponential(size=len(log_weights))
            log_weights[moves] = new_log_weights[moves]
            values[:, moves] = new_values[:, moves]
            scales[moves] = new_scales[moves]
            step += 1
        return (values / scales)[:, :lanes]


def _steps_to_forget(log_weights: Array) -> int:
    """Return the steps after which a chain in equilibrium has almost surely moved.

    The chance that it has not bounds the error, in total variation, of a chain that starts from a
    proposal. `log_weights` are a pilot's. Returns ``_MOST_STEPS + 1`` if that many are too few.
    """
    if log_weights.max() == -math.inf:
        return _MOST_STEPS + 1
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    weights = weights[weights > 0]
    # A chain accepts any heavier proposal, and a lighter one by the ratio of the weights.
    cumulative = np.cumsum(weights)
    n_heavier = len(weights) - 1 - np.arange(len(weights))
    stay_chance = 1 - (cumulative / weights + n_heavier) / len(log_weights)
    for steps in range(1, _MOST_STEPS + 1):
        if weights @ stay_chance**steps < _STUCK_CHANCE * cumulative[-1]:
            return steps
    return _MOST_STEPS + 1
