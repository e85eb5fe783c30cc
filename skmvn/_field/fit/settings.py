"""An estimator's arguments, validated."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

from skmvn._core.checks import (
    check_between,
    check_choice,
    check_count,
    check_max_memory,
    check_n_jobs,
)
from skmvn._core.geography import METRICS
from skmvn._core.typing import RandomState
from skmvn._field.kernels.base import Kernel, terms_of
from skmvn._field.kernels.foreign import adapted, without_white_noise
from skmvn._field.kernels.matern import check_nu
from skmvn._field.model.anisotropy import KINDS
from skmvn._field.model.box_cox import POWERS
from skmvn._field.model.covariates import HANDLE_UNKNOWN
from skmvn._field.model.mean import DRIFTS
from skmvn._field.solvers.algebra import APPROXIMATIONS, Algebra
from skmvn.engines._base import Engine, resolve_engine


def sampling_engine(engine: str | Engine) -> Engine | None:
    """None stands for the field's own expectation propagation, which has gradients."""
    return None if isinstance(engine, str) and engine in ("auto", "ep") else resolve_engine(engine)


@dataclass(frozen=True)
class Settings:
    """`knots`, `centered` and `engine` belong to the skewed field alone."""

    nu: float | str
    metric: str
    params: Any
    bounds: Any
    optimizer: str | None
    max_evals: int | None
    approximation: str
    n_neighbors: int
    max_memory: float
    random_state: RandomState
    n_jobs: int | None
    verbose: bool
    kernel: Any = None
    covariates: Any = None
    drift: str = "constant"
    anisotropy: str | None = None
    warp: str | None = None
    floor: float | None = None
    ceiling: float | None = None
    n_members: int = 1
    handle_unknown: str = "error"
    local_scale: bool = False
    fill_gaps: bool | str = "auto"
    is_skewed: bool = False
    knots: Any = None
    centered: bool = True
    engine: str | Engine = "auto"

    @classmethod
    def of(cls, estimator: object) -> "Settings":
        names = [field.name for field in fields(cls) if hasattr(estimator, field.name)]
        return cls(**{name: getattr(estimator, name) for name in names}, is_skewed="knots" in names)

    def __post_init__(self) -> None:
        check_nu(self.nu)
        check_choice("metric", self.metric, METRICS)
        check_choice("optimizer", self.optimizer, ("crs", "local", None))
        check_choice("approximation", self.approximation, APPROXIMATIONS)
        check_choice("centered", self.centered, (True, False))
        check_count("max_evals", self.max_evals, optional=True)
        check_count("n_neighbors", self.n_neighbors)
        check_max_memory(self.max_memory)
        check_n_jobs(self.n_jobs)
        sampling_engine(self.engine)
        check_choice("drift", self.drift, DRIFTS)
        check_choice("anisotropy", self.anisotropy, KINDS)
        check_choice("warp", self.warp, (None, *POWERS))
        check_choice("local_scale", self.local_scale, (True, False))
        check_choice("fill_gaps", self.fill_gaps, ("auto", True, False))
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        check_count("n_members", self.n_members)
        self._check_kernel()
        for name, limit, absent in (
            ("floor", self.floor, -math.inf),
            ("ceiling", self.ceiling, math.inf),
        ):
            if limit is not None and not (isinstance(limit, Real) and limit == absent):
                check_between(name, limit)
        if self.limits[0] >= self.limits[1]:
            raise ValueError(
                f"floor={self.floor} must lie below ceiling={self.ceiling}; swap or correct them."
            )

    def _check_kernel(self) -> None:
        if self.kernel is None:
            return
        if self.own_kernel is None:
            raise ValueError(f"kernel={self.kernel!r} is only noise; add a term, such as Matern().")
        # "auto" is AutoField's default anisotropy.
        for name, value in (("nu", self.nu), ("anisotropy", self.anisotropy)):
            if value not in ("auto", None):
                raise ValueError(
                    f"{name}={value!r} belongs to the default kernel, but kernel is given. Move it "
                    f"there, as in Matern({name}={value!r})."
                )

    @cached_property
    def _kernel_and_noise(self) -> tuple[Kernel | None, list[Any]]:
        return (None, []) if self.kernel is None else without_white_noise(adapted(self.kernel))

    @property
    def own_kernel(self) -> Kernel | None:
        """The user's kernel, without any white noise; None for the default one."""
        return self._kernel_and_noise[0]

    @property
    def white_noise(self) -> list[Any]:
        """The terms of the user's kernel that are a ``WhiteKernel``."""
        return self._kernel_and_noise[1]

    @property
    def is_bayesian(self) -> bool:
        """Whether the parameters are averaged over their posterior, or set to their best."""
        return self.n_members > 1

    @property
    def fills_gaps(self) -> bool:
        return self.is_bayesian if self.fill_gaps == "auto" else bool(self.fill_gaps)

    @property
    def limits(self) -> tuple[float, float]:
        floor = -math.inf if self.floor is None else float(self.floor)
        ceiling = math.inf if self.ceiling is None else float(self.ceiling)
        return floor, ceiling

    @property
    def smoothnesses(self) -> tuple[float, ...]:
        """Those to choose among. The knots have the field's, and so does a term with "auto"."""
        wanted = [self.nu]
        if (kernel := self.own_kernel) is not None:
            wanted = [term.nu for term in terms_of(kernel) if hasattr(term, "nu")] or [1.5]
        return (0.5, 1.5, 2.5) if "auto" in wanted else (float(wanted[0]),)

    @property
    def algebra(self) -> Algebra:
        return Algebra(self.approximation, int(self.n_neighbors), float(self.max_memory))
