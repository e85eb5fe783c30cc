"""A kernel at given parameters and inputs: a covariance source that can be differentiated."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance, have_same_sign

#: Turns the derivative by each entry into the derivative by each named parameter.
PullBack = Callable[[Array], dict[str, Any]]


class Embedding(NamedTuple):
    """Points, of shape (n_rows, n_dimensions), whose nearness means correlation under one term."""

    points: Array
    #: Whether only equal points are correlated.
    is_label: bool = False


class EvaluatedKernel(Covariance):
    """The noise-free covariance of some rows."""

    sites: Array
    #: The embedding of each of its terms. Terms over the same inputs have the same key.
    embeddings: dict[Hashable, Embedding]

    @abstractmethod
    def cross(self, other: Any) -> Array:
        """Shape (size, other.size): the covariance with other rows under the same kernel."""

    @abstractmethod
    def differentiable_blocks(self, groups: Array) -> tuple[Array, PullBack]:
        """`packed_blocks` as a new array, and its pull-back, which must not modify its input."""


class CombinedKernel(EvaluatedKernel):
    """The sum or the entrywise product of kernels at the same rows."""

    def __init__(self, terms: Sequence[EvaluatedKernel], is_product: bool) -> None:
        self._terms = terms
        self._is_product = is_product
        self.size = terms[0].size
        self.sites = np.hstack([term.sites for term in terms])
        self.embeddings = {}
        for term in terms:
            for key, embedding in term.embeddings.items():
                self.embeddings.setdefault(key, embedding)

    def _combine(self, parts: Iterable[Array]) -> Array:
        """The sum or the product of `parts`, accumulated in place in the first."""
        operation = np.multiply if self._is_product else np.add
        return reduce(lambda total, part: operation(total, part, out=total), parts)

    def block(self, rows: Array, columns: Array) -> Array:
        return self._combine(term.block(rows, columns) for term in self._terms)

    def diagonal(self) -> Array:
        return self._combine(term.diagonal() for term in self._terms)

    def packed_blocks(self, groups: Array) -> Array:
        return self._combine(term.packed_blocks(groups) for term in self._terms)

    def cross(self, other: "CombinedKernel") -> Array:
        return self._combine(a.cross(b) for a, b in zip(self._terms, other._terms, strict=True))

    def is_nonnegative(self, signs: Array) -> bool:
        return have_same_sign(signs) and all(term.is_nonnegative(signs) for term in self._terms)

    def differentiable_blocks(self, groups: Array) -> tuple[Array, PullBack]:
        results = [term.differentiable_blocks(groups) for term in self._terms]
        blocks, term_pull_backs = zip(*results, strict=True)
        # By the product rule, a factor's derivative is weighted by all the other factors. A sum
        # needs no weights, so its blocks can be overwritten.
        factors = blocks if self._is_product else ()

        def pull_back(by_entry: Array) -> dict[str, Any]:
            gradient: dict[str, Any] = {}
            for k, term_pull_back in enumerate(term_pull_backs):
                other_factors = factors[:k] + factors[k + 1 :]
                gradient |= term_pull_back(math.prod(other_factors, start=by_entry))
            return gradient

        if self._is_product:
            return reduce(np.multiply, blocks), pull_back
        return self._combine(blocks), pull_back


class RenamedKernel(EvaluatedKernel):
    """Another kernel, with a prefix on its parameters' names and a key for its inputs."""

    def __init__(self, inner: EvaluatedKernel, prefix: str, key: Hashable) -> None:
        self._inner = inner
        self._prefix = prefix
        self.size = inner.size
        self.sites = inner.sites
        self.is_local = inner.is_local
        self.embeddings = {
            (key, inner_key): embedding for inner_key, embedding in inner.embeddings.items()
        }

    def block(self, rows: Array, columns: Array) -> Array:
        return self._inner.block(rows, columns)

    def diagonal(self) -> Array:
        return self._inner.diagonal()

    def packed_blocks(self, groups: Array) -> Array:
        return self._inner.packed_blocks(groups)

    def cross(self, other: "RenamedKernel") -> Array:
        return self._inner.cross(other._inner)

    def take(self, index: Array) -> Covariance:
        return self._inner.take(index)

    def is_nonnegative(self, signs: Array) -> bool:
        return self._inner.is_nonnegative(signs)

    def copies(self) -> tuple[Array, Array] | None:
        return self._inner.copies()

    def differentiable_blocks(self, groups: Array) -> tuple[Array, PullBack]:
        entries, inner_pull_back = self._inner.differentiable_blocks(groups)

        def pull_back(by_entry: Array) -> dict[str, Any]:
            gradient = inner_pull_back(by_entry)
            return {self._prefix + name: value for name, value in gradient.items()}

        return entries, pull_back
