"""Run tasks that share one large object, through joblib."""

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


def _call(caller: int, function: Callable[[Any, Any], Any], shared: Any, task: Any) -> Any:
    """A worker in another process holds its own BLAS to one thread, as the caller does here."""
    if type(shared).__module__.startswith("distributed"):
        # joblib runs tasks in the caller when a cluster is down to one worker.
        shared = shared.result()
    with single_threaded_blas.in_worker() if os.getpid() == caller else single_threaded_blas():
        return function(shared, task)


def streaming() -> str:
    """joblib's ``return_as``: results one by one, where the active backend can."""
    return "generator" if get_active_backend()[0].supports_return_generator else "list"


def _in_waves(parallel: Parallel, calls: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Results in order. Only a few are ever under way, so that an interrupt leaves little to do."""
    with parallel:
        for wave in chunks(len(calls), 8 * effective_n_jobs(n_jobs)):
            yield from parallel(calls[wave])


class Workers:
    """Maps ``function(shared, task)`` over tasks, in order, on threads or the active backend."""

    def __init__(self, shared: Any, n_jobs: int | None) -> None:
        self._shared = shared
        # Told to prefer threads, joblib would ignore an n_jobs configured without a backend.
        self._n_jobs = get_active_backend()[1] if n_jobs is None else n_jobs
        self._sent: Any = None

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> Iterable[Any]:
        """Yield the results in the order of `tasks`."""
        if len(tasks) < 2 or effective_n_jobs(self._n_jobs) == 1:
            return (function(self._shared, task) for task in tasks)
        client = getattr(get_active_backend()[0], "client", None)
        if self._sent is None:
            # A submitted value reaches each Dask worker once and, unlike a scattered one,
            # can be rebuilt when the worker that holds it dies.
            self._sent = (
                self._shared
                if client is None
                else client.submit(_identity, self._shared, pure=False)
            )
        calls = [delayed(_call)(os.getpid(), function, self._sent, task) for task in tasks]
        return _in_waves(Parallel(self._n_jobs, prefer="threads"), calls, self._n_jobs)


def thread_count(n_jobs: int | None) -> int:
    """The threads that `n_jobs` asks for. None follows ``joblib.parallel_config``."""
    count = get_active_backend()[1] if n_jobs is None else n_jobs
    return max(cpu_count() + 1 + count, 1) if count is not None and count < 0 else count or 1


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
