"""Which files in a run folder a job may delete.

A job owns the files that its claim lists, while they are as it wrote them. A listed file that has
changed is edited: it may be moved to `.segscore/edited`, and is never deleted. Anything else is the
user's, and is not touched. No symbolic link is followed.
"""

import contextlib
import itertools
import logging
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from segscore.errors import InputError, examples
from segscore.formats.seals import is_sealed
from segscore.runtime import claims
from segscore.runtime.claims import CONFIG, METRICS, PAGE, STATE, Claim

logger = logging.getLogger(__name__)

EDITED = "edited"
_FORMAT_1_ASIDE = "replaced"  # what an interrupted job had taken out of its way, users' files too


@dataclass
class Survey:
    """The state of a claim's files, by their paths in the run folder."""

    intact: list[str] = field(default_factory=list)
    edited: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


def checksum_file(path: Path) -> str | None:
    """Give a file's size and CRC-32, or None for a link or anything else that is no plain file.

    It guards against accidents, not forgery. SHA-256 would take twice as long or more, and a
    matrix of distances has many gigabytes.
    """
    if path.is_symlink() or not path.is_file():
        return None
    checksum = 0
    with open(path, "rb") as file:
        while chunk := file.read(1 << 20):
            checksum = zlib.crc32(chunk, checksum)
        return f"{file.tell()}:{checksum:08x}"


def survey_files(path: Path, claim: Claim) -> Survey:
    """Compare the files in the folder `path` with `claim`, leaving out its nested runs."""
    survey = Survey()
    for name, checksum in claim.files.items():
        file = path / name
        if _find_blocked_parent(path, name) or not os.path.lexists(file) or _is_folder(file):
            survey.missing.append(name)
        elif _is_own_page(path, name) or (checksum and checksum == checksum_file(file)):
            survey.intact.append(name)
        else:
            survey.edited.append(name)
    return survey


def survey_run(path: Path, claim: Claim) -> Survey:
    """Compare the files in the folder `path` with `claim`, and with those of its nested runs."""
    survey = survey_files(path, claim)
    # These are no results: Slurm may add to its logs, and format 1 cannot vouch for its config.
    survey.edited = [
        name
        for name in survey.edited
        if not name.startswith(".") and (name != CONFIG or claim.code)
    ]
    for name, nested in find_nested(path, claim):
        inner = survey_run(path / name, nested)
        survey.intact += [f"{name}/{file}" for file in inner.intact]
        survey.edited += [f"{name}/{file}" for file in inner.edited]
        survey.missing += [f"{name}/{file}" for file in inner.missing]
    survey.missing += [name for name in claim.runs if not (path / name / METRICS).exists()]
    return survey


def find_nested(path: Path, claim: Claim) -> Iterator[tuple[str, Claim]]:
    """Give the name and claim of each nested run, unless the user has since put another there."""
    for name, fingerprint in claim.runs.items():
        if _is_folder(path / name):
            nested = claims.read_claim(path / name)
            if claims.fingerprint(nested.job) == fingerprint:
                yield name, nested


def refuse_edited(path: Path, edited: list[str], claim: Claim) -> None:
    """Refuse to go on without `overwrite=true`, if any of `claim`'s files are `edited`."""
    if not edited:
        return
    if claim.code:
        cause = f"edited or damaged since the job wrote it: {examples(sorted(edited))}"
    else:
        cause = f"from an earlier release, and perhaps edited since: {examples(sorted(edited))}"
    advice = "Choose another out, or compute again with overwrite=true"
    raise InputError(f"{cause}. {advice}, which moves edited files to {STATE}/{EDITED}.", path)


def refuse_obstacles(path: Path, claim: Claim, files: Iterable[str]) -> None:
    """Refuse to write `files` into the folder `path` if anything of the user's is in their way."""
    for name in files:
        obstacle = _find_blocked_parent(path, name)
        if not obstacle and os.path.lexists(path / name):
            replaceable = name in claim.files or _is_own_page(path, name)
            obstacle = name if _is_folder(path / name) or not replaceable else None
        if obstacle:
            cause = f"'{obstacle}' is here already, and this job did not write it"
            raise InputError(f"{cause}. Move it away, or choose another out.", path)


def refuse_taken_names(path: Path, claim: Claim, outputs: Iterable[str], nested: bool) -> None:
    """Refuse a job before it works, if the user has something under the name of an output.

    A folder that an earlier job made, or that is in a `nested` run, may hold the user's files too.
    """
    shared = [name for name in outputs if nested or name in claim.outputs]
    files = [name for name in outputs if name not in shared or not _is_folder(path / name)]
    refuse_obstacles(path, claim, [*files, METRICS, CONFIG])


def remove_files(path: Path, claim: Claim) -> None:
    """Take the files of `claim` out of the folder `path`, and the report that was made of them."""
    survey = survey_files(path, claim)
    _keep_edited(path, survey.edited)
    for name in sorted(survey.intact, key=lambda name: name != METRICS):
        (path / name).unlink()
    if METRICS in claim.files and is_sealed(path / PAGE):
        (path / PAGE).unlink()
    folders = {folder for name in claim.files for folder in Path(name).parents[:-1]}
    for folder in sorted(folders | set(map(Path, claim.outputs)), reverse=True):
        if not _find_blocked_parent(path, folder.as_posix()):
            with contextlib.suppress(OSError):  # it is no empty folder
                (path / folder).rmdir()


def clear_scratch(path: Path, but: Path | None = None) -> None:
    """Delete the scratch folder of every attempt in the folder `path`, `but` for one."""
    for entry in list(filter(_is_folder, (path / STATE).iterdir())):
        if entry.name == _FORMAT_1_ASIDE and any(entry.iterdir()):
            _keep_edited(path, [f"{STATE}/{entry.name}"])
        elif entry.name != EDITED and entry != but:
            delete_scratch(entry)


def delete_scratch(scratch: Path) -> None:
    # It is renamed first, so that half-deleted checkpoints are never resumed from.
    if scratch.exists():
        shutil.rmtree(scratch.rename(scratch.with_name(uuid.uuid4().hex)), ignore_errors=True)


def _keep_edited(path: Path, names: list[str]) -> None:
    if not names:
        return
    places = (path / STATE / EDITED / str(number) for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    for name in sorted(names, key=lambda name: name != METRICS):
        target = place / name.removeprefix(f"{STATE}/")
        target.parent.mkdir(parents=True, exist_ok=True)
        (path / name).replace(target)
    logger.warning("files that may have been edited are kept in %s: %s", place, examples(names))


def _is_own_page(path: Path, name: str) -> bool:
    """`report` adds its page to a finished run, so the page has a seal in place of a checksum."""
    return name == PAGE and is_sealed(path / name)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _find_blocked_parent(path: Path, name: str) -> str | None:
    """Find the first folder on the way to the file `name` that is really a file or a link."""
    for parent in reversed(Path(name).parents[:-1]):
        if not _is_folder(path / parent) and os.path.lexists(path / parent):
            return parent.as_posix()
    return None
