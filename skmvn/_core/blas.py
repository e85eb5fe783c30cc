"""Hold BLAS to one thread, so that the bits of an answer do not depend on n_jobs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from skmvn._core.interrupts import interruptible

#: The seconds between tries to restore a count: short at first, and then cheap.
_FIRST_WAIT, _LONGEST_WAIT = 0.001, 0.05


def _is_per_thread(library: Any) -> bool:
    """threadpoolctl limits MKL, and OpenBLAS on OpenMP, for the calling thread alone."""
    is_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or is_openmp


class _BlasHold:
    """Holds each library to one thread for the length of a call.

    A count that belongs to a thread is lowered and restored in that thread. One that belongs to the
    whole process is restored when the last call ends: if each call restored the count that it
    found, overlapping calls would leave it at one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._controller: Any = None
        #: For each library that was lowered, the count to which it must return.
        self._owed: dict[Any, int] = {}
        self._waiter = threading.Thread()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                self._holders.add(token)
                self._lower()
            # Every long computation runs under this hold.
            with self.in_worker(), interruptible():
                yield
        finally:
            with self._lock:
                self._holders.discard(token)
                if not self._restore() and not self._waiter.is_alive():
                    self._waiter = threading.Thread(target=self._restore_later, daemon=True)
                    self._waiter.start()

    @contextmanager
    def in_worker(self) -> Iterator[None]:
        """Hold the counts that belong to this thread, for a worker whose caller holds the rest."""
        counts = {library: library.num_threads for library in self._libraries(per_thread=True)}
        try:
            for library in counts:
                library.set_num_threads(1)
            yield
        finally:
            for library, count in counts.items():
                library.set_num_threads(count)

    def _libraries(self, per_thread: bool) -> list[Any]:
        self._controller = self._controller or ThreadpoolController().select(user_api="blas")
        libraries = self._controller.lib_controllers
        return [library for library in libraries if _is_per_thread(library) == per_thread]

    def _set(self, library: Any, count: int) -> bool:
        """Whether the change took. While a thread holds a limit, threadpoolctl heeds no other."""
        library.set_num_threads(count)
        took = library.num_threads == count
        # Leaving a block is what gives other threads their turn again.
        with self._controller.limit():
            return bool(took)

    def _lower(self) -> None:
        for library in self._libraries(per_thread=False):
            count = library.num_threads
            if count != 1 and self._set(library, 1):
                self._owed.setdefault(library, count)

    def _restore(self) -> bool:
        """Restore the counts unless a call is under way; False if another thread prevents it."""
        if not self._holders:
            # Another thread's limit may equal the count owed, so a step by way of 1 is the proof.
            self._owed = {
                library: count
                for library, count in self._owed.items()
                if not (self._set(library, 1) and self._set(library, count))
            }
        return bool(self._holders or not self._owed)

    def _restore_later(self) -> None:
        """A ``threadpool_limits`` block that began during a call ends by going back to 1."""
        wait = _FIRST_WAIT
        while True:
            time.sleep(wait)
            wait = min(1.01 * wait, _LONGEST_WAIT)
            with self._lock:
                if self._restore():
                    self._waiter = threading.Thread()
                    return


single_threaded_blas = _BlasHold()
