"""The lock that lets one process at a time write a run folder."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from segscore.errors import InputError
from segscore.runtime import claims
from segscore.runtime.claims import STATE
from segscore.runtime.ownership import EDITED


@contextlib.contextmanager
def lock_folder(path: Path, patient: bool) -> Iterator[None]:
    """Hold the folder, making it if need be. One that no job has claimed is removed again.

    If another process holds it, a `patient` caller waits, and any other is refused.
    """
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    lock = FileLock(path / STATE / "lock", timeout=-1 if patient else 0)
    try:
        (path / STATE).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError("another process is writing this folder", path) from None
    except (FileExistsError, NotADirectoryError):
        raise InputError("out must be a folder, but this is a file", path) from None
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}", path) from None
    try:
        yield
    finally:
        unclaimed = not claims.is_claimed(path) and not patient
        if unclaimed and not (path / STATE / EDITED).exists():
            shutil.rmtree(path / STATE, ignore_errors=True)
        lock.release()
        with contextlib.suppress(OSError):
            for folder in created if unclaimed else ():
                folder.rmdir()
