"""Recognise a corpus's layout and list its utterances. No audio is decoded."""

import logging
import os
from pathlib import Path

from segscore.errors import InputError, suggestion
from segscore.formats.folders import is_recording, read_folder, read_recording
from segscore.formats.kaldi import read_kaldi
from segscore.formats.manifests import read_manifest
from segscore.formats.sphinx import read_sphinx
from segscore.formats.text import StrPath
from segscore.formats.utterances import Utterance
from segscore.settings.runtime import Reading

_KALDI_LISTINGS = ("wav.scp", "feats.scp")
_SPLITS = ("train", "dev", "valid", "validation", "test", "eval")
_MANIFEST_SUFFIXES = (".csv", ".tsv", ".jsonl", ".json")

_log = logging.getLogger(__name__)


def read_corpus(
    path: StrPath, reading: Reading, problems: list[InputError] | None = None
) -> list[Utterance]:
    """The utterances of a corpus in any supported layout, sorted by id.

    What is wrong with one utterance goes in its `problem`. What makes a listing unreliable, such
    as a duplicate id, is raised; with `problems` it is added to that list and the line skipped.
    """
    if not os.fspath(path):
        raise InputError("the corpus's path is empty")
    try:
        utterances = _read(Path(os.path.expanduser(path)), reading, problems)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", error.filename or path) from None
    if not utterances and not problems:
        raise InputError("the corpus has no utterances", path)
    return sorted(utterances, key=lambda utterance: utterance.id)


def _read(path: Path, reading: Reading, problems: list[InputError] | None) -> list[Utterance]:
    if path.is_dir():
        listing = _listing_in(path)
        if listing is None:
            return _read_loose_files(path, reading, problems)
        path = listing
    elif not path.exists():
        if not (fileids := path.parent / f"{path.name}.fileids").exists():
            near = os.listdir(path.parent) if path.parent.is_dir() else []
            raise InputError(f"no such file or folder.{suggestion(path.name, near)}", path)
        path = fileids
    if path.suffix == ".scp":
        return read_kaldi(path, reading, problems)
    if path.suffix in (".fileids", ".transcription"):
        return read_sphinx(path.with_suffix(".fileids"), reading, problems)
    if is_recording(path):
        return read_recording(path, reading)
    return read_manifest(path, reading, problems)


def _listing_in(folder: Path) -> Path | None:
    """The file that lists a folder's utterances. Splits are never merged or chosen silently."""
    for name in _KALDI_LISTINGS:
        if os.path.lexists(folder / name):
            return folder / name
    listings = sorted(folder.glob("*.fileids")) or sorted(folder.glob("etc/*.fileids"))
    if len(listings) == 1:
        return listings[0]
    splits = {found.parent for name in _KALDI_LISTINGS for found in folder.glob(f"*/{name}")}
    if len(named := {f for f in folder.glob("*/") if f.name.lower() in _SPLITS and f.is_dir()}) > 1:
        splits |= named
    if listings or splits:
        raise _choice_needed(folder, sorted(splits) + listings)
    return None


def _read_loose_files(
    folder: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    utterances = read_folder(folder, reading, problems)
    if not any(utterance.text is not None for utterance in utterances):
        # Without transcripts beside the audio, a manifest here is what holds them.
        tables = [file for file in sorted(folder.iterdir()) if file.suffix in _MANIFEST_SUFFIXES]
        manifests = [file for file in tables if _is_manifest(file, reading)]
        if len(manifests) > 1:
            raise _choice_needed(folder, manifests)
        if manifests:
            return read_manifest(manifests[0], reading, problems)
        for table in tables:
            _log.warning("%s is not a readable manifest; using the audio files alone", table)
    if not utterances and not problems:
        cause = "no corpus here: expected wav.scp, feats.scp, .fileids, a manifest, audio or .npy"
        raise InputError(cause, folder)
    return utterances


def _is_manifest(path: Path, reading: Reading) -> bool:
    try:
        return path.is_file() and bool(read_manifest(path, reading, []))
    except InputError:
        return False


def _choice_needed(folder: Path, choices: list[Path]) -> InputError:
    names = ", ".join(str(choice) for choice in choices[:12])
    return InputError(f"name the part of this corpus to use: {names}", folder)
