"""Run tasks in parallel, in order: on the active joblib backend, or on this process's threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from skmvn._core.blas import single_threaded_blas


def _identity(value: Any) -> Any:
    return value


def _run_task(caller_pid: int, function: Callable[[Any, Any], Any], shared: Any, task: Any) -> Any:
    """Run one task in a worker, with BLAS on one thread."""
    if type(shared).__module__.startswith("distributed"):
        # joblib runs tasks in the caller when a cluster is down to one worker, and Dask's future
        # then arrives unresolved.
        shared = shared.result()
    # In the caller's process, the process-wide thread counts are already limited.
    is_same_process = os.getpid() == caller_pid
    with single_threaded_blas.in_worker() if is_same_process else single_threaded_blas():
        return function(shared, task)


def joblib_return_as() -> str:
    """Return joblib's ``return_as`` for results one by one, if the active backend supports that."""
    return "generator" if get_active_backend()[0].supports_return_generator else "list"


def _in_waves(parallel: Parallel, calls: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield results in order, submitting a few at a time so that an interrupt ends them soon."""
    with parallel:
        for wave in chunks(len(calls), 8 * effective_n_jobs(n_jobs)):
            yield from parallel(calls[wave])


class Workers:
    """Maps ``function(shared, task)`` over tasks, in order, on threads or the active backend."""

    def __init__(self, shared: Any, n_jobs: int | None) -> None:
        self._shared = shared
        # Told to prefer threads, joblib would ignore an n_jobs configured without a backend.
        self._n_jobs = get_active_backend()[1] if n_jobs is None else n_jobs
        #: What each task is given: the shared object itself, or Dask's future of it.
        self._handle: Any = None

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> Iterable[Any]:
        """Yield the results in the order of `tasks`."""
        if len(tasks) < 2 or effective_n_jobs(self._n_jobs) == 1:
            return (function(self._shared, task) for task in tasks)
        client = getattr(get_active_backend()[0], "client", None)
        if self._handle is None:
            if client is None:
                self._handle = self._shared
            else:
                # A submitted value reaches each Dask worker once and, unlike a scattered one,
                # can be rebuilt when the worker that holds it dies.
                self._handle = client.submit(_identity, self._shared, pure=False)
        calls = [delayed(_run_task)(os.getpid(), function, self._handle, task) for task in tasks]
        return _in_waves(Parallel(self._n_jobs, prefer="threads"), calls, self._n_jobs)


def thread_count(n_jobs: int | None) -> int:
    """The threads that `n_jobs` asks for. None follows ``joblib.parallel_config``."""
    count = get_active_backend()[1] if n_jobs is None else n_jobs
    if not count:
        return 1
    if count < 0:
        # As in joblib, -1 is every core, -2 is all but one, and so on.
        return max(cpu_count() + 1 + count, 1)
    return count


def thread_map(
    function: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    """Map over threads of this process, in order, whatever backend is active."""
    count = thread_count(n_jobs)
    if count <= 1 or len(tasks) < 2:
        yield from map(function, tasks)
        return
    # joblib polls every 10 ms, which is as long as one of these tasks may take.
    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Any]] = deque()
        for task in tasks:
            pending.append(pool.submit(single_threaded_blas.in_worker()(function), task))
            if len(pending) > count:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def chunks(size: int, length: int) -> list[slice]:
    """Cut ``range(size)`` into slices of at most `length`."""
    length = max(int(length), 1)
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
