"""An HTML page that ends with its own digest, and so shows whether anyone has edited it."""

import hashlib
import os
from pathlib import Path

_OPENING = b"\n<!-- segscore sha256 "


def seal_page(page: bytes) -> bytes:
    """Add the digest to the bytes of a page, as a comment."""
    return page + _OPENING + hashlib.sha256(page).hexdigest().encode() + b" -->\n"


def is_sealed(path: Path) -> bool:
    """Tell whether `path` is a plain file that `seal_page` made, with no change since."""
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    content = path.read_bytes()
    return content == seal_page(content.rpartition(_OPENING)[0])
