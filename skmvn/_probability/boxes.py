"""Read many boxes, and hand them out in chunks of bounded size."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skmvn._core.checks import as_floats
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance, MatrixCovariance
from skmvn._probability.inputs import check_order, read_arrays, read_covariance
from skmvn._probability.rounding import SYMMETRY_TOLERANCE, check_and_repair, warn_of_repair
from skmvn._sampling.small.batch import regular_factors

#: The most matrix entries in one chunk of boxes, which bounds the size of temporary arrays.
_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True)
class Boxes:
    """A validated batch of boxes, flattened to one axis."""

    #: The covariance that the boxes share, or one for each, of shape (n_boxes, n, n).
    cov: Covariance | Array
    #: The limits and the mean have shape (n_boxes, n).
    lower: Array
    upper: Array
    mean: Array
    #: The labels of the boxes, or None.
    index: Any
    #: The axes of boxes that the arguments broadcast to, before they were flattened.
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.lower.shape[1]

    @property
    def is_shared(self) -> bool:
        return isinstance(self.cov, Covariance)

    @cached_property
    def covs(self) -> Array:
        """Shape (n_boxes, n, n), or (1, n, n) if the boxes share one matrix, which this forms."""
        return self.cov.toarray()[None] if isinstance(self.cov, Covariance) else self.cov

    def source(self, b: int) -> Covariance:
        """Return the covariance of one box, without forming it."""
        return self.cov if isinstance(self.cov, Covariance) else MatrixCovariance(self.cov[b])

    def parts(self, max_boxes: float) -> list[slice]:
        """Cut the batch into slices of at most `max_boxes`, or fewer if the matrices are large."""
        return chunks(len(self), int(min(max_boxes, _CHUNK_ENTRIES / self.size**2)))

    def matrices(self, part: slice) -> Array:
        """Return a writable copy of these boxes' matrices, or of the one that all boxes share."""
        return np.array(self.covs if self.is_shared else self.covs[part], order="C")

    def limits(self, part: slice) -> Array:
        """Return lower - mean, upper - mean and the width, with shape (n_boxes, 3, n)."""
        lower = self.lower[part]
        upper = self.upper[part]
        mean = self.mean[part]
        limits = np.empty((len(lower), 3, self.size))
        with np.errstate(invalid="ignore", over="ignore"):
            limits[:, 0] = lower - mean
            limits[:, 1] = upper - mean
            limits[:, 2] = np.where(lower == upper, 0.0, upper - lower)
        return limits


def _read_stack(covs: Array) -> Array:
    """Check and repair matrices of shape (..., n, n), and return them with one leading axis."""
    if covs.shape[-1] != covs.shape[-2] or not covs.shape[-1]:
        raise ValueError(f"cov must have shape (n, n) or (..., n, n); got {covs.shape}.")
    given = covs.reshape(-1, *covs.shape[-2:])
    covs = given
    changes = {}
    for part in chunks(len(covs), _CHUNK_ENTRIES // covs.shape[1] ** 2):
        # Only the matrices that fail this fast compiled test get the full check.
        is_regular = regular_factors(np.array(given[part], order="C"), SYMMETRY_TOLERANCE)[1]
        for b in part.start + np.flatnonzero(~is_regular):
            matrix, changes[b] = check_and_repair(given[b], f"cov[{b}]")
            if not np.array_equal(matrix, given[b]):
                if covs is given:
                    # Never write to the user's array.
                    covs = given.copy()
                covs[b] = matrix
    repaired = [b for b, change in changes.items() if change]
    if repaired:
        verb = f"and {len(repaired) - 1} more are" if len(repaired) > 1 else "is"
        warn_of_repair(max(changes.values()), f"cov[{repaired[0]}] {verb}")
    return covs


def _common_index(**values: Any) -> Any:
    """Return the index that the DataFrames among `values` must share, or None if there are none."""
    indices = [v.index for v in values.values() if hasattr(v, "iloc") and v.ndim == 2]
    if any(not index.equals(indices[0]) for index in indices):
        raise ValueError(
            f"{', '.join(values)} are DataFrames with different indices; give them the same rows."
        )
    return indices[0] if indices else None


def _labelled_stack(cov: Any) -> tuple[Array, Any]:
    """Return matrices as floats, with the labels of their variables if a DataArray has them."""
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
    """Refuse nested sequences whose rows differ in length."""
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
    """Broadcast the arrays' shapes with `shape`, whose last axis of variables may not grow."""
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


def _read_covariances(cov: Any) -> tuple[Covariance | Array, tuple[int, ...], Any]:
    """Return one source or a stack of matrices, the leading axes of `cov`, and its labels."""
    ndim = np.ndim(cov) if isinstance(cov, list | tuple) else getattr(cov, "ndim", 0)
    if ndim <= 2:
        source, labels = read_covariance(cov)
        return source, (), labels
    stack, labels = _labelled_stack(cov)
    covs = _read_stack(stack)
    return MatrixCovariance(covs[0]) if len(covs) == 1 else covs, stack.shape[:-2], labels


def read_boxes(cov: Any, lower: Any, upper: Any, mean: Any) -> Boxes:
    """Validate and broadcast the arguments of a batch, before any box is computed."""
    given = {"lower": lower, "upper": upper, "mean": mean}
    _refuse_ragged(cov=cov, **given)
    covs, cov_axes, labels = _read_covariances(cov)
    size = covs.size if isinstance(covs, Covariance) else covs.shape[-1]
    arrays = {}
    for name, array in zip(given, read_arrays(size, labels, **given), strict=True):
        # With one variable, a longer vector can only run over the boxes.
        is_over_boxes = size == 1 and array.ndim == 1 and array.size > 1
        arrays[name] = array[:, None] if is_over_boxes else array
    shape = _broadcast_shape((*cov_axes, size), arrays)
    lower, upper, mean = (np.broadcast_to(a, shape).reshape(-1, size) for a in arrays.values())
    if not isinstance(covs, Covariance):
        covs = np.broadcast_to(covs.reshape(*cov_axes, size, size), (*shape, size))
        covs = covs.reshape(-1, size, size)
    for part in chunks(len(lower), _CHUNK_ENTRIES // size):
        check_order(lower[part], upper[part], part.start)
    index = _common_index(**given)
    if index is not None and len(index) != len(lower):
        index = None
    return Boxes(covs, lower, upper, mean, index, shape[:-1])


def name_boxes(is_named: Array) -> str:
    """Describe the boxes of a mask for a message: their count, and the first five indices."""
    named = [k[0] if len(k) == 1 else tuple(k) for k in np.argwhere(is_named).tolist()]
    listed = ", ".join(map(str, named[:5]))
    if len(named) > 5:
        listed += ", ..."
    return f"{len(named):,} of {is_named.size:,} boxes (index {listed})"
