"""Public import paths."""

from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """Give a package's exported classes its name, so that pickles never name a private module."""
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            namespace[name].__module__ = namespace["__name__"]
