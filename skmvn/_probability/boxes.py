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
    #: The axes of boxes that the arguments broadcast to, which these rows run through.
    shape: tuple[int, ...]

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


def _read_stack(covs: Array) -> Array:
    """Matrices of shape (..., n, n), checked and with one leading axis."""
    if covs.shape[-1] != covs.shape[-2] or not covs.shape[-1]:
        raise ValueError(f"cov must have shape (n, n) or (..., n, n); got {covs.shape}.")
    covs, changes = covs.reshape(-1, *covs.shape[-2:]), {}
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
    indices = [v.index for v in values.values() if hasattr(v, "iloc") and v.ndim == 2]
    if any(not index.equals(indices[0]) for index in indices):
        raise ValueError(
            f"{', '.join(values)} are DataFrames with different indices; give them the same rows."
        )
    return indices[0] if indices else None


def _labelled_stack(cov: Any) -> tuple[Array, Any]:
    """Matrices as floats, and the labels of their variables, which a DataArray may have."""
    dims = [dim for dim in getattr(cov, "dims", ())[-2:] if dim in cov.indexes]
    if not dims:
        return as_floats("cov", cov), None
    labels = cov.indexes[dims[0]]
    if set(labels) != set(cov.indexes[dims[-1]]):
        raise ValueError(
            f"cov has other labels along {dims[0]!r} than along {dims[-1]!r}; align them."
        )
    return as_floats("cov", cov.sel({dims[-1]: labels.to_numpy()})), labels


def _refuse_ragged(**values: Any) -> None:
    for name, value in values.items():
        holds_objects = getattr(value, "dtype", None) == np.dtype(object) and value.ndim == 1
        if not (holds_objects or isinstance(value, list | tuple)):
            continue
        sizes = sorted({len(row) for row in value if isinstance(row, list | tuple | np.ndarray)})
        if len(sizes) > 1:
            raise ValueError(
                f"{name} has rows of {sizes[0]} to {sizes[-1]} entries, but all boxes need the "
                "same variables. Pad the limits with infinities (-inf in lower, inf in upper), the "
                "mean with 0 and cov with the identity; such variables change nothing."
            )


def _broadcast_shape(shape: tuple[int, ...], arrays: dict[str, Array]) -> tuple[int, ...]:
    """That of the limits and the mean together with `shape`, whose last axis is the variables'."""
    for name, array in arrays.items():
        pairs = zip(reversed(array.shape), reversed(shape), strict=False)
        is_clashing = any(len(set(sizes) - {1}) > 1 for sizes in pairs)
        if is_clashing or array.shape[-1:] not in ((), (1,), shape[-1:]):
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to {shape}; give a row "
                "for each box and a column for each variable."
            )
        shape = np.broadcast_shapes(shape, array.shape)
    return shape


def read_boxes(cov: Any, lower: Any, upper: Any, mean: Any) -> Boxes:
    """Validate everything before any box is computed."""
    given = {"lower": lower, "upper": upper, "mean": mean}
    _refuse_ragged(cov=cov, **given)
    if (np.ndim(cov) if isinstance(cov, list | tuple) else getattr(cov, "ndim", 0)) > 2:
        stack, labels = _labelled_stack(cov)
        covs, cov_axes = _read_stack(stack), stack.shape[:-2]
    else:
        source, labels = read_covariance(cov)
        covs, cov_axes = source.toarray()[None], ()
    size = covs.shape[-1]
    # With one variable, a vector can only be of boxes.
    arrays = {
        name: each[:, None] if size == 1 < each.size and each.ndim == 1 else each
        for name, each in zip(given, read_arrays(size, labels, **given), strict=True)
    }
    shape = _broadcast_shape((*cov_axes, size), arrays)
    lower, upper, mean = (np.broadcast_to(a, shape).reshape(-1, size) for a in arrays.values())
    if len(covs) != 1:
        each_box = np.broadcast_to(covs.reshape(*cov_axes, size, size), (*shape, size))
        covs = each_box.reshape(-1, size, size)
    for part in chunks(len(lower), _CHUNK_ENTRIES // size):
        check_order(lower[part], upper[part], part.start)
    index = _common_index(**given)
    index = index if index is not None and len(index) == len(lower) else None
    return Boxes(covs, lower, upper, mean, index, shape[:-1])


def name_boxes(is_named: Array) -> str:
    """How many, and the first few."""
    named = [k[0] if len(k) == 1 else tuple(k) for k in np.argwhere(is_named).tolist()]
    listed = ", ".join(map(str, named[:5])) + ", ..." * (len(named) > 5)
    return f"{len(named):,} of {is_named.size:,} boxes (index {listed})"
