"""The state of a fitted estimator: rollback of a failed fit, versioned pickles and migrations."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

FORMAT_VERSION = 3
_VERSION_KEY = "_skmvn_format"

State = dict[str, Any]


@contextmanager
def all_or_nothing(estimator: Any) -> Iterator[None]:
    """Leave the estimator as it was if its ``fit`` raises."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


class VersionedPickle:
    """Pickles parameters and plain arrays with a format version.

    An attribute named ``_cache`` holds whatever can be rebuilt from those, and is left out.
    """

    #: For each format that this class stored differently, the step from it to the next.
    _migrations: ClassVar[Mapping[int, Callable[[State], State]]] = {}

    def __getstate__(self) -> State:
        emptied: State = {"_cache": {}} if hasattr(self, "_cache") else {}
        return {**vars(self), **emptied, _VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY, None)
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this release of "
                f"skmvn reads formats up to {FORMAT_VERSION}. Upgrade skmvn, or fit it again."
            )
        for step in range(version, FORMAT_VERSION):
            if step in self._migrations:
                state = self._migrations[step](state)
        vars(self).update(state)
