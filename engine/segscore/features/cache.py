"""Features kept between runs, by the content of the audio and by what made them."""

from contextlib import AbstractContextManager
from pathlib import Path

from segscore.formats.store import Arrays, Store, make_key


class FeatureCache:
    """The entries of one front end. `made_by` is all that decides them, besides the audio."""

    def __init__(self, cache: Path, made_by: object) -> None:
        self._store = Store(cache / "features")
        self._made_by = repr(made_by)

    def get(self, content: str) -> Arrays | None:
        return self._store.read(make_key(self._made_by, content))

    def put(self, content: str, arrays: Arrays) -> None:
        self._store.offer(make_key(self._made_by, content), arrays)

    def reserve(self, content: str) -> AbstractContextManager[None]:
        """Make jobs that meet at one recording wait for the first of them."""
        return self._store.reserve(make_key(self._made_by, content))
