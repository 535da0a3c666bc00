"""Finished pieces of a job, in append-only files that survive being cut off anywhere.

Each writer has a file of its own, so shards need no lock, even across machines. An entry is a
header (piece number, length, CRC-32 of the number and the bytes) and then the bytes. A reader
stops at the first entry that is short or wrong, so nothing has to be flushed to the disk first.
"""

import struct
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

_HEADER = struct.Struct("<QQI")


def _compute_checksum(piece: int, payload: bytes) -> int:
    return zlib.crc32(payload, piece + 1)  # never 0 for a header of zeros


def append_pieces(folder: Path, entries: Iterable[tuple[int, bytes]]) -> Iterator[int]:
    """Write each (piece number, bytes) to a new journal, and yield the number."""
    with open(folder / f"{uuid.uuid4().hex}.journal", "xb") as file:
        for piece, payload in entries:
            file.write(_HEADER.pack(piece, len(payload), _compute_checksum(piece, payload)))
            file.write(payload)
            file.flush()
            yield piece


class Journal:
    """The pieces that all writers in a folder have finished. Iterating gives them in order."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._scanned: dict[Path, int] = {}
        self._places: dict[int, tuple[Path, int, int]] = {}

    def __contains__(self, piece: int) -> bool:
        return piece in self._places

    def __iter__(self) -> Iterator[bytes]:
        return map(self.read, sorted(self._places))

    def scan(self) -> list[int]:
        """List the pieces that were finished since the last call."""
        found = []
        for path in sorted(self._folder.glob("*.journal")):
            with open(path, "rb") as file:
                size = file.seek(0, 2)
                file.seek(self._scanned.get(path, 0))
                while len(header := file.read(_HEADER.size)) == _HEADER.size:
                    piece, length, checksum = _HEADER.unpack(header)
                    start = file.tell()
                    if (
                        start + length > size
                        or _compute_checksum(piece, file.read(length)) != checksum
                    ):
                        break
                    self._scanned[path] = start + length
                    if piece not in self._places:
                        self._places[piece] = (path, start, length)
                        found.append(piece)
        return found

    def read(self, piece: int) -> bytes:
        path, start, length = self._places[piece]
        with open(path, "rb") as file:
            file.seek(start)
            return file.read(length)
