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

REPLICATES = 16
#: Random points come in multiples of this.
_RANDOM_PADDING = 32
RULES = ("lattice", "richtmyer")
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
    """Consecutive samples: lane ``k * period + r`` has ``phases[k]`` and the r-th shift."""

    generators: Array
    phases: Array
    period: int
    seed: int

    @property
    def lanes(self) -> int:
        """The number of samples, padded to whole periods."""
        return len(self.phases) * self.period

    def rng(self) -> np.random.Generator:
        """A generator that depends on the batch alone."""
        return np.random.default_rng(child_seed(self.seed, int(self.phases[0] * 2**_BITS)))

    def uniforms(self, dimension: int) -> Array:
        """One coordinate of every sample."""
        out, shifts = np.empty(self.lanes), np.empty(self.period)
        fill_uniforms(out, self.phases, shifts, self.generators[dimension], dimension, self.seed)
        return out


class Points:
    """An endless sequence: a base-2 lattice sequence, Richtmyer's rule, or ``"random"``."""

    def __init__(self, rule: str, n_dimensions: int, seed: int) -> None:
        self.rule, self.seed = rule, seed
        if rule == "richtmyer":
            self.generators = np.sqrt(_primes(n_dimensions)) % 1
            return
        generators = np.random.default_rng(seed).integers(2**_BITS, size=n_dimensions) | 1
        leading = LEADING_GENERATORS[:n_dimensions].astype(int)
        generators[: len(leading)] = generators[: len(leading)] >> 15 << 15 | leading
        self.generators = generators.astype(np.float64)

    def batch(self, samples: slice) -> Batch:
        """The given samples, which start at a multiple of REPLICATES."""
        index = np.arange(samples.start // REPLICATES, -(-samples.stop // REPLICATES))
        if self.rule == "random":
            seed = child_seed(self.seed, samples.start)
            return Batch(
                self.generators,
                np.zeros(1),
                -(-(samples.stop - samples.start) // _RANDOM_PADDING) * _RANDOM_PADDING,
                seed,
            )
        if self.rule == "richtmyer":
            return Batch(self.generators, index + 1.0, REPLICATES, self.seed)
        return Batch(
            self.generators, radical_inverses(index[0], index[-1] + 1), REPLICATES, self.seed
        )


@compiled
def radical_inverses(start: int, stop: int) -> Array:
    """Each number's binary digits, mirrored about the point."""
    out = np.zeros(stop - start)
    for k in range(start, stop):
        digit, rest = 0.5, k
        while rest:
            out[k - start] += digit * (rest & 1)
            digit, rest = digit / 2, rest >> 1
    return out


def _primes(count: int) -> Array:
    limit = 15 + int(count * 1.3 * math.log(count + 2))
    is_prime = np.ones(limit, dtype=bool)
    for k in range(2, math.isqrt(limit) + 1):
        is_prime[k * k :: k] = False
    return np.flatnonzero(is_prime)[2 : count + 2]


@compiled
def fill_uniforms(
    out: Array, phases: Array, shifts: Array, generator: float, dimension: int, seed: int
) -> None:
    """Write one coordinate of a batch, strictly inside (0, 1)."""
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
        lanes = out[k * period :]
        for r in range(period):
            y = point + shifts[r]
            lanes[r] = abs(2.0 * (y - np.floor(y)) - 1.0) * (1 - 2.0**-52) + 2.0**-53
