"""An estimator's arguments, validated."""

import math
from dataclasses import dataclass, fields, replace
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

#: The arguments that may be "auto", and their values when they are off.
_WHEN_OFF: dict[str, Any] = {"smooth_covariates": False, "n_scales": 1, "robust": False}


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
    time: Any = None
    random_effects: Any = None
    replicates: Any = None
    smooth_covariates: bool | str = False
    n_scales: int | str = 1
    robust: bool | str = False
    mean_estimator: Any = None
    #: Whether each place has an offset of its own. Only ``n_scales="auto"`` sets it.
    station_offsets: bool = False
    #: Whether a Box-Cox power is held at 1. Only the choice of terms sets it.
    holds_power: bool = False
    #: Whether a lone column of dates is the time. It is where any term is "auto".
    finds_time: bool = False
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
        settings = cls(**{n: getattr(estimator, n) for n in names}, is_skewed="knots" in names)
        settings = replace(settings, finds_time=settings.chooses_terms)
        if not (settings.kernel or settings.params or settings.bounds) and settings.optimizer:
            return settings
        # The user has a model in mind, so nothing is chosen for them.
        chosen = {n: off for n, off in _WHEN_OFF.items() if getattr(settings, n) == "auto"}
        return replace(settings, **chosen)

    @property
    def chooses_terms(self) -> bool:
        return "auto" in (self.smooth_covariates, self.n_scales)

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
        check_choice("smooth_covariates", self.smooth_covariates, ("auto", True, False))
        if isinstance(self.n_scales, bool) or self.n_scales not in ("auto", 1, 2):
            raise ValueError(f"n_scales must be 1, 2 or 'auto'; got {self.n_scales!r}.")
        check_choice("robust", self.robust, ("auto", True, False))
        self._check_kernel()
        self._check_pairs()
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

    def _check_pairs(self) -> None:
        """Refuse the options that cannot go together."""
        terms = {name: getattr(self, name) for name in ("time", "random_effects", "replicates")}
        terms = {name: value for name, value in terms.items() if value is not None}
        for name in ("smooth_covariates", "n_scales"):
            if getattr(self, name) not in ("auto", _WHEN_OFF[name]):
                terms[name] = getattr(self, name)
        if self.kernel is not None and terms:
            name, value = terms.popitem()
            raise ValueError(
                f"{name}={value!r} adds to the default kernel, but kernel is given. Write that "
                "term into kernel, or drop one of them."
            )
        if self.fill_gaps is True and (self.kernel is not None or terms or not self.optimizer):
            raise ValueError(
                "fill_gaps=True refits one Matern term to thinned samples, so it cannot go with "
                "optimizer=None, or with kernel or a keyword that adds terms. Leave it as 'auto'."
            )
        if self.robust not in ("auto", False) and self.optimizer is None:
            raise ValueError(
                "robust=True fits the field again without its wild rows, which optimizer=None "
                "rules out. Set optimizer='local', and fix parameters with bounds."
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
