"""Seeds, progress bars and warnings."""

import contextlib
import os
import warnings
from inspect import currentframe
from numbers import Integral
from typing import Any

import numpy as np

from skmvn._core.typing import RandomState


def draw_seed(random_state: RandomState) -> int:
    """Turn any accepted ``random_state`` into one integer. A generator is advanced."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**62, dtype=np.int64))
    is_seed = isinstance(random_state, Integral) and random_state >= 0
    if not (is_seed or random_state is None or isinstance(random_state, np.random.Generator)):
        raise ValueError(
            "random_state must be None, a non-negative integer, a Generator or a RandomState; "
            f"got {random_state!r}."
        )
    return int(np.random.default_rng(random_state).integers(2**62))


def child_seed(seed: int, *key: int) -> int:
    """Derive an independent seed that depends on `seed` and `key` alone."""
    return int(np.random.SeedSequence([seed, len(key), *key]).generate_state(1, np.uint64)[0] >> 2)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory, so that a loop that allocates matrices reuses its pages.

    Fresh pages can take up to a third of such a loop's time. glibc keeps twice the largest block,
    up to 32 MiB, that has yet been freed (mallopt(3)), so this allocates and frees one of nearly
    that size. The block is never touched, so it costs no memory.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)


class Progress:
    """A progress bar that prints nothing unless `verbose`."""

    def __init__(self, verbose: bool, description: str, unit: str) -> None:
        self._bar: Any = None
        if verbose:
            from tqdm import tqdm

            self._bar = tqdm(desc=description, unit=f" {unit}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def expect(self, count: int) -> None:
        """Announce `count` more steps."""
        if self._bar is not None:
            self._bar.total = self._bar.n + count

    def advance(self, count: int = 1, status: str | None = None) -> None:
        """Record finished steps and, optionally, the current estimate."""
        if self._bar is not None:
            if status is not None:
                self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(count)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    # The package's decorators put frames of contextlib between its own.
    internal_paths = (package, contextlib.__file__)
    frame = currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(internal_paths):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
