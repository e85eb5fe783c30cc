"""The Numba settings of every compiled function."""

from collections.abc import Callable
from typing import Any

import numba

# The remaining fastmath flags assume that no value is infinite.
_SAFE_FLAGS = frozenset({"contract", "arcp", "nsz"})


def _compile(function: Callable[..., Any], flags: frozenset[str], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy", fastmath=set(flags), no_cfunc_wrapper=True)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No directory is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, cached on disk and without the GIL."""
    return _compile(function, _SAFE_FLAGS)


def reducing(function: Callable[..., Any]) -> Any:
    """Compile with reassociation allowed, so that sums vectorise."""
    return _compile(function, _SAFE_FLAGS | {"reassoc"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each caller, so that the caller's loop vectorises."""
    return _compile(function, _SAFE_FLAGS, forceinline=True)
