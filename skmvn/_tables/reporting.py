"""The warning for input that is accepted, but looks like a mistake."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from skmvn._core.runtime import warn

#: The topics already warned of within `one_warning_a_topic`. Outside it, None.
_topics: ContextVar[set[str] | None] = ContextVar("topics", default=None)


class InputWarning(UserWarning):
    """A table or a raster was accepted, but something in it looks like a mistake.

    The message names the column, a row and the remedy. The result is that of the input as given.

    Examples
    --------
    >>> import warnings
    >>> from skmvn import GaussianField, InputWarning
    >>> X, y = [[0.1], [0.4], [-9999], [0.9]], [1.0, 2.0, 3.0, 2.5]
    >>> with warnings.catch_warnings(action="error", category=InputWarning):
    ...     try:
    ...         GaussianField().fit(X, y)
    ...     except InputWarning as warning:
    ...         print(warning)
    In column 0 of X, row 2 is -9999. That is a usual code for a missing value, ...
    """


@contextmanager
def one_warning_a_topic() -> Iterator[None]:
    """Give each topic's InputWarning at most once within this context. Nested ones share a record.

    It is for a call that reads the same rows repeatedly: in chunks, folds or inner estimators.
    """
    outer = _topics.get()
    token = _topics.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _topics.reset(token)


def warn_of_input(topic: str, message: str) -> None:
    """Give an InputWarning, unless this call has given one on the same `topic`."""
    warned = _topics.get()
    if warned is not None:
        if topic in warned:
            return
        warned.add(topic)
    warn(message, InputWarning)
