"""Run tasks that share one large object, through joblib."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from skmvn._core.runtime import single_threaded_blas


def _identity(value: Any) -> Any:
    return value


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)


def streaming() -> str:
    """joblib's ``return_as``: results one by one, where the active backend can."""
    return "generator" if get_active_backend()[0].supports_return_generator else "list"


class Workers:
    """Maps ``function(shared, task)`` over tasks, in order, on threads or the active backend."""

    def __init__(self, shared: Any, n_jobs: int | None) -> None:
        self._shared = shared
        self._n_jobs = n_jobs
        self._serial = effective_n_jobs(n_jobs) == 1
        client = getattr(get_active_backend()[0], "client", None)
        if client is not None and not self._serial:
            # A submitted value reaches each Dask worker once and, unlike a scattered one,
            # can be rebuilt when the worker that holds it dies.
            self._shared = client.submit(_identity, shared, pure=False)

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> Iterable[Any]:
        """Yield the results in the order of `tasks`."""
        if self._serial:
            return (function(self._shared, task) for task in tasks)
        parallel = Parallel(self._n_jobs, prefer="threads", return_as=streaming())
        return parallel(delayed(_call)(function, self._shared, task) for task in tasks)


def thread_map(
    function: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    """Map over threads of this process, in order, whatever backend is active."""
    if n_jobs in (None, 1) or len(tasks) < 2:
        return map(function, tasks)
    parallel = Parallel(n_jobs, backend="threading", return_as="generator")
    return parallel(delayed(function)(task) for task in tasks)


def chunks(size: int, length: int) -> list[slice]:
    """Cut ``range(size)`` into slices of at most `length`."""
    length = max(int(length), 1)
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
