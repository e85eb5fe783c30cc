"""How fitted estimators are pickled."""

from typing import Any

FORMAT_VERSION = 1
_KEY = "_skmvn_format"


class VersionedPickle:
    """Pickles parameters and plain arrays with a format version.

    An attribute named ``_cache`` holds whatever can be rebuilt from those, and is left out.
    """

    def __getstate__(self) -> dict[str, Any]:
        emptied: dict[str, Any] = {"_cache": {}} if hasattr(self, "_cache") else {}
        return {**vars(self), **emptied, _KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_KEY, None)
        if version != FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this release of "
                f"skmvn reads format {FORMAT_VERSION}. Upgrade skmvn, or fit the model again."
            )
        vars(self).update(state)
