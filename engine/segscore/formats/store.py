"""The one store behind every cache: named arrays on disk, found by a key and checked on reading.

An entry that is missing, cut short or changed reads as absent, so it is computed again. A store
that cannot be written costs only time.
"""

import contextlib
import hashlib
import json
import logging
import os
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from filelock import FileLock

from segscore.version import digest_code

Arrays = dict[str, np.ndarray]

_USER_CACHE_BYTES = 2**31  # for each kind of entry

logger = logging.getLogger(__name__)


def make_key(*inputs: Any) -> str:
    """Return the key for what this code makes of `inputs`, which JSON must be able to hold."""
    described = json.dumps([digest_code(), inputs], default=sorted)
    return hashlib.sha256(described.encode()).hexdigest()[:32]


def pack_json(value: Any) -> np.ndarray:
    """Return `value` as an array of bytes, so that an entry can hold it."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def unpack_json(array: np.ndarray) -> Any:
    """Undo `pack_json`."""
    return json.loads(array.tobytes())


@dataclass(frozen=True)
class Store:
    """A folder of entries, which threads and processes may share.

    Attributes:
        folder: It is made when the first entry is written.
        most_bytes: Beyond this size, the entries that were used longest ago are deleted.
    """

    folder: Path
    most_bytes: int | None = None

    def read(self, key: str) -> Arrays | None:
        """Return the entry, or None if there is no whole one."""
        path = self._locate(key)
        try:
            arrays = safetensors.numpy.load_file(path)
        except (OSError, ValueError, TypeError, safetensors.SafetensorError):
            return None
        stated = arrays.pop("checksum", np.zeros(0))
        if stated.tolist() != [_compute_checksum(key, arrays)]:
            return None
        if self.most_bytes:
            with contextlib.suppress(OSError):
                os.utime(path)
        return arrays

    def write(self, key: str, arrays: Arrays) -> None:
        """Write an entry, so that readers see all of it or none. Raises `OSError` if that fails."""
        path = self._locate(key)
        arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        arrays["checksum"] = np.array([_compute_checksum(key, arrays)])
        partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            safetensors.numpy.save_file(arrays, partial)
            partial.replace(path)
        except safetensors.SafetensorError as error:  # such as a full disk
            raise OSError(f"{path}: {error}") from None
        finally:
            partial.unlink(missing_ok=True)
        if self.most_bytes:
            self._evict(self.most_bytes)

    def offer(self, key: str, arrays: Arrays) -> None:
        """Write an entry if the folder can take it."""
        with contextlib.suppress(OSError):
            self.write(key, arrays)

    @contextlib.contextmanager
    def reserve(self, key: str) -> Iterator[None]:
        """Make others who want this entry wait, so that only one of them computes it."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, NotImplementedError):  # read-only, or without locks
                self.folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self._locate(key).with_suffix(".lock")))
            yield

    def fetch(self, key: str, compute: Callable[[], Arrays], source: str = "\0") -> Arrays:
        """Return the entry, after computing and keeping it if it is absent.

        A stored entry repeats the warnings that `compute` gave. `source` is the file that they
        name, which may have been moved since.
        """
        with self.reserve(key):
            if (arrays := self.read(key)) is not None:
                for parts in unpack_json(arrays.pop("warnings")):
                    logger.warning("%s", source.join(parts))
                return arrays
            with _record_warnings() as warnings:
                arrays = compute()
            divided = [message.split(source) for message in warnings]
            self.offer(key, arrays | {"warnings": pack_json(divided)})
            return arrays

    def _locate(self, key: str) -> Path:
        return self.folder / f"{key}.safetensors"

    def _evict(self, most_bytes: int) -> None:
        files = sorted(self.folder.glob("*.safetensors"), key=lambda file: -file.stat().st_mtime)
        totals = np.cumsum([file.stat().st_size for file in files])
        kept = max(int(np.searchsorted(totals, most_bytes)), 1)
        for file in files[kept:]:
            file.unlink()
            file.with_suffix(".lock").unlink(missing_ok=True)


def open_cache(cache: Path | None, kind: str) -> Store:
    """Return the store for one kind of entry in a job's `cache`, or else in the user's own."""
    if cache:
        return Store(cache / kind)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not os.path.isabs(home):  # the user has no home, so nothing can be kept
        home = os.devnull
    return Store(Path(home, "segscore", kind), _USER_CACHE_BYTES)


def _compute_checksum(key: str, arrays: Arrays) -> int:
    """It covers the key too, so a file that was copied over another is not taken for it."""
    total = zlib.crc32(key.encode())
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name}{array.dtype}{array.shape}".encode(), total)
        total = zlib.crc32(array.data, total)
    return total


class _Recorder(logging.Handler):
    """Keeps the warnings of the thread that made it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())
        if logging.getLogger("segscore").handlers == [self] and not logging.root.handlers:
            assert logging.lastResort  # which this handler's presence has turned off
            logging.lastResort.handle(record)


@contextlib.contextmanager
def _record_warnings() -> Iterator[list[str]]:
    package = logging.getLogger("segscore")
    recorder = _Recorder()
    package.addHandler(recorder)
    try:
        yield recorder.messages
    finally:
        package.removeHandler(recorder)
