"""A page is made to be passed on, so it must not tell where anyone keeps their files."""

import os
import re

_ROOT = r"""(?<![^\s"'`=(\[,:])(?:/+|[A-Za-z]:[\\/]+|\\{2,})"""
# A name may hold spaces, but ": " ends a path in a message, and ", " one in a list.
_FOLDER = r"""(?:(?!: )[^/\\\n"])*[^/\\\s"'`=(\[,:][\\/]+"""
_FOLDERS = re.compile(rf"{_ROOT}(?!\s)(?:{_FOLDER})*(?=[^\s/\\])")
_LONGEST = 4000  # characters of a text that are looked at; the page shows fewer


def hide_folders(text: object) -> str:
    """Cut each absolute path in `text` down to its last name, as in `…/a.wav`."""
    return _FOLDERS.sub("…/", str(text)[:_LONGEST])


def shorten_paths(cells: list[str]) -> list[str]:
    """Cut the absolute paths among `cells` down to the part in which they differ."""
    paths = {cell for cell in cells if os.path.isabs(cell)}
    if len({os.path.basename(path) for path in paths}) == len(paths):
        return list(map(hide_folders, cells))
    try:
        common = os.path.commonpath(paths).rstrip(os.sep)
    except ValueError:  # they are on two of Windows' drives
        common = ""
    return ["…" + cell.removeprefix(common) if cell in paths else cell for cell in cells]
