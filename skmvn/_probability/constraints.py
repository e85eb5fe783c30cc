"""Limits on linear combinations, and variables that are held at a value."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skmvn._core.checks import check_memory
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import RANK_TOLERANCE
from skmvn._linalg.sources import Covariance, MatrixCovariance
from skmvn._normal.box import Box
from skmvn._probability.inputs import Question

#: A deviation this far below those of a combination's terms is their rounding.
_VANISHED = RANK_TOLERANCE**0.5
#: For each entry of the covariance.
BYTES_WITH_CONSTRAINTS = 64


def _on_limits(question: Question, rows: Array, mean: Array, slack: Array | float = 0.0) -> Array:
    """The combinations' means, each put on a limit from which only rounding keeps it."""
    centre = rows @ mean
    nearest = np.clip(centre, question.lower, question.upper)
    is_rounding = np.abs(nearest - centre) <= slack + 1e-15 * len(mean) * (abs(rows) @ np.abs(mean))
    return np.where(is_rounding, nearest, centre)


def combined(question: Question) -> tuple[Covariance, Array]:
    """The covariance and the mean of whatever has the limits."""
    cov, rows = question.cov, question.constraints
    if rows is None:
        return cov, question.mean
    used, matrix = np.flatnonzero(rows.any(axis=0)), np.zeros((len(rows), len(rows)))
    for part in chunks(len(used), 256):
        matrix += rows[:, used[part]] @ (cov.block(used[part], used) @ rows[:, used].T)
    varies = matrix.diagonal() > (0.1 * _VANISHED * np.abs(rows) @ np.sqrt(cov.diagonal())) ** 2
    mean = np.where(varies, rows @ question.mean, _on_limits(question, rows, question.mean))
    return MatrixCovariance(0.5 * (matrix + matrix.T) * np.outer(varies, varies)), mean


@dataclass(frozen=True)
class CutLaw:
    """x = centre + gain @ y + residual @ e, where y has unit variances and is cut to the box.

    Given y, e is standard normal. With `df` it is Student's: that over the root of
    chi^2(df + rank) / (df + |whitener @ y|^2), where the rank is the whitener's length.
    """

    cov: Covariance
    box: Box
    df: float | None
    centre: Array
    gain: Array
    residual: Array
    whitener: Array

    def lift(self, y: Array, rng: np.random.Generator) -> Array:
        """Draws of x for draws of y, each a column."""
        e = rng.standard_normal((self.residual.shape[1], y.shape[1]))
        if self.df is not None and len(e):
            squares = self.df + np.sum((self.whitener @ y) ** 2, axis=0)
            e *= np.sqrt(squares / rng.chisquare(self.df + len(self.whitener), len(squares)))
        return self.centre[:, None] + self.gain @ y + self.residual @ e

    def lift_moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """Those of x from those of y."""
        spread = self.residual @ self.residual.T
        if self.df is not None and self.residual.size:
            squares = np.vdot(self.whitener @ (cov + np.outer(mean, mean)), self.whitener)
            spread *= (self.df + squares) / (self.df + len(self.whitener) - 2)
        total = self.gain @ (self.gain @ cov).T + spread
        return self.centre + self.gain @ mean, 0.5 * (total + total.T)


def _check_room(question: Question, centre: Array, varies: Array) -> None:
    lower, upper = question.lower, question.upper
    is_empty = np.where(varies, lower == upper, (centre < lower) | (centre > upper))
    if is_empty.any():
        i = int(np.argmax(is_empty))
        kind = "variable" if question.constraints is None else "constraint"
        raise ValueError(
            f"lower={lower[i]:g} and upper={upper[i]:g} leave the {kind} at index {i} no "
            "probability; widen them."
        )


def _standard_box(question: Question, centre: Array, index: Array, deviation: Array) -> Box:
    box = Box.between(question.lower[index], question.upper[index])
    return box.shifted(centre[index]).scaled(1 / deviation[index])


def _plain(question: Question, df: float | None) -> CutLaw:
    """y is every variable that varies."""
    deviation, size = np.sqrt(question.cov.diagonal()), question.cov.size
    _check_room(question, question.mean, deviation > 0)
    free = np.flatnonzero(deviation > 0)
    return CutLaw(
        question.cov.take(free).rescaled(1 / deviation[free]),
        _standard_box(question, question.mean, free, deviation),
        df,
        question.mean,
        sparse.diags_array(deviation, format="csc")[:, free],
        np.empty((size, 0)),
        np.empty((0, len(free))),
    )


def _split(rows: Array) -> tuple[Array, Array, Array]:
    """For y = rows @ z: the directions of z that y sees, the map from y to those, and the rest."""
    u, values, vt = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = int(np.sum(values > _VANISHED))
    return vt[:rank].T, (u[:, :rank] / values[:rank]).T, vt[rank:].T


def _root(matrix: Array) -> Array:
    deviation = np.sqrt(matrix.diagonal())
    inverse = 1 / np.where(deviation > 0, deviation, 1.0)
    values, vectors = np.linalg.eigh(matrix * np.outer(inverse, inverse))
    is_real = values > max(RANK_TOLERANCE, 1e-15 * values[-1] * len(values) ** 0.5)
    return deviation[:, None] * vectors[:, is_real] * np.sqrt(values[is_real])


def cut_law(question: Question, df: float | None, max_memory: float) -> CutLaw:
    """Condition on the limits that are equal, and express x by the other combinations."""
    is_held = (question.lower == question.upper) & np.isfinite(question.lower)
    if question.constraints is None and not is_held.any():
        return _plain(question, df)
    size, rows = question.cov.size, question.constraints
    work = f"Constraints on {size:,} variables"
    check_memory(BYTES_WITH_CONSTRAINTS * size**2, max_memory, work, "Use fewer")
    rows, mean = np.eye(size) if rows is None else rows, question.mean
    root = _root(question.cov.toarray())
    least = _VANISHED * np.abs(rows) @ np.sqrt(question.cov.diagonal())
    deviation = np.linalg.norm(rows @ root, axis=1)
    if len(held := np.flatnonzero(is_held & (deviation > least))):
        seen, whitener, unseen = _split(rows[held] @ root / deviation[held, None])
        z = whitener @ _standard_box(question, rows @ mean, held, deviation).lower
        mean, root = mean + root @ (seen @ z), root @ unseen
        if df is not None:
            root, df = root * np.sqrt((df + z @ z) / (df + len(z))), df + len(z)
    deviation = np.linalg.norm(rows @ root, axis=1)
    varies = (deviation > least) & ~is_held
    _check_room(question, _on_limits(question, rows, mean, least), varies)
    limited = np.flatnonzero(varies & (np.isfinite(question.lower) | np.isfinite(question.upper)))
    units = rows[limited] @ root / deviation[limited, None]
    seen, whitener, unseen = _split(units)
    box = _standard_box(question, rows @ mean, limited, deviation)
    cov, gain = MatrixCovariance(units @ units.T), root @ seen @ whitener
    return CutLaw(cov, box, df, mean, gain, root @ unseen, whitener)
