"""Files that appear whole or not at all, even after a power cut."""

import os
from pathlib import Path


def sync(path: Path) -> None:
    """Wait until a file's bytes are on the disk. A folder is left alone."""
    if path.is_file():
        with open(path, "r+b") as file:
            os.fsync(file.fileno())


def write_atomically(path: Path, content: str | bytes, scratch: Path | None = None) -> None:
    """A reader sees the old file or the new one. `scratch` is a folder on the same disk."""
    partial = (scratch or path.parent) / f".{path.name}.partial"
    if isinstance(content, str):
        content = content.encode(errors="backslashreplace")
    partial.write_bytes(content)
    sync(partial)
    partial.replace(path)
