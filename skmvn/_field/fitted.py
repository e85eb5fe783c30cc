"""Everything that a fitted field is, as plain values from which the rest can be rebuilt."""

from dataclasses import dataclass, fields
from typing import Any

from skmvn._core.checks import check_memory
from skmvn._field.dense_likelihood import DenseLikelihood, dense_bytes
from skmvn._field.frame import Frame
from skmvn._field.kriging import DenseKriging, LocalKriging
from skmvn._field.likelihood import Likelihood
from skmvn._field.model import Data, Parameters
from skmvn._field.posterior import Posterior
from skmvn._field.vecchia_likelihood import VecchiaLikelihood, vecchia_bytes

APPROXIMATIONS = ("auto", "dense", "vecchia")
#: Up to this many sites, ``approximation="auto"`` uses dense algebra.
LARGEST_DENSE = 1200


@dataclass(frozen=True)
class Algebra:
    """How the Gaussian part is handled."""

    approximation: str
    n_neighbors: int
    max_memory: float

    def check(self, n_sites: int, n_knots: int) -> None:
        """Refuse work that cannot fit."""
        work = f"A {self.approximation} fit of {n_sites:,} sites and {n_knots:,} knots"
        if self.approximation == "dense":
            check_memory(
                dense_bytes(n_sites, n_knots), self.max_memory, work, "Use approximation='vecchia'"
            )
        else:
            needed = vecchia_bytes(n_sites, n_knots, self.n_neighbors)
            check_memory(needed, self.max_memory, work, "Use fewer knots")

    def likelihood(self, data: Data, nu: float, n_jobs: int | None) -> Likelihood:
        """The likelihood of a data set."""
        if self.approximation == "dense":
            return DenseLikelihood(data, nu)
        return VecchiaLikelihood(data, nu, self.n_neighbors, n_jobs)

    def kriging(self, data: Data, nu: float, params: Parameters) -> DenseKriging | LocalKriging:
        """The predictor. Prediction is cheap enough for twice the neighbours."""
        if self.approximation == "dense":
            return DenseKriging(data, nu, params)
        return LocalKriging(data, nu, params, 2 * self.n_neighbors)


@dataclass(frozen=True)
class Fitted:
    """A model with its data."""

    frame: Frame
    data: Data
    algebra: Algebra
    nu: float
    params: Parameters
    knot_kind: str
    seed: int

    def posterior(self, n_jobs: int | None) -> Posterior:
        """Condition on the data."""
        return Posterior(
            self.algebra.likelihood(self.data, self.nu, n_jobs),
            self.params,
            lambda: self.algebra.kriging(self.data, self.nu, self.params),
            self.knot_kind == "lattice",
            self.seed,
            self.algebra.max_memory,
        )

    def to_plain(self) -> dict[str, Any]:
        """Dicts, numbers and arrays. The keys are the stored format: changes need a migration."""
        parts = {name: dict(vars(getattr(self, name))) for name in ("frame", "data", "algebra")}
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**plain, **parts, "params": self.params._asdict()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Fitted":
        """The reverse of `to_plain`."""
        kinds = {"frame": Frame, "data": Data, "algebra": Algebra, "params": Parameters}
        return cls(**{**plain, **{name: kind(**plain[name]) for name, kind in kinds.items()}})
