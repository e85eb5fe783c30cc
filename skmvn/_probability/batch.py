"""The probabilities of many boxes.

Every box is first tried by the compiled routine for small problems, many to a call. Those that it
leaves unsolved then go to the automatic engine, one at a time.
"""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.parallel import thread_map
from skmvn._core.result import Probability
from skmvn._core.runtime import Progress, draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._linalg.sources import MatrixCovariance
from skmvn._probability.boxes import Boxes, name_boxes, read_boxes
from skmvn._probability.inputs import read_budget, read_df
from skmvn._probability.solve import solve_quietly
from skmvn._sampling.small.batch import small_boxes
from skmvn._sampling.small.box import MOST_VARIABLES, most_samples
from skmvn._sampling.small.student import scale_spline
from skmvn.engines._auto import Auto

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = [attribute.name for attribute in fields(Probability)]
#: A task's boxes times their variables. This many take some tens of milliseconds.
_TASK_VARIABLES = 5000


@dataclass(frozen=True, eq=False, repr=False)
class ProbabilityBatch:
    """The probabilities of many boxes: the fields of :class:`Probability`, as arrays.

    It has a length. An index of one box gives a :class:`Probability`, and any other a smaller
    batch. NumPy sees `value`.

    Attributes
    ----------
    value, log_value, complement, rel_error, engine, n_samples, converged : ndarray
        As in :class:`Probability`, with the leading axes of the limits, and at least one.

    Examples
    --------
    >>> from skmvn import batch_probability
    >>> batch = batch_probability([[1, 0.5], [0.5, 1]], upper=[[0, 0], [1, 2]])
    >>> len(batch), batch[0]
    (2, Probability(0.333333, rel_error=0, engine='exact'))
    """

    value: Array
    log_value: Array
    complement: Array
    rel_error: Array
    engine: Array
    n_samples: Array
    converged: Array
    _index: Any = field(default=None)

    @classmethod
    def _from_logs(cls, log_value: Array, **fields: Any) -> "ProbabilityBatch":
        """As `Probability.from_log`."""
        # Adding 0.0 turns -0.0 into 0.0.
        log_value = np.minimum(log_value, 0.0) + 0.0
        return cls(np.exp(log_value), log_value, np.abs(np.expm1(log_value)), **fields)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: Any) -> Any:
        parts = [getattr(self, name)[key] for name in _FIELDS]
        if np.ndim(parts[0]) == 0:
            return Probability(*(np.asarray(part).item() for part in parts))
        index = None if self._index is None else self._index[key]
        return ProbabilityBatch(**dict(zip(_FIELDS, parts, strict=True)), _index=index)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        values = np.array2string(self.value, precision=4, threshold=6, separator=", ")
        failed = "" if self.converged.all() else f", {np.sum(~self.converged)} not converged"
        return f"ProbabilityBatch({values}, rel_error<={self.rel_error.max(initial=0):.2g}{failed})"

    def to_frame(self) -> "pd.DataFrame":
        """Give the fields as columns.

        Returns
        -------
        DataFrame
            A row a box, with the index of any DataFrame among the limits and the mean. Several
            axes of boxes give a MultiIndex.
        """
        import pandas as pd

        index = self._index
        if self.value.ndim > 1:
            index = pd.MultiIndex.from_product(list(map(range, self.value.shape)))
        return pd.DataFrame({name: getattr(self, name).ravel() for name in _FIELDS}, index=index)


def _box_seeds(seed: int, *stacks: Array) -> Array:
    """Return a seed for each box, by hashing `seed` with the bits of the box's own numbers.

    Different boxes thus have independent errors, and a box's result does not depend on the rest of
    the batch. The first axis of a stack is the boxes, or has length 1 if they share it. The
    multipliers are those of SplitMix64.
    """
    total = np.full(1, seed, dtype=np.uint64)
    for stack in stacks:
        words = stack.reshape(len(stack), -1).view(np.uint64)
        words = words + np.arange(words.shape[1], dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            words = (words ^ (words >> np.uint64(31))) * np.uint64(multiplier)
        total = total + words.sum(axis=1)
    return (total >> np.uint64(2)).astype(np.int64)


class _BatchSolver:
    """Solves the boxes in compiled code where it can, and the rest by the automatic engine."""

    def __init__(self, boxes: Boxes, df: float | None, seed: int, budget: dict[str, Any]) -> None:
        self._boxes = boxes
        self._df = df
        self._seed = seed
        self._rtol = budget["rtol"]
        self._max_samples = budget["max_samples"]
        caps = [most_samples(k + 1, df, self._rtol, self._max_samples) for k in range(boxes.size)]
        #: A large kernel or precision goes to the engine as it is.
        self._has_matrices = boxes.size <= MOST_VARIABLES or isinstance(
            boxes.cov, MatrixCovariance | np.ndarray
        )
        #: Entry k is the samples that compiled code may spend on a box of k limited variables.
        self._sample_caps = np.array([0, *caps])

    def _solve_compiled(self, part: slice) -> Array:
        """Return a row (log p, relative error, samples) for each box, or NaN if it is unsolved."""
        limits = self._boxes.limits(part)
        if not (self._has_matrices and self._sample_caps.any()):
            return np.full((len(limits), 3), np.nan)
        covs = self._boxes.matrices(part)
        seeds = _box_seeds(self._seed, limits, covs)
        variances = np.diagonal(covs, axis1=1, axis2=2)
        # A constant's limits become NaN, which leaves its box to the engine.
        inverse_std = 1 / np.sqrt(np.where(variances > 0, variances, np.nan))[:, None]
        with np.errstate(over="ignore"):
            correlations = covs * inverse_std * inverse_std.transpose(0, 2, 1)
            limits = limits * inverse_std
        spline = scale_spline(self._df)
        rtol = float(self._rtol)
        return small_boxes(correlations, limits, spline, rtol, self._sample_caps, seeds)

    def _solve_by_engine(self, b: int) -> Probability:
        boxes = self._boxes
        part = slice(b, b + 1)
        matrices = [boxes.matrices(part)] if self._has_matrices else []
        seeds = _box_seeds(self._seed, boxes.limits(part), *matrices)
        return solve_quietly(
            boxes.source(b),
            boxes.lower[b],
            boxes.upper[b],
            boxes.mean[b],
            Auto(),
            df=self._df,
            rtol=self._rtol,
            max_samples=self._max_samples,
            seed=int(seeds[0]),
            n_jobs=1,
        )

    def _as_batch(self, table: Array) -> ProbabilityBatch:
        """Turn rows of (log p, relative error, samples) into a batch with one axis."""
        n_samples = table[:, 2].astype(int)
        return ProbabilityBatch._from_logs(
            table[:, 0],
            rel_error=table[:, 1].copy(),
            # A box that took no samples was solved exactly.
            engine=np.array(["exact", "dense"], dtype=object)[np.sign(n_samples)],
            n_samples=n_samples,
            converged=np.ones(len(table), dtype=bool),
            _index=self._boxes.index,
        )

    def run(self, n_jobs: int | None, progress: Progress) -> ProbabilityBatch:
        """Solve all the boxes. The result has the axes of boxes that the arguments had."""
        table = np.empty((len(self._boxes), 3))
        parts = self._boxes.parts(_TASK_VARIABLES / self._boxes.size)
        progress.expect(len(table))
        for part, rows in zip(parts, thread_map(self._solve_compiled, parts, n_jobs), strict=True):
            table[part] = rows
            progress.advance(int(np.sum(~np.isnan(rows[:, 0]))))

        unsolved = np.flatnonzero(np.isnan(table[:, 0])).tolist()
        table[unsolved] = 0.0
        batch = self._as_batch(table)
        results = thread_map(self._solve_by_engine, unsolved, n_jobs)
        for b, result in zip(unsolved, results, strict=True):
            for name in _FIELDS:
                getattr(batch, name)[b] = getattr(result, name)
            progress.advance()
        if len(self._boxes.shape) < 2:
            return batch
        return ProbabilityBatch(
            *(getattr(batch, name).reshape(self._boxes.shape) for name in _FIELDS)
        )


def batch_probability(
    cov: Any,
    *,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    mean: Any = 0.0,
    df: float | None = None,
    rtol: float | None = 0.005,
    max_samples: int | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> ProbabilityBatch:
    """Compute the probabilities of many boxes, each to its own tolerance.

    Boxes of up to 200 variables run in compiled code, and normal ones of up to three are exact. A
    box that needs more, such as one with a singular matrix, goes to ``engine="auto"``. A box's
    result depends on its own numbers and the seed alone, and different boxes have independent
    errors.

    Parameters
    ----------
    cov : array-like of shape (n, n) or (..., n, n), KernelCovariance or SparsePrecision
        One covariance for all the boxes, or one for each. With `df`, the shape matrix.
    lower, upper : float or array-like that broadcasts to (..., n), default=-inf and inf
        The limits, a row a box. A DataFrame's columns are aligned with the labels of `cov`.
    mean : float or array-like that broadcasts to (..., n), default=0.0
        The mean, or with `df` the location.
    df : float, optional
        The degrees of freedom of a Student-t law.
    rtol, max_samples, random_state
        As in :func:`mvn_probability`, for each box.
    n_jobs : int, optional
        The number of threads.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    ProbabilityBatch
        The estimates, with their errors.

    Warns
    -----
    ConvergenceWarning
        Once, if any box fell short. ``converged`` says which.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import batch_probability
    >>> upper = np.linspace(-1, 1, 3)[:, None]
    >>> batch_probability(0.5 + 0.5 * np.eye(4), upper=upper, random_state=0).value.round(2)
    array([0.02, 0.2 , 0.63])
    """
    degrees = read_df(df)
    seed = draw_seed(random_state)
    budget = read_budget(rtol, max_samples, n_jobs)
    boxes = read_boxes(cov, lower, upper, mean)
    with Progress(verbose, "batch", "boxes") as progress:
        batch = _BatchSolver(boxes, degrees, seed, budget).run(n_jobs, progress)
    if not batch.converged.all():
        warn(
            f"{name_boxes(~batch.converged)} did not converge, with rel_error up to "
            f"{batch.rel_error[~batch.converged].max():.2g}. Raise max_samples, or rtol.",
            ConvergenceWarning,
        )
    return batch
