"""Read many boxes, and hand them out in chunks of bounded size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.checks import as_floats
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._probability.inputs import check_order, read_arrays, read_covariance
from skmvn._probability.rounding import SYMMETRIC, checked, warn_of_repair
from skmvn._sampling.small.batch import regular_factors

#: The entries of the matrices of one chunk.
_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True)
class Boxes:
    """The limits and the means have a row a box. `covs` holds one matrix, or one a box."""

    covs: Array
    lower: Array
    upper: Array
    mean: Array
    #: The labels of the boxes, or None.
    index: Any
    #: Whether no argument had an axis for boxes.
    is_single: bool

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.covs.shape[-1]

    def parts(self, longest: float) -> list[slice]:
        return chunks(len(self), int(min(longest, _CHUNK_ENTRIES / self.size**2)))

    def matrices(self, part: slice) -> Array:
        """A writable copy of the one matrix, or of those of some boxes."""
        return np.array(self.covs if len(self.covs) == 1 else self.covs[part], order="C")

    def limits(self, part: slice) -> Array:
        """For each box the rows lower, upper and width, as seen from its mean."""
        lower, upper, mean = self.lower[part], self.upper[part], self.mean[part]
        out = np.empty((len(lower), 3, self.size))
        with np.errstate(invalid="ignore", over="ignore"):
            out[:, 0], out[:, 1] = lower - mean, upper - mean
            out[:, 2] = np.where(lower == upper, 0.0, upper - lower)
        return out


def _read_stack(cov: Any) -> Array:
    covs, changes = as_floats("cov", cov), {}
    if covs.shape[1] != covs.shape[2] or not covs.shape[1]:
        raise ValueError(f"cov must have shape (n, n) or (m, n, n); got {covs.shape}.")
    given = covs
    for part in chunks(len(covs), _CHUNK_ENTRIES // covs.shape[1] ** 2):
        is_regular = regular_factors(np.array(given[part], order="C"), SYMMETRIC)[1]
        for b in part.start + np.flatnonzero(~is_regular):
            matrix, changes[b] = checked(given[b], f"cov[{b}]")
            if not np.array_equal(matrix, given[b]):
                covs = covs.copy() if covs is given else covs
                covs[b] = matrix
    if moved := [b for b, change in changes.items() if change]:
        subject = f"cov[{moved[0]}] " + (f"and {len(moved) - 1} more are" if moved[1:] else "is")
        warn_of_repair(max(changes.values()), subject)
    return covs


def _common_index(**values: Any) -> Any:
    indices = [value.index for value in values.values() if hasattr(value, "columns")]
    if any(not index.equals(indices[0]) for index in indices):
        raise ValueError(
            f"{', '.join(values)} are DataFrames with different indices; give them the same rows."
        )
    return indices[0] if indices else None


def read_boxes(cov: Any, lower: Any, upper: Any, mean: Any) -> Boxes:
    """Validate everything before any box is computed."""
    is_stack = np.ndim(cov) == 3
    if is_stack:
        covs, labels = _read_stack(cov), None
    else:
        source, labels = read_covariance(cov)
        covs = source.toarray()[None]
    size, given = covs.shape[-1], {"lower": lower, "upper": upper, "mean": mean}
    arrays = read_arrays(size, labels, **given)
    # With one variable, a vector can only be of boxes.
    arrays = [
        each[:, None] if size == 1 < each.size and each.ndim == 1 else each for each in arrays
    ]
    shape: tuple[int, ...] = (len(covs), size)
    for name, array in zip(given, arrays, strict=True):
        rows, columns = (1, 1, *array.shape)[-2:]
        if array.ndim > 2 or columns not in (1, size) or len({rows, shape[0]} - {1}) > 1:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to {shape}; give a row "
                "for each box and a column for each variable."
            )
        shape = np.broadcast_shapes(shape, array.shape)
    is_single = not is_stack and all(array.ndim < 2 for array in arrays)
    lower, upper, mean = (np.broadcast_to(array, shape) for array in arrays)
    for part in chunks(len(lower), _CHUNK_ENTRIES // size):
        check_order(lower[part], upper[part], part.start)
    index = _common_index(**given)
    index = index if index is not None and len(index) == len(lower) else None
    return Boxes(covs, lower, upper, mean, index, is_single)


def name_boxes(is_named: Array) -> str:
    """How many, and the first few."""
    named = np.flatnonzero(is_named)
    listed = ", ".join(map(str, named[:5])) + ", ..." * (len(named) > 5)
    return f"{len(named):,} of {len(is_named):,} boxes (index {listed})"
