"""Checks of arguments. Each error names the argument, the value and the remedy."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from skmvn._core.typing import Array

DEFAULT_MAX_MEMORY = 8 * 2**30


class MemoryLimitError(MemoryError, ValueError):
    """Work was refused before allocating, because it needs more than ``max_memory``."""


def check_memory(needed: float, max_memory: float, work: str, remedy: str) -> None:
    """Refuse `work` if it needs more bytes than the limit."""
    if needed > max_memory:
        raise MemoryLimitError(
            f"{work} needs {_format_bytes(needed)}, more than max_memory="
            f"{_format_bytes(max_memory)}. {remedy}, or raise max_memory (in bytes)."
        )


def _format_bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Require one of a few strings, booleans or None."""
    if not (isinstance(value, str | bool | np.bool_ | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_count(name: str, value: Any, minimum: int = 1, *, optional: bool = False) -> None:
    """Require an integer of at least `minimum`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        other = ", or None" if optional else ""
        raise ValueError(f"{name} must be an integer of at least {minimum}{other}; got {value!r}.")


def check_between(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Require a real number strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number in ({low:g}, {high:g}); got {value!r}.")


def check_n_jobs(n_jobs: Any) -> None:
    """Require a worker count as joblib reads it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")


def as_floats(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    """Convert to float64, without a copy where possible, and refuse NaN."""
    if value is None or np.ma.is_masked(value):
        raise ValueError(f"{name} is None or has masked entries; give a number for every entry.")
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values are not supported")
        if hasattr(value, "iloc"):
            value = value.astype(float)
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers only: {error}.") from error
    # The extremes reveal NaN and infinity without a mask as large as the array.
    extremes = np.array([array.min(initial=0.0), array.max(initial=0.0)])
    if np.isnan(extremes).any():
        raise ValueError(f"{name} contains NaN{_locate(np.isnan(array))}; replace or remove it.")
    if not allow_infinite and np.isinf(extremes).any():
        raise ValueError(f"{name} contains infinity{_locate(np.isinf(array))}; it must be finite.")
    return array


def _locate(mask: Array) -> str:
    """Say where the first true entry is, for a message."""
    if mask.ndim == 0:
        return ""
    return " at index " + ", ".join(map(str, np.unravel_index(np.argmax(mask), mask.shape)))


def check_max_memory(max_memory: Any) -> None:
    """Require a positive number of bytes; infinity lifts the limit."""
    if not isinstance(max_memory, Real) or not float(max_memory) > 0:
        raise ValueError(f"max_memory must be a positive number of bytes; got {max_memory!r}.")
