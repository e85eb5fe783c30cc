"""Randomised quasi-Monte Carlo points.

Sample s belongs to randomisation ``s % REPLICATES`` and is its point number ``s // REPLICATES``.
Both rules are ``frac(phase * generator + shift)``, folded by the baker's transform, and the shift
is a hash of the seed, so any batch can be computed anywhere with no stored state.
"""

import math
from dataclasses import dataclass

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array

#: The independent randomisations of a rule. Their spread gives the standard error.
REPLICATES = 16
#: Random points come in multiples of this.
_RANDOM_PADDING = 32
RULES = ("lattice", "richtmyer")
#: The bits of a lattice's generators.
_BITS = 26
# From benchmarks/constants/search_lattice.py. They fix the low 15 bits; the rest are random.
# fmt: off
LEADING_GENERATORS = np.array([
    1, 11821, 15695, 4199, 11401, 5537, 635, 6993, 13125, 6111, 6903, 2455, 8131, 2925, 6381,
    11891, 14693, 4377, 10337, 4585, 12361, 2315, 1899, 9291, 1607, 2947, 14961, 8921, 13371,
    3477, 4181, 13819, 3287, 11723, 7975, 761, 12469, 5279, 8669, 13077, 2347, 12099, 8521, 1133,
    5801, 11433, 13663, 15613, 1789, 3443, 12501, 13067, 11983, 10633, 10423, 2829, 1777, 12639,
    14579, 5035, 6455, 3865, 15787, 5429,
], dtype=float)
# fmt: on


@dataclass(frozen=True)
class Batch:
    """Consecutive samples: lane ``k * period + r`` has ``phases[k]`` and the r-th shift.

    There is a generator for each coordinate. The shifts are computed from `seed` when needed.
    """

    generators: Array
    phases: Array
    period: int
    seed: int

    @property
    def lanes(self) -> int:
        """The number of samples, padded to whole periods."""
        return len(self.phases) * self.period

    def rng(self) -> np.random.Generator:
        """Return a random generator that depends on the batch alone."""
        return np.random.default_rng(child_seed(self.seed, int(self.phases[0] * 2**_BITS)))

    def uniforms(self, dimension: int) -> Array:
        """Return one coordinate of every sample, of shape (lanes,)."""
        levels = np.empty(self.lanes)
        shifts = np.empty(self.period)
        fill_uniforms(levels, self.phases, shifts, self.generators[dimension], dimension, self.seed)
        return levels


class Points:
    """An endless sequence: a base-2 lattice sequence, Richtmyer's rule, or ``"random"``."""

    def __init__(self, rule: str, n_dimensions: int, seed: int) -> None:
        self.rule = rule
        self.seed = seed
        if rule == "richtmyer":
            self.generators = np.sqrt(_primes(n_dimensions)) % 1
            return
        generators = np.random.default_rng(seed).integers(2**_BITS, size=n_dimensions) | 1
        leading = LEADING_GENERATORS[:n_dimensions].astype(int)
        high_bits = generators[: len(leading)] >> 15 << 15
        generators[: len(leading)] = high_bits | leading
        self.generators = generators.astype(np.float64)

    def batch(self, samples: slice) -> Batch:
        """Return the batch of the given samples, which start at a multiple of REPLICATES."""
        if self.rule == "random":
            # With one phase and a shift for each sample, the points are the hashed shifts.
            count = samples.stop - samples.start
            padded = math.ceil(count / _RANDOM_PADDING) * _RANDOM_PADDING
            return Batch(self.generators, np.zeros(1), padded, child_seed(self.seed, samples.start))
        index = np.arange(samples.start // REPLICATES, math.ceil(samples.stop / REPLICATES))
        if self.rule == "richtmyer":
            return Batch(self.generators, index + 1.0, REPLICATES, self.seed)
        phases = radical_inverses(index[0], index[-1] + 1)
        return Batch(self.generators, phases, REPLICATES, self.seed)


@compiled
def radical_inverses(start: int, stop: int) -> Array:
    """Return the van der Corput points: each number's binary digits, mirrored about the point."""
    inverses = np.zeros(stop - start)
    for k in range(start, stop):
        place = 0.5
        rest = k
        while rest:
            inverses[k - start] += place * (rest & 1)
            place /= 2
            rest >>= 1
    return inverses


def _primes(count: int) -> Array:
    """Return the first `count` primes, by a sieve."""
    limit = 15 + int(count * 1.3 * math.log(count + 2))
    is_prime = np.ones(limit, dtype=bool)
    for k in range(2, math.isqrt(limit) + 1):
        is_prime[k * k :: k] = False
    return np.flatnonzero(is_prime)[2 : count + 2]


@compiled
def fill_uniforms(
    out: Array, phases: Array, shifts: Array, generator: float, dimension: int, seed: int
) -> None:
    """Write one coordinate of a batch to `out`, strictly inside (0, 1).

    `shifts` is scratch space, whose length is the batch's period.
    """
    period = len(shifts)
    for r in range(period):
        # SplitMix64 (Steele, Lea and Flood 2014).
        x = np.uint64(seed) + np.uint64(dimension * period + r + 1) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        shifts[r] = np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
    for k in range(len(phases)):
        point = phases[k] * generator
        point -= np.floor(point)
        levels = out[k * period :]
        for r in range(period):
            y = point + shifts[r]
            # The baker's transform, shrunk so that it is never 0 or 1.
            levels[r] = abs(2.0 * (y - np.floor(y)) - 1.0) * (1 - 2.0**-52) + 2.0**-53
