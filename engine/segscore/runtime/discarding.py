"""Taking a job out of its run folder, with the jobs that it ran there."""

import contextlib
from pathlib import Path

from segscore.runtime import claims, ownership
from segscore.runtime.claims import Claim
from segscore.runtime.locks import lock_folder


def discard(path: Path) -> None:
    """Delete the job in `path`, if there is one, and then the folder if nothing else is in it."""
    if not claims.is_claimed(path):
        return
    with lock_folder(path, patient=False):
        ownership.clear_scratch(path)
        give_up(path, claims.read_claim(path))
    with contextlib.suppress(OSError):
        path.rmdir()


def remove_results(path: Path, claim: Claim) -> None:
    """Remove the files of `claim` and its nested runs, but not the claim itself."""
    ownership.remove_files(path, claim)
    for name, _ in ownership.find_nested(path, claim):
        discard(path / name)


def give_up(path: Path, claim: Claim) -> None:
    """Remove a job. If the user has files in its subfolders, a later job may still share those."""
    remove_results(path, claim)
    if shared := [name for name in claim.outputs if (path / name).is_dir()]:
        claims.write_claim(path, Claim(outputs=shared))
    else:
        claims.delete_claim(path)
