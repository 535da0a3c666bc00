"""Digests of files' contents."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from segscore.formats.text import open_again

Digests = Iterator[tuple[str, str | None]]  # the key of each input, and a digest of its content


def digest_files(paths: Iterable[Path]) -> str:
    """Return the files' SHA-256 digests, one after the other."""
    digests = []
    for path in paths:
        with open_again(path) as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return "".join(digests)
