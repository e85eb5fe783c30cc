"""The names under which public objects are pickled, and passages that docstrings share."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def publish(namespace: dict[str, Any]) -> None:
    """Make a package's exports pickle under its name, so that private modules may move.

    A class keeps its true ``__module__``, by which ``inspect`` finds its source. Its instances are
    stored as a call of the package's ``_new``, which is therefore part of the stored format.
    """

    def _new(name: str) -> Any:
        return object.__new__(namespace[name])

    def reduce(self: Any, protocol: int) -> Any:
        default = object.__reduce_ex__(self, 2)
        name = type(self).__name__
        if namespace.get(name) is not type(self):
            # A subclass that the package does not export is pickled as usual.
            return default
        return (_new, (name,), *default[2:])

    namespace["_new"] = _new
    _new.__module__ = namespace["__name__"]
    _new.__qualname__ = "_new"
    for export in (namespace[name] for name in namespace["__all__"]):
        if isinstance(export, type) and not issubclass(export, Exception):
            export.__reduce_ex__ = reduce  # type: ignore[method-assign, assignment]
        elif callable(export) and not isinstance(export, type):
            export.__module__ = namespace["__name__"]


def fill_docstring(passages: dict[str, str]) -> Callable[[T], T]:
    """Replace each ``<key>`` in a docstring with its passage."""

    def fill(documented: T) -> T:
        text = documented.__doc__ or ""
        for key, passage in passages.items():
            # From Python 3.13 on, the compiler strips a docstring's indentation.
            is_indented = f"\n    <{key}>" in text
            text = text.replace(
                f"<{key}>", passage if is_indented else passage.replace("\n    ", "\n")
            )
        documented.__doc__ = text
        return documented

    return fill
