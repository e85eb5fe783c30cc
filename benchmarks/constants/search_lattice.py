"""Search the leading generators of the lattice sequence in ``skmvn._sampling.points.lattice``.

Component by component, keeping the candidate whose worst P2 criterion over 2^4 to 2^15 points,
relative to the best candidate at that size, is smallest. Weights fall as 0.5 / dimension.
"""

import numpy as np

BITS = 15


def main(n_dims=64, n_candidates=1500):
    rng = np.random.default_rng(0)
    size = 2**BITS
    index = np.arange(size)
    bernoulli = (index / size) ** 2 - index / size + 1 / 6
    product, generators = 1 + 0.5 * 2 * np.pi**2 * bernoulli, [1]
    for dim in range(2, n_dims + 1):
        candidates = 2 * rng.choice(size // 4, n_candidates, replace=False) + 1
        terms = product * (1 + np.pi**2 / dim * bernoulli[np.outer(candidates, index) % size])
        criteria = np.array([terms[:, :: 2**k].mean(axis=1) - 1 for k in range(BITS - 3)])
        best = np.argmin((criteria / criteria.min(axis=1, keepdims=True)).max(axis=0))
        product = terms[best]
        generators.append(int(candidates[best]))
    print(generators)


if __name__ == "__main__":
    main()
