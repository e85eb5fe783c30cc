"""Which rows a site is conditioned on, in Vecchia's approximation and in local kriging.

Under one isotropic term the nearest rows are a good choice. Under a sum of terms, or where rows
share their sites, the nearest may all come from one station or one day. Each term then proposes
candidates, and those that most reduce the site's conditional variance are chosen greedily.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.evaluated import Embedding, EvaluatedKernel
from skmvn._linalg.greedy import choose_greedily
from skmvn._linalg.neighbours import nearest_earlier, nearest_others, typical_spacing
from skmvn._linalg.regression import packed_diagonal

#: For each neighbour that is wanted, the number of candidates that are nearest in all the inputs.
_JOINT_CANDIDATES = 2.0
#: For each neighbour and each term, the number that are nearest in that term's inputs alone.
_TERM_CANDIDATES = 0.5
#: One term's inputs are stretched this much, so that the others only break its ties.
_PRIORITY = 1e3
#: About how many entries of the candidates' packed covariances are held at once.
_ENTRIES_AT_ONCE = 2**18


def repeat_numbers(inputs: Array) -> Array:
    """For each row, how many equal rows come before it."""
    order = np.lexsort(inputs.T)
    is_new = np.r_[True, np.any(np.diff(inputs[order], axis=0) != 0, axis=1)]
    position = np.arange(len(inputs))
    numbers = np.empty(len(inputs))
    numbers[order] = position - np.maximum.accumulate(position * is_new)
    return numbers


class _Layouts:
    """Ways to lay the rows out as points. The nearest in each are candidates."""

    def __init__(self, known: EvaluatedKernel) -> None:
        points = [embedding.points for embedding in known.embeddings.values()]
        #: Dividing by these makes the terms' distances comparable.
        self._spacings = [typical_spacing(term_points) for term_points in points]
        self.repeats = repeat_numbers(np.hstack(points))

    def of(self, rows: EvaluatedKernel, repeats: Array) -> list[tuple[Array, float]]:
        """Each layout's points, and its number of candidates for each neighbour."""
        pairs = zip(rows.embeddings.values(), self._spacings, strict=True)
        embeddings = [e._replace(points=e.points / spacing) for e, spacing in pairs]
        if self.repeats.any():
            # Repeats lie along an axis of their own, so that they do not crowd out other places.
            embeddings.append(Embedding(repeats[:, None]))
        ordered = [e.points for e in embeddings if not e.is_label]
        joint = np.hstack(ordered or [e.points for e in embeddings])
        layouts = [(joint, _JOINT_CANDIDATES)]
        if len(embeddings) > 1:
            for embedding in embeddings:
                layouts.append((np.c_[_PRIORITY * embedding.points, joint], _TERM_CANDIDATES))
        return layouts


class NearRows:
    """Finds the rows that are near in all of a kernel's terms at once, labels aside."""

    def __init__(self, known: EvaluatedKernel) -> None:
        self._layouts = _Layouts(known) if len(known.embeddings) > 1 else None
        self._tree = KDTree(self._points(known))

    def _points(self, rows: EvaluatedKernel) -> Array:
        if self._layouts is None:
            return rows.sites
        return self._layouts.of(rows, np.zeros(rows.size))[0][0]

    def find(self, targets: EvaluatedKernel, count: int, left_out: Array | None) -> Array:
        """Shape (n_targets, up to `count`). A target that is a known row is `left_out`."""
        return nearest_others(self._tree, self._points(targets), count, left_out)


def _choose(
    candidates: Array, count: int, blocks: Callable[[slice, Array], Array], noise: Array
) -> Array:
    """Shape (n_targets, count): the best of each row of `candidates`, in which -1 is padding.

    `blocks` takes a slice of the targets and their candidates. For each target, it returns the
    packed covariance of the candidates followed by the target.
    """
    candidates = np.sort(candidates, axis=1)
    # A candidate is open to choice unless it is padding or a repeat.
    is_open = np.diff(candidates, axis=1, prepend=-1) > 0
    # Layouts propose many of the same rows, so the distinct ones go first and the rest are cut.
    distinct_first = np.argsort(~is_open, axis=1, kind="stable")
    chosen = np.empty((len(candidates), count), dtype=np.intp)
    for part in chunks(len(candidates), 2 * _ENTRIES_AT_ONCE // candidates.shape[1] ** 2):
        kept = distinct_first[part, : max(is_open[part].sum(axis=1).max(), 1)]
        rows = np.maximum(np.take_along_axis(candidates[part], kept, axis=1), 0)
        packed = blocks(part, rows)
        packed[:, packed_diagonal(rows.shape[1])] += noise[rows]
        best = choose_greedily(packed, np.take_along_axis(is_open[part], kept, axis=1), count)
        chosen[part] = np.take_along_axis(rows, best, axis=1)
    return chosen


def earlier_rows(
    known: EvaluatedKernel, noise: Array, order: Array, count: int, is_greedy: bool
) -> Array:
    """Shape (n_rows, count): for the row ``order[i]``, its neighbours among ``order[:i]``.

    Where i < count, only the first i entries are valid.
    """
    if not is_greedy:
        (embedding,) = known.embeddings.values()
        return order[nearest_earlier(embedding.points[order], count)]
    layouts = _Layouts(known)
    proposals = []
    for points, share in layouts.of(known, layouts.repeats):
        nearest = order[nearest_earlier(points[order], max(round(share * count), 1))]
        is_valid = np.arange(nearest.shape[1]) < np.arange(len(order))[:, None]
        proposals.append(np.where(is_valid, nearest, -1).astype(np.int32))

    def blocks(part: slice, rows: Array) -> Array:
        return known.packed_blocks(np.c_[rows, order[part]].astype(np.intp))

    return _choose(np.hstack(proposals), count, blocks, noise)


class NeighbourSearch:
    """Finds the training rows from which new ones are kriged."""

    def __init__(
        self,
        kernel: Callable[[Array], EvaluatedKernel],
        inputs: Array,
        noise: Array,
        is_greedy: bool,
    ) -> None:
        self._kernel = kernel
        self._inputs = inputs
        self._noise = noise
        known = kernel(inputs)
        self._layouts = _Layouts(known) if is_greedy else None
        if self._layouts is None:
            self._trees = [KDTree(known.sites)]
        else:
            layouts = self._layouts.of(known, self._layouts.repeats)
            self._trees = [KDTree(points) for points, _ in layouts]

    def blocks(self, rows: Array, targets: Array) -> Array:
        """For each target's inputs, the packed noise-free covariance of its `rows` and itself."""
        inputs = np.concatenate([self._inputs[rows], targets[:, None]], axis=1)
        groups = np.arange(rows.size + len(rows)).reshape(len(rows), -1)
        return self._kernel(inputs.reshape(groups.size, -1)).packed_blocks(groups)

    def find(self, targets: Array, count: int, left_out: Array | None) -> Array:
        """Each target's neighbours, of shape (n_targets, at most `count`).

        If the targets are training rows, `left_out` holds their indices, and none gets itself.
        """
        new = self._kernel(targets)
        if self._layouts is None:
            return nearest_others(self._trees[0], new.sites, count, left_out)
        layouts = self._layouts.of(new, np.zeros(len(targets)))
        proposals = [
            nearest_others(tree, points, max(round(share * count), 1), left_out)
            for tree, (points, share) in zip(self._trees, layouts, strict=True)
        ]
        count = min(count, proposals[0].shape[1])
        return _choose(
            np.hstack(proposals),
            count,
            lambda part, rows: self.blocks(rows, targets[part]),
            self._noise,
        )
