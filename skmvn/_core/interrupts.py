"""Let Ctrl-C through compiled code, promptly and as a KeyboardInterrupt."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


@contextmanager
def interruptible() -> Iterator[None]:
    """Unwrap an interrupt that Python reports as the cause of a SystemError.

    That happens when it arrives while Numba hands back a tuple of arrays.
    """
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def run_in_background(work: Callable[[], T], stop: NDArray[np.bool_]) -> T:
    """Run `work` on another thread and wait, since Python handles no signal in a compiled call.

    An interrupt is raised at once. It sets ``stop[0]``, which `work` should check to end early.
    """
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, daemon=True).start()
        # On Windows a wait without a timeout cannot be interrupted.
        while not future.done():
            wait([future], timeout=0.2)
        return future.result()
    finally:
        stop[0] = True
