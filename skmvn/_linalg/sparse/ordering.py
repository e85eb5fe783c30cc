"""Orders in which to draw the variables of a graph. A factorisation takes them in reverse."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from skmvn._core.typing import Array
from skmvn._linalg.neighbours import most_correlated
from skmvn._linalg.sources import Covariance

#: This many neighbours join scattered sites in a plane into one graph.
_STRONGEST = 8


def least_fill_order(graph: sparse.csr_array) -> Array:
    """The minimum-degree order (Liu 1985), which gives a small factor."""
    hubs, others = _split_hubs(graph)
    if not len(others):
        return hubs
    # SciPy offers this order only with a factorisation. An incomplete one that drops every entry,
    # of a matrix with the same graph and a dominant diagonal, costs little more than the order.
    links = graph[others][:, others].astype(bool)
    matrix = (links + 4.0 * len(others) * sparse.eye_array(len(others))).tocsc()
    options = {"SymmetricMode": True}
    factor = spilu(matrix, 0.9, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.r_[hubs, others[np.argsort(-factor.perm_c)]]


def banded_order(graph: sparse.csr_array) -> Array:
    """The order of Cuthill and McKee (1969), in which a front moves steadily across the graph."""
    hubs, others = _split_hubs(graph)
    if not len(others):
        return hubs
    order = reverse_cuthill_mckee(graph[others][:, others], symmetric_mode=True)
    return np.r_[hubs, others[order[::-1]]]


def front_order(cov: Covariance) -> Array:
    """Along the sites' longest extent, or else across the graph of the strongest correlations."""
    if cov.sites is not None and cov.is_local:
        return np.lexsort(cov.sites.T[np.argsort(np.ptp(cov.sites, axis=0), kind="stable")])
    strongest = most_correlated(cov, min(_STRONGEST, cov.size - 1), only_earlier=False)
    rows = np.repeat(np.arange(cov.size), strongest.shape[1])
    links = sparse.csr_array((np.ones(len(rows)), (rows, strongest.ravel())), (cov.size, cov.size))
    return banded_order((links + links.T).tocsr())


def widened(graph: sparse.csr_array, degree: int) -> sparse.csr_array:
    """Join neighbours' neighbours, but not through hubs, until the mean degree reaches `degree`."""
    hubs, _ = _split_hubs(graph)
    through = sparse.diags_array(~np.isin(np.arange(graph.shape[0]), hubs), dtype=bool)
    links = wide = graph.astype(bool)
    while wide.nnz < degree * graph.shape[0]:
        wider = wide + wide @ through @ links
        if wider.nnz == wide.nnz:
            break
        wide = wider
    return wide.tocsr()


def hubs_first(graph: sparse.csr_array, order: Array) -> Array:
    """Move the variables with very many neighbours to the start of an order."""
    hubs, _ = _split_hubs(graph)
    return np.r_[hubs, order[~np.isin(order, hubs)]]


def _split_hubs(graph: sparse.csr_array) -> tuple[Array, Array]:
    """The variables with very many neighbours, such as an intercept, and the others.

    The hubs are drawn first. The rule is that of Amestoy, Davis and Duff (2004).
    """
    is_hub = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    return np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
