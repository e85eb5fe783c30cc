"""The effects (b, x) in r = F b + C x + e: a step in the mean's coefficients, and the knots.

The notation is that of `measured`.
"""

from dataclasses import dataclass

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.latent.systems import DenseLaw, LocalLaw


@dataclass(frozen=True)
class ClosedForm:
    """What an evaluation solves for itself, given the other parameters."""

    #: The mean's coefficients.
    coef: bool = False
    #: The mean's constant, which is solved for only together with `coef`.
    location: bool = False
    #: A common factor of the Gaussian part's variance and the nugget.
    variance: bool = False
    #: Whether those are integrated out under flat priors (Harville 1974), or set to their best.
    is_integrated: bool = False


@dataclass(frozen=True)
class Effects:
    """The posterior of the effects. Given the knots x, b is ``root @ (pull - coupling @ x)``.

    ``root @ root.T`` is the inverse of F' K^-1 F. If b `is_integrated`, that is its covariance
    given x; otherwise b has none. `knots` is the posterior of x, once EP has found it.
    """

    root: Array
    pull: Array
    coupling: Array
    is_integrated: bool
    knots: DenseLaw | LocalLaw | None = None

    @classmethod
    def regress(cls, products: Array, is_integrated: bool) -> "Effects":
        """Generalised least squares, from ``products = [r, F]' K^-1 [r, F, C]``.

        A subset of the rows may lack a category, so directions in which F lacks rank are dropped.
        """
        count = len(products)
        eigenvalues, eigenvectors = np.linalg.eigh(products[1:, 1:count])
        is_kept = eigenvalues > 1e-13 * eigenvalues.max(initial=0.0)
        root = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])
        return cls(root, products[1:, 0] @ root, root.T @ products[1:, count:], is_integrated)

    @property
    def log_volume(self) -> float:
        """-log|F' K^-1 F| / 2, over the directions that were kept."""
        return float(np.log(np.linalg.norm(self.root, axis=0)).sum())

    @property
    def knot_means(self) -> Array:
        return self.knots.mean if self.knots else np.empty(0)

    def step(self, x: Array) -> Array:
        """The mean of b for each column of x."""
        return self.root @ (self.pull[:, None] - self.coupling @ x)

    @property
    def mean(self) -> Array:
        """The posterior mean of (b, x)."""
        return np.r_[self.step(self.knot_means[:, None])[:, 0], self.knot_means]

    def split(self, rows: Array) -> tuple[Array, Array]:
        """For rows of [F, C], the A and B in ``rows @ (b, x) = constant + A z + B x``.

        z is standard normal and independent of x. Unless b is integrated, A has no columns.
        """
        on_normals = rows[:, : len(self.root)] @ self.root
        on_knots = rows[:, len(self.root) :]
        if self.coupling.size:
            on_knots = on_knots - on_normals @ self.coupling
        if not self.is_integrated:
            on_normals = on_normals[:, :0]
        return on_normals, on_knots

    def spread(self, rows: Array) -> Array:
        """A matrix whose outer product is the covariance of ``rows @ effects``."""
        on_normals, on_knots = self.split(rows)
        return np.hstack([on_normals, self.knots.spread(on_knots)]) if self.knots else on_normals

    def times_second_moment(self, gain: float, rows: Array) -> Array:
        """``rows @ M`` for rows of [r, F, C], where M = E[(1, -b, -x)(1, -b, -x)'].

        M is the means' outer product, divided by the variances' factor `gain`, plus the covariance.
        """
        signed = np.r_[1.0, -self.mean]
        count = 1 + len(self.root)
        product = np.outer(rows @ signed / gain, signed)
        on_normals, on_knots = self.split(rows[:, 1:])
        if self.knots:
            times_covariance = self.knots.times_covariance(on_knots)
            product[:, count:] += times_covariance
            product[:, 1:count] -= times_covariance @ self.coupling.T @ self.root.T
        if self.is_integrated:
            product[:, 1:count] += on_normals @ self.root.T
        return product
