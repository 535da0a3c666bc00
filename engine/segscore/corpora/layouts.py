"""Recognise a corpus's layout and list its utterances."""

import os
from dataclasses import replace
from pathlib import Path

from segscore.corpora.folders import (
    Contents,
    is_recording,
    name_unread_documents,
    read_folder,
    read_recording,
)
from segscore.corpora.in_memory import Waveforms
from segscore.corpora.kaldi import read_kaldi
from segscore.corpora.lhotse import choose_lhotse_parts
from segscore.corpora.manifests import read_manifest
from segscore.corpora.sidecars import has_words
from segscore.corpora.sphinx import read_sphinx
from segscore.corpora.transcript_lists import attach_listed_texts
from segscore.errors import InputError, suggestion
from segscore.formats.account import doubt, gather_doubts, note, suppress_notes
from segscore.formats.text import StrPath
from segscore.records.utterances import Utterance, make_id, warn_of_absent
from segscore.settings.runtime import Reading

_KALDI_LISTINGS = ("wav.scp", "feats.scp")
_SPLITS = ("train", "dev", "val", "valid", "validation", "test", "eval")
_MANIFEST_SUFFIXES = (".csv", ".tsv", ".jsonl", ".json", ".parquet")
_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")


def read_corpus(
    path: StrPath | Waveforms, reading: Reading, problems: list[InputError] | None = None
) -> list[Utterance]:
    """Read the utterances of a corpus in any supported layout, sorted by id.

    What is wrong with one utterance goes in its `problem`. What makes a whole listing unreliable,
    such as a duplicate id, is raised.

    Args:
        path: A folder, a listing, one recording, or audio that is in memory.
        reading: How its text and its audio are read.
        problems: If given, a listing's bad line is added to it and skipped, instead of raised.
    """
    if isinstance(path, Waveforms):
        return path.read(reading)
    if not os.fspath(path):
        raise InputError("the corpus's path is empty")
    try:
        with gather_doubts():
            utterances = _read_layout(Path(os.path.expanduser(path)), reading, problems)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", error.filename or path) from None
    if not utterances and not problems:
        raise InputError("the corpus has no utterances", path)
    return sorted(utterances, key=lambda utterance: utterance.id)


def _read_layout(
    path: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    if path.is_dir():
        listing = _find_listing(path)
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
    if path.suffix == ".ark":
        raise InputError("a Kaldi archive has no index: give the wav.scp or feats.scp of it", path)
    if is_recording(path, reading):
        return read_recording(path, reading)
    return read_manifest(path, reading, problems)


def _find_listing(folder: Path) -> Path | None:
    """Find the file that lists a folder's utterances. A folder of splits is refused."""
    for name in _KALDI_LISTINGS:
        if os.path.lexists(folder / name):
            return folder / name
    listings = sorted(folder.glob("*.fileids")) or sorted(folder.glob("etc/*.fileids"))
    if len(listings) == 1:
        return listings[0]
    splits = {found.parent for name in _KALDI_LISTINGS for found in folder.glob(f"*/{name}")}
    named = {f for f in folder.glob("*/") if f.name.lower() in _SPLITS and f.is_dir()}
    if len(named) > 1:
        splits |= named
    if listings or splits:
        raise _ask_for_choice(folder, sorted(splits) + listings)
    return None


def _read_loose_files(
    folder: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """Read a folder that has no Kaldi or Sphinx listing."""
    contents = read_folder(folder, reading, problems)
    top = Path(os.path.abspath(folder))
    tables = [file for file in contents.other_files if _is_table(file) and file.parent == top]
    refusals: dict[Path, InputError] = {}
    if not any(has_words(utterance.text) for utterance in contents.utterances):
        # Without transcripts beside the audio, a manifest is what holds them.
        manifests = _find_manifests(tables, reading, refusals)
        if len(manifests) > 1:
            raise _ask_for_choice(folder, manifests)
        if manifests:
            listed = read_manifest(manifests[0], reading, problems)
        else:
            listed = _read_metadata(top, contents, reading, problems)
        if listed:
            sources = {utterance.source for utterance in listed}
            if left := [u.source for u in contents.utterances if u.source not in sources]:
                cause = f"{len(left)} recordings are not in its manifest, and are left out"
                doubt(folder, f"{cause}, such as {os.path.relpath(min(left), top)}")
            return listed
    utterances, lists = attach_listed_texts(contents, reading)
    if not utterances and refusals:
        raise next(iter(refusals.values()))
    if not utterances and not problems:
        cause = "no corpus here: expected wav.scp, feats.scp, .fileids, a manifest, audio or .npy"
        raise InputError(cause, folder)
    absent = [item.id for item in utterances if item.text is None and not item.problem]
    for table in (table for table in tables if table not in lists):
        if table in refusals:
            doubt(table, f"not a readable manifest, so it is ignored: {refusals[table].cause}")
        else:
            say = doubt if absent else note
            say(table, "ignored, since transcripts are beside the audio")
    name_unread_documents(utterances, set(contents.other_files).difference(tables, lists))
    if len(absent) < len(utterances):
        warn_of_absent(folder, "transcript", absent, len(utterances))
    named = any(utterance.speaker for utterance in utterances)
    speakers = "speakers by subfolder or tier" if named else "no speakers"
    note(folder, f"a folder of recordings; {speakers}")
    return utterances


def _is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(_MANIFEST_SUFFIXES) and path.is_file()


def _find_manifests(
    tables: list[Path], reading: Reading, refusals: dict[Path, InputError]
) -> list[Path]:
    """Find the tables that list audio. For each other one, `refusals` gets the reason."""
    found = []
    for table in tables:
        errors: list[InputError] = []
        try:
            with suppress_notes():
                utterances = read_manifest(table, reading, errors, lists=False)
        except InputError as error:
            refusals[table] = error
            continue
        # One whose ids are not files' names may describe the folder, but does not list it.
        if any(os.path.isabs(u.source) or not u.source or u.kind == "pipe" for u in utterances):
            found.append(table)
        else:
            refusals[table] = errors[0] if errors else InputError("it lists no audio", table)
    parts = choose_lhotse_parts(found)
    return parts + [table for table in found if not choose_lhotse_parts([table])]


def _read_metadata(
    top: Path, contents: Contents, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """A Hugging Face audio folder has a manifest in each subfolder, or one above its splits."""
    below = [file for file in contents.other_files if file.name in _METADATA]
    if below := _find_manifests(below, reading, {}):
        folders = sorted({file.parent for file in below})
        if len(splits := [each for each in folders if each.name.lower() in _SPLITS]) > 1:
            raise _ask_for_choice(top, splits)
        if len(folders) < len(below):
            raise _ask_for_choice(top, below)
        parts = {file: read_manifest(file, reading, problems) for file in below}
        ids = [utterance.id for part in parts.values() for utterance in part]
        if len(set(ids)) == len(ids):
            return [utterance for part in parts.values() for utterance in part]
        return [
            replace(u, id=f"{prefix}-{u.id}", recording=f"{prefix}-{u.recording}", side=None)
            for file, part in parts.items()
            for prefix in [make_id("-".join(file.parent.relative_to(top).parts))]
            for u in part
        ]
    above = [parent / name for parent in top.parents[:2] for name in _METADATA]
    if not contents.utterances:
        return []
    for file in _find_manifests(list(filter(_is_table, above)), reading, {}):
        listed = read_manifest(file, reading, problems)
        if own := [u for u in listed if u.source.startswith(os.path.join(top, ""))]:
            return own
    return []


def _ask_for_choice(folder: Path, choices: list[Path]) -> InputError:
    names = ", ".join(str(choice) for choice in choices[:12])
    return InputError(f"name the part of this corpus to use: {names}", folder)
