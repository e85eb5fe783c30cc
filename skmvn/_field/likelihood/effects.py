"""What multiplies the columns [F, C]: a step in the mean's coefficients, and the knots."""

from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.latent.systems import DenseLaw, LocalLaw


@dataclass(frozen=True)
class ClosedForm:
    """What an evaluation solves for itself, given the other parameters."""

    #: The mean's coefficients; and with them, its constant.
    coef: bool = False
    location: bool = False
    #: A common factor of the Gaussian part's variance and the nugget.
    variance: bool = False
    #: Whether those are integrated out under flat priors (Harville 1974), or set to their best.
    is_integrated: bool = False


@dataclass(frozen=True)
class Effects:
    """Given the knots x, the step is ``root @ (pull - coupling @ x)``.

    If it is integrated, it varies about that with the covariance ``root @ root.T``.
    """

    root: Array
    pull: Array
    coupling: Array
    is_integrated: bool
    knots: DenseLaw | LocalLaw | None = None

    @classmethod
    def regress(cls, products: Array, is_integrated: bool) -> "Effects":
        """From [r, F]' K^-1 [r, F, C]. A stand-in may lack a category, and then F lacks rank."""
        count = len(products)
        sizes, directions = np.linalg.eigh(products[1:, 1:count])
        is_kept = sizes > 1e-13 * sizes.max(initial=0.0)
        root = directions[:, is_kept] / np.sqrt(sizes[is_kept])
        return cls(root, products[1:, 0] @ root, root.T @ products[1:, count:], is_integrated)

    @property
    def log_volume(self) -> float:
        """log|root|."""
        return float(np.log(np.linalg.norm(self.root, axis=0)).sum())

    @property
    def knot_means(self) -> Array:
        return self.knots.mean if self.knots else np.empty(0)

    def step(self, x: Array) -> Array:
        """For each column of x."""
        return self.root @ (self.pull[:, None] - self.coupling @ x)

    @property
    def mean(self) -> Array:
        return np.r_[self.step(self.knot_means[:, None])[:, 0], self.knot_means]

    def split(self, rows: Array) -> tuple[Array, Array]:
        """For rows of [F, C]: what multiplies independent standard normals, and what the knots."""
        own = rows[:, : len(self.root)] @ self.root
        on_knots = rows[:, len(self.root) :]
        on_knots = on_knots - own @ self.coupling if self.coupling.size else on_knots
        return own if self.is_integrated else own[:, :0], on_knots

    def spread(self, rows: Array) -> Array:
        """A matrix whose outer product is the covariance of ``rows @ effects``."""
        own, on_knots = self.split(rows)
        return np.hstack([own, self.knots.spread(on_knots)]) if self.knots else own

    def times_second_moment(self, gain: float, rows: Array) -> Array:
        """rows @ E[(1, -effects)(1, -effects)'], with the means' part over a variance's `gain`."""
        signed, count = np.r_[1.0, -self.mean], 1 + len(self.root)
        out = np.outer(rows @ signed / gain, signed)
        own, on_knots = self.split(rows[:, 1:])
        if self.knots:
            moved = self.knots.times_covariance(on_knots)
            out[:, count:] += moved
            out[:, 1:count] -= moved @ self.coupling.T @ self.root.T
        if self.is_integrated:
            out[:, 1:count] += own @ self.root.T
        return out
