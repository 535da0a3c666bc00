"""Which segscore this is: its release, and a digest of the code that computes its results."""

import functools
import hashlib
import os

VERSION = "0.3.0"


@functools.cache
def digest_code() -> str:
    """Return a digest of the package's source files.

    Stored results are reused only by the code that made them. A number that someone must remember
    to raise would be forgotten, and two installs from Git can share one release number.
    """
    digest = hashlib.sha256()
    for folder, inner, names in os.walk(os.path.dirname(__file__)):  # quicker than `rglob`
        inner[:] = sorted(set(inner) - {"__pycache__", "bundled"})
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(file.read())
    return digest.hexdigest()[:16]
