"""Files that appear whole or not at all, even after a power cut."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path

PARTIAL = ".*.partial"  # matches what a killed writer leaves behind


def sync(path: Path) -> None:
    """Wait until a file's bytes are on the disk. A folder is left alone."""
    if path.is_file():
        with open(path, "r+b") as file:
            os.fsync(file.fileno())


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write `content` to `path`, so that a reader sees either the old file or the new one."""
    write_together({path: content})


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Write each file atomically, in order. A full disk leaves all of them as they were."""
    partials = {path: path.with_name(PARTIAL.replace("*", uuid.uuid4().hex)) for path in contents}
    try:
        for path, content in contents.items():
            if isinstance(content, str):
                content = content.encode(errors="backslashreplace")
            partials[path].write_bytes(content)
            sync(partials[path])
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)
