"""The Numba settings of every compiled function."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# The remaining fastmath flags assume that no value is infinite.
_SAFE_FLAGS = frozenset({"contract", "arcp", "nsz"})
_IMPORT = re.compile(r"^from skmvn\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def _compiled_sources(package: Path) -> dict[str, str]:
    """Return the text of each module that compiles code, and of all that those import, by name."""
    texts = {
        ".".join(path.relative_to(package).with_suffix("").parts): path.read_text("utf-8")
        for path in package.rglob("*.py")
    }
    pending = [name for name, text in texts.items() if "from skmvn._core.jit import" in text]
    sources = {}
    while pending:
        name = pending.pop()
        if name in texts and name not in sources:
            sources[name] = texts[name]
            for module, members in _IMPORT.findall(texts[name]):
                pending.append(module)
                # An imported name may itself be a module.
                pending.extend(f"{module}.{member}" for member in re.findall(r"\w+", members))
    return sources


def _digest(sources: dict[str, str]) -> str:
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:10]


_SOURCES_DIGEST = _digest(_compiled_sources(Path(__file__).parents[1]))


def _compile(function: Callable[..., Any], flags: frozenset[str], **options: Any) -> Any:
    # Numba's cache notices a change to the function's own file only, though the helpers and
    # constants of other files are compiled in. It names its files after the function, so a
    # digest in that name keys them on all the sources.
    function.__qualname__ += f"_{_SOURCES_DIGEST}"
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
