"""How public names present themselves: import paths and shared docstring passages."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def publish(namespace: dict[str, Any]) -> None:
    """Give a package's exports its name, so that pickles never name a private module."""
    for name in namespace["__all__"]:
        if callable(namespace[name]):
            namespace[name].__module__ = namespace["__name__"]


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
