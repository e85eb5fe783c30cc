"""Everything that a fitted field is, and the plain values in which it is stored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, get_args, get_type_hints

from skmvn._core.storage import State
from skmvn._core.typing import Array
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.likelihood.propagated import likelihood_of
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Values
from skmvn._field.solvers.algebra import Algebra

_TAG = "__type__"
#: The remark on a length that follows from those of the axes.
DERIVED = "their geometric mean"


@dataclass(frozen=True)
class Members:
    """Draws of the parameters from their posterior."""

    draws: tuple[Values, ...]
    #: The distinct ones as a prediction uses them, with their weights; none if the mode serves.
    values: tuple[Values, ...] = ()
    weights: tuple[float, ...] = ()
    #: Of the Student-t distribution that integrating the variance out leaves.
    df: float = math.inf
    effective_size: float = math.nan


@dataclass(frozen=True)
class LocalScale:
    """How the spread follows the roughness. An infinite prior weight makes it not follow."""

    half_life: float
    prior_weight: float
    #: The degrees of freedom of the lower tail and of the upper.
    dfs: tuple[float, float]
    factor: float
    #: For moments, the warp is followed at least so many scales above a prediction.
    reach: float = math.inf


@dataclass(frozen=True)
class Thinned:
    """The fit to a sample of `size` rows. It takes over between the depths `start` and `end`."""

    values: Values
    size: int
    start: float
    end: float
    local: LocalScale | None = None


@dataclass(frozen=True)
class SetAside:
    """What a robust fit left out of its data: wild rows, and copies of other rows."""

    wild: Observations
    #: For each row of X: its position among the fit's rows followed by the wild ones.
    sources: Array
    #: For each row of X, its chance of being wild; and its label, if that is not its number.
    chances: Array
    labels: Array | None
    #: What the wild rows, and the others' not being wild, add to the log likelihood.
    log_likelihood: float


@dataclass(frozen=True)
class Fitted:
    """The names of its fields, and of theirs, and of their classes are the stored format.

    A new field with a default needs no migration. Any other change does.
    """

    model: Model
    data: Observations
    algebra: Algebra
    values: Values
    seed: int
    #: The parameters that count in an information criterion.
    estimated: tuple[str, ...]
    #: What a summary must say beside a value that is no plain estimate, and not fixed.
    remarks: dict[str, str]
    #: What a prediction integrates out.
    form: ClosedForm = ClosedForm()
    members: Members | None = None
    local: LocalScale | None = None
    #: The label in X of each row of `data`, if that is not its number.
    rows: Array | None = None
    thinned: tuple[Thinned, ...] = ()
    set_aside: SetAside | None = None
    #: Whether a search is known to have ended here, so that the curvature gives standard errors.
    is_maximum: bool = False

    def likelihood(self, near: Values, n_jobs: int | None) -> Likelihood:
        return likelihood_of(self.model, self.data, self.algebra, near, n_jobs)


def to_plain(value: Any) -> Any:
    """Dicts in the place of dataclasses, so that a pickle names no private class.

    Each has a tag for its type: the name of one of the package's classes, or else the class itself.
    """
    if isinstance(value, tuple):
        return tuple(map(to_plain, value))
    if not is_dataclass(value):
        return value
    kind: Any = type(value)
    tag = kind.__name__ if _is_ours(kind) else kind
    return {_TAG: tag} | {
        field.name: to_plain(getattr(value, field.name)) for field in fields(value)
    }


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("skmvn.")


def _family(base: Any) -> Iterator[type]:
    yield base
    for child in base.__subclasses__():
        yield from _family(child)


def from_plain(plain: Any, hint: Any = Fitted) -> Any:
    """The reverse of `to_plain`. What has no tag, as before format 3, is of the `hint`'s type."""
    base: Any = next(filter(is_dataclass, (hint, *get_args(hint))), None)
    if base is None or plain is None:
        return plain
    if isinstance(plain, tuple):
        return tuple(from_plain(item, base) for item in plain)
    kind = plain.get(_TAG, base)
    if isinstance(kind, str):
        kind = {each.__name__: each for each in _family(base) if _is_ours(each)}[kind]
    hints = get_type_hints(kind)
    return kind(**{k: from_plain(value, hints[k]) for k, value in plain.items() if k != _TAG})


def from_format_2(state: State) -> State:
    """Format 2 had one kind of kernel, and kept its anisotropy beside it."""
    if "_model" not in state:
        return state
    model = dict(state["_model"]["model"])
    model["kernel"] = {_TAG: "MaternFunction", "anisotropy": model.pop("anisotropy", None)}
    return state | {"_model": state["_model"] | {"model": model}}


def from_format_1(state: State) -> State:
    """Format 1 had fewer arguments, and kept y in working units, mirrored by a negative unit."""
    absent: State = dict.fromkeys(["covariates", "anisotropy", "warp", "floor", "ceiling"])
    state = {**absent, "drift": "constant", "n_members": 1, "local_scale": False, **state}
    if "_model" not in state:
        return state
    old: Any = state.pop("_model")
    frame, data, params = (old[key] for key in ("frame", "data", "params"))
    level = frame["level"]
    unit = frame["unit"]
    mirrored = {name: math.copysign(1, unit) * params[name] for name in ("location", "skew")}
    knots = {"sites": data["knots"], "kind": old["knot_kind"], "centered": data["centered"]}
    model = {
        "geometry": {key: frame[key] for key in ("metric", "latitude_first", "origin", "extent")},
        "warp": {"level": level, "unit": abs(unit)},
        "mean": {},
        "kernel": {},
        "knots": knots if len(data["knots"]) else None,
        "noise": {},
    }
    y = level + unit * data["y"]
    noise = unit**2 * data["noise"]
    fitted: State = {
        "model": model,
        "data": {"sites": data["sites"], "y": y, "noise": noise},
        "algebra": old["algebra"],
        "values": {**params, **mirrored, "nu": old["nu"]},
        "seed": old["seed"],
        "estimated": state.pop("_estimated"),
        "remarks": {},
    }
    return state | {"_model": fitted}
