"""Hold BLAS to one thread, so that the bits of an answer do not depend on n_jobs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from skmvn._core.interrupts import interruptible

#: The seconds before the first retry to restore a thread count, short so that it returns promptly.
_FIRST_WAIT = 0.001
#: The wait grows up to this, so that long polling stays cheap.
_LONGEST_WAIT = 0.05


def _is_per_thread(library: Any) -> bool:
    """threadpoolctl limits MKL, and OpenBLAS on OpenMP, for the calling thread alone."""
    is_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or is_openmp


class _BlasThreadLimiter:
    """Call it for a context in which every BLAS library uses one thread.

    A thread count that is per thread is lowered and restored in that thread. One that is shared by
    the whole process is restored only when the last call ends: if each call restored the count that
    it found, overlapping calls would leave it at one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._active_calls: set[object] = set()
        self._controller: Any = None
        #: For each library that was lowered, the count to which it must return.
        self._saved_counts: dict[Any, int] = {}
        self._retry_thread = threading.Thread()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                self._active_calls.add(token)
                self._lower()
            # Every long computation runs in this context, so Ctrl-C is handled here too.
            with self.in_worker(), interruptible():
                yield
        finally:
            with self._lock:
                self._active_calls.discard(token)
                if not self._restore() and not self._retry_thread.is_alive():
                    self._retry_thread = threading.Thread(target=self._restore_later, daemon=True)
                    self._retry_thread.start()

    @contextmanager
    def in_worker(self) -> Iterator[None]:
        """Limit only the per-thread counts, in a worker whose caller has limited the others."""
        counts = {library: library.num_threads for library in self._libraries(per_thread=True)}
        try:
            for library in counts:
                library.set_num_threads(1)
            yield
        finally:
            for library, count in counts.items():
                library.set_num_threads(count)

    def _libraries(self, per_thread: bool) -> list[Any]:
        if self._controller is None:
            self._controller = ThreadpoolController().select(user_api="blas")
        libraries = self._controller.lib_controllers
        return [library for library in libraries if _is_per_thread(library) == per_thread]

    def _try_set(self, library: Any, count: int) -> bool:
        """Set a library's thread count, and return whether that took effect.

        While one thread holds a limit, threadpoolctl ignores the changes of the others.
        """
        library.set_num_threads(count)
        is_set = library.num_threads == count
        # Leaving a block, even an empty one, lets other threads change the count again.
        with self._controller.limit():
            return bool(is_set)

    def _lower(self) -> None:
        """Set the process-wide counts to 1, and save what they were."""
        for library in self._libraries(per_thread=False):
            count = library.num_threads
            if count != 1 and self._try_set(library, 1):
                self._saved_counts.setdefault(library, count)

    def _restore(self) -> bool:
        """Restore the counts unless a call is under way. Return False if that must be retried."""
        if not self._active_calls:
            # Another thread's limit may equal the saved count, which would look like success.
            # Setting 1 first proves that changes take effect.
            self._saved_counts = {
                library: count
                for library, count in self._saved_counts.items()
                if not (self._try_set(library, 1) and self._try_set(library, count))
            }
        return bool(self._active_calls or not self._saved_counts)

    def _restore_later(self) -> None:
        """Retry in the background until the counts are restored.

        This is for a ``threadpool_limits`` block that another thread entered during a call. That
        block found a count of 1, and goes back to 1 when it ends.
        """
        wait = _FIRST_WAIT
        while True:
            time.sleep(wait)
            wait = min(1.01 * wait, _LONGEST_WAIT)
            with self._lock:
                if self._restore():
                    self._retry_thread = threading.Thread()
                    return


single_threaded_blas = _BlasThreadLimiter()
