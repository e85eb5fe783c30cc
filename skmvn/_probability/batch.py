"""The probabilities of many boxes."""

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
from skmvn._sampling.small.box import most_samples
from skmvn._sampling.small.student import scale_spline
from skmvn.engines._auto import Auto

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = [each.name for each in fields(Probability)]
#: The boxes of a task, times their variables: some tens of milliseconds.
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
        failed = f", {np.sum(~self.converged)} not converged" * (not self.converged.all())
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


def _seeds(seed: int, *stacks: Array) -> Array:
    """A hash of each box's own numbers: errors are independent, and the company does not matter."""
    total = np.full(1, seed, dtype=np.uint64)
    for stack in stacks:
        words = stack.reshape(len(stack), -1).view(np.uint64)
        words = words + np.arange(words.shape[1], dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            words = (words ^ (words >> np.uint64(31))) * np.uint64(multiplier)
        total = total + words.sum(axis=1)
    return (total >> np.uint64(2)).astype(np.int64)


class _Batch:
    """First every box by the compiled path, and then those that it left by the engine."""

    def __init__(self, boxes: Boxes, df: float | None, seed: int, budget: dict[str, Any]) -> None:
        self._boxes, self._df, self._seed = boxes, df, seed
        self._rtol, self._max_samples = budget["rtol"], budget["max_samples"]
        most = [most_samples(k + 1, df, self._rtol, self._max_samples) for k in range(boxes.size)]
        self._most = np.array([0, *most])

    def _own_seeds(self, part: slice) -> Array:
        return _seeds(self._seed, self._boxes.limits(part), self._boxes.matrices(part))

    def small(self, part: slice) -> Array:
        covs, limits = self._boxes.matrices(part), self._boxes.limits(part)
        seeds = _seeds(self._seed, limits, covs)
        if not self._most.any():
            return np.full((len(limits), 3), np.nan)
        variances = np.diagonal(covs, axis1=1, axis2=2)
        # A constant's limits become NaN, which leaves its box to the engine.
        inverse = 1 / np.sqrt(np.where(variances > 0, variances, np.nan))[:, None]
        with np.errstate(over="ignore"):
            covs, limits = covs * inverse * inverse.transpose(0, 2, 1), limits * inverse
        spline = scale_spline(self._df)
        return small_boxes(covs, limits, spline, float(self._rtol), self._most, seeds)

    def hard(self, b: int) -> Probability:
        boxes, part = self._boxes, slice(b, b + 1)
        settings = {"df": self._df, "rtol": self._rtol, "max_samples": self._max_samples}
        limits = boxes.lower[b], boxes.upper[b], boxes.mean[b]
        cov, seed = MatrixCovariance(boxes.matrices(part)[0]), int(self._own_seeds(part)[0])
        return solve_quietly(cov, *limits, Auto(), seed=seed, n_jobs=1, **settings)

    def run(self, n_jobs: int | None, progress: Progress) -> ProbabilityBatch:
        table = np.empty((len(self._boxes), 3))
        parts = self._boxes.parts(_TASK_VARIABLES / self._boxes.size)
        progress.expect(len(table))
        for part, found in zip(parts, thread_map(self.small, parts, n_jobs), strict=True):
            table[part] = found
            progress.advance(int(np.sum(~np.isnan(found[:, 0]))))
        hard = np.flatnonzero(np.isnan(table[:, 0])).tolist()
        table[hard] = 0.0
        log_value, counts = np.minimum(table[:, 0], 0.0) + 0.0, table[:, 2].astype(int)
        engines = np.array(["exact", "dense"], dtype=object)[np.sign(counts)]
        values = np.exp(log_value), log_value, np.abs(np.expm1(log_value)), table[:, 1].copy()
        batch = ProbabilityBatch(*values, engines, counts, counts >= 0, self._boxes.index)
        for b, result in zip(hard, thread_map(self.hard, hard, n_jobs), strict=True):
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

    Boxes of up to 40 variables run in compiled code, and normal ones of up to three are exact. A
    box that needs more, such as one with a singular matrix, goes to ``engine="auto"``. A box's
    result depends on its own numbers and the seed alone, and different boxes have independent
    errors.

    Parameters
    ----------
    cov : array-like of shape (n, n) or (..., n, n)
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
        batch = _Batch(boxes, degrees, seed, budget).run(n_jobs, progress)
    if not batch.converged.all():
        warn(
            f"{name_boxes(~batch.converged)} did not converge, with rel_error up to "
            f"{batch.rel_error[~batch.converged].max():.2g}. Raise max_samples, or rtol.",
            ConvergenceWarning,
        )
    return batch
