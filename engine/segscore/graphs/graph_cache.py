"""Built graphs and models of spelling, kept on disk by a digest of what went into them.

Without a folder of the job's own they go to the user's cache, which keeps the latest 2 GB. A cache
that cannot be read or written costs only time.
"""

import contextlib
import hashlib
import json
import logging
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import safetensors.numpy
from filelock import FileLock

from segscore.graphs.lm_graph import LmGraph

_VERSION = 1  # raise it when the same inputs come to give another graph
_MOST_BYTES = 2**31
_log = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]


def cached_graph(
    build: Callable[[], LmGraph], inputs: object, name: str, cache: Path | None
) -> LmGraph:
    return LmGraph(cached_arrays(lambda: build().arrays, inputs, name, cache))


def cached_arrays(
    build: Callable[[], Arrays], inputs: object, name: str, cache: Path | None
) -> Arrays:
    """`inputs` is anything that JSON can hold. A hit repeats `build`'s warnings, about `name`."""
    key = hashlib.sha256(json.dumps([_VERSION, inputs], default=sorted).encode()).hexdigest()
    with contextlib.ExitStack() as held:
        try:
            path = (cache or user_cache()) / "graphs" / f"{key[:32]}.safetensors"
            path.parent.mkdir(parents=True, exist_ok=True)
            # Points of a sweep that start together wait for the first of them.
            held.enter_context(FileLock(path.with_suffix(".lock")))
        except (OSError, RuntimeError, NotImplementedError):  # no home, or no locks
            return build()
        if (arrays := _load(path, name)) is not None:
            return arrays
        with _warnings() as warnings:
            arrays = build()
        with contextlib.suppress(OSError, safetensors.SafetensorError):
            _save(path, arrays, [message.split(name) for message in warnings])
            if not cache:
                _evict(path.parent)
        return arrays


def user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "segscore")


def _checksum(arrays: Arrays) -> int:
    """The search checks no bounds, so a damaged graph must never reach it."""
    total = 0
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(
            array.data, zlib.crc32(f"{name}{array.dtype}{array.shape}".encode(), total)
        )
    return total


def _load(path: Path, name: str) -> Arrays | None:
    try:
        arrays = safetensors.numpy.load_file(path)
        if arrays.pop("checksum").tolist() != [_checksum(arrays)]:
            return None
        os.utime(path)
    except (OSError, KeyError, safetensors.SafetensorError):
        return None
    for parts in json.loads(arrays.pop("warnings").tobytes()):
        _log.warning("%s", name.join(parts))
    return arrays


def _save(path: Path, arrays: Arrays, warnings: list[list[str]]) -> None:
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    arrays["warnings"] = np.frombuffer(json.dumps(warnings).encode(), np.uint8)
    partial = path.with_suffix(".partial")
    try:
        safetensors.numpy.save_file(arrays | {"checksum": np.array([_checksum(arrays)])}, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    files = sorted(folder.glob("*.safetensors"), key=lambda file: -file.stat().st_mtime)
    totals = np.cumsum([file.stat().st_size for file in files])
    for file in files[max(int(np.searchsorted(totals, _MOST_BYTES)), 1) :]:
        file.unlink()
        file.with_suffix(".lock").unlink(missing_ok=True)


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())
        if logging.getLogger("segscore").handlers == [self] and not logging.root.handlers:
            assert logging.lastResort  # which this handler's presence has turned off
            logging.lastResort.handle(record)


@contextlib.contextmanager
def _warnings() -> Iterator[list[str]]:
    logger, recorder = logging.getLogger("segscore"), _Recorder()
    logger.addHandler(recorder)
    try:
        yield recorder.messages
    finally:
        logger.removeHandler(recorder)
