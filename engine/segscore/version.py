"""Which segscore this is: its release, and a digest of the code that computes its results."""

import functools
import hashlib
from pathlib import Path

VERSION = "0.3.0"


@functools.cache
def digest_code() -> str:
    """Return a digest of the package's source files.

    Stored results are reused only by the code that made them. A number that someone must remember
    to raise would be forgotten, and two installs from Git can share one release number.
    """
    package = Path(__file__).parent
    digest = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
