"""The sparse model of a kernel at many sites, on a pattern that stays put during a fit."""

import math
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.kernels import KernelFamily, MaternCovariance
from skmvn._linalg.ordering import coarse_to_fine_order
from skmvn._linalg.sources import Covariance
from skmvn._linalg.sparse.markov import neighbour_graph
from skmvn._linalg.sparse.noise import SignalAndNoise, with_leaves
from skmvn._linalg.sparse.ordering import least_fill_order
from skmvn._linalg.sparse.pattern import Pattern, pattern_of

NEIGHBOURS = 32
#: Up to this size, a whole matrix is about as fast as a sparse approximation.
LARGEST_DENSE = 500
#: The same for a kernel that does not decay with distance. A few neighbours may then be far from
#: enough, so the whole matrix is worth some seconds.
_LARGEST_DENSE_OTHERWISE = 3000
#: Noise above this share of the variance gets variables of its own. EP's correction then misses
#: most pairs of noisy variables, which with less noise costs more than is gained.
_NOTABLE_NOISE = 0.1
#: The share of the noise that the signal keeps. More would spoil a kernel of low rank.
_KEPT_NOISE = 1e-5


class SparseKernel(NamedTuple):
    """The model's variables end with the kernel's own. With noise, their signals come first."""

    family: KernelFamily
    pattern: Pattern
    #: One with half the neighbours, which shows the error.
    coarser: Pattern
    has_noise: bool


def sparse_kernel(family: KernelFamily) -> SparseKernel | None:
    """The model, or None if the whole matrix is better.

    It is chosen at rounded log parameters, so that it stays while an optimiser converges.
    """
    cov = family.at(np.round(family.theta))
    if cov.size <= (LARGEST_DENSE if cov.is_local else _LARGEST_DENSE_OTHERWISE):
        return None
    has_noise = bool(np.all(cov.white_noise() > _NOTABLE_NOISE * cov.diagonal()))
    pattern, coarser = _patterns(cov, has_noise)
    if has_noise:
        whole = family.at
        family = family._replace(at=lambda theta: SignalAndNoise(whole(theta), _KEPT_NOISE))
    return SparseKernel(family, pattern, coarser, has_noise)


def _patterns(cov: Covariance, has_noise: bool) -> list[Pattern]:
    """Those of the nearest neighbours, and of half as many."""
    chain = _chain_order(cov)
    if cov.sites is not None and cov.is_local:
        # The rounding makes ties between distances fall the same way at every length scale.
        sites = cov.sites - cov.sites.min(axis=0)
        cov = MaternCovariance(np.round(sites / (sites.max() or 1.0) * math.pi, 10), 0.5, 1.0)
    search_order = coarse_to_fine_order(cov) if chain is None else chain
    patterns = []
    for count in (NEIGHBOURS, NEIGHBOURS // 2):
        graph = neighbour_graph(cov, search_order, count)
        order = least_fill_order(graph) if chain is None else chain
        if has_noise:
            graph, order = with_leaves(graph, order)
        patterns.append(pattern_of(graph, order))
    return patterns


def _chain_order(cov: Covariance) -> Array | None:
    """The order of the sites on a line, if the signal is a Markov chain along it.

    A band is then exact, and takes half the time. For three sites in order, a chain has
    C[a, c] C[b, b] = C[a, b] C[b, c]. That is tried on sites near each other and far apart.
    """
    if cov.sites is None or cov.sites.shape[1] > 1:
        return None
    order = np.argsort(cov.sites[:, 0], kind="stable")
    tried = order[np.unique(np.geomspace(1, cov.size, 32).astype(int)) - 1]
    signal = cov.block(tried, tried) - np.diag(cov.white_noise()[tried])
    steps = signal.diagonal(1)
    gaps = signal.diagonal(2) * signal.diagonal()[1:-1] - steps[:-1] * steps[1:]
    return order if np.abs(gaps).max() <= 1e-10 * signal.max() ** 2 else None
