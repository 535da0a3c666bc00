"""Audio or `.npy` files with their transcripts beside them, and speakers by subfolder."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from segscore.corpora.sidecars import READERS, Sidecars, attach_transcript
from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.text import read_lines, report
from segscore.records.utterances import SOURCE_SUFFIXES, Utterance, as_id
from segscore.settings.runtime import Reading

_RANKS = {suffix: rank for rank, suffix in enumerate(SOURCE_SUFFIXES)}

_log = logging.getLogger(__name__)


class Contents(NamedTuple):
    """What is under a folder."""

    utterances: list[Utterance]
    other_files: list[Path]  # neither recordings nor their own transcripts


def read_folder(root: Path, reading: Reading, problems: list[InputError] | None) -> Contents:
    """Read every recording under `root`. Its speaker is the subfolder that holds it."""
    top = Path(os.path.abspath(root))
    found: list[tuple[Path, list[Path], str | None]] = []
    other_files = []
    for folder, names in walk(top, problems):
        sources = choose_recordings(names)
        sidecars = Sidecars(folder, names, sources)
        chapter = _read_chapter_texts(folder, names, reading)
        taken = set(sources.values())
        for stem, name in sources.items():
            transcripts = sidecars.find(stem)
            found.append((folder / name, transcripts, chapter.get(stem)))
            taken.update(path.name for path in transcripts)
        other_files += [folder / n for n in names if n not in taken and n[-10:] != ".trans.txt"]
        if sources and (spare := _find_lone_transcripts(names, sources)):
            message = "%s: %d transcripts have no audio beside them, such as %s"
            _log.warning(message, folder, len(spare), spare[0])

    # Names of files are the ids and names of folders the speakers; where names clash, paths are.
    folders = {source.parent for source, _, _ in found}
    short_speakers = len({as_id(folder.name) for folder in folders}) == len(folders)
    short_ids = len({as_id(source.stem) for source, _, _ in found}) == len(found)
    utterances = []
    for source, transcripts, text in found:
        parents = source.parts[len(top.parts) : -1]
        speaker = "-".join(parents[-1:] if short_speakers else parents) or None
        name = source.stem if short_ids else "-".join([*parents, source.stem])
        whole = Utterance(as_id(name), str(source), speaker and as_id(speaker), text)
        utterances += attach_transcript(whole, transcripts, reading)

    distinct: dict[str, Utterance] = {}
    for item in utterances:
        if item.id in distinct:
            cause = f"duplicate id '{item.id}', which {distinct[item.id].source} has too"
            report(InputError(cause, item.source), problems)
        distinct.setdefault(item.id, item)
    return Contents(list(distinct.values()), other_files)


def read_recording(path: Path, reading: Reading) -> list[Utterance]:
    """Read one recording and its transcript. `path` may be either of them."""
    folder = Path(os.path.abspath(path)).parent
    if path.suffix.lower() in READERS:
        name = _find_recording_beside(path)
        transcripts = [path]
        if name is None:
            raise InputError(f"no audio file named {path.stem} is beside this transcript", path)
    else:
        names = _list_similar_names(path)
        name = path.name
        transcripts = Sidecars(folder, names, choose_recordings(names)).find(path.stem)
    whole = Utterance(as_id(Path(name).stem), str(folder / name))
    return attach_transcript(whole, transcripts, reading)


def is_recording(path: Path) -> bool:
    """Whether `read_recording` is the reader for this file."""
    if (suffix := path.suffix.lower()) == ".txt":
        return any(os.path.isfile(path.with_suffix(suffix)) for suffix in SOURCE_SUFFIXES)
    if suffix in _RANKS or suffix in READERS:
        return True
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(189)
    known = (b"RIFF", b"fLaC", b"OggS", b"NIST_1A", b"\x1aE\xdf\xa3", b"ID3\3", b"ID3\4")
    transport = head[:1] == head[188:] == b"G" and b"\0" in head
    return head.startswith(known) or head[4:8] == b"ftyp" or transport


def walk(root: Path, problems: list[InputError] | None) -> Iterator[tuple[Path, list[str]]]:
    """Visit each folder once, through links, with its sorted files. Hidden ones are left out."""

    def refuse(error: OSError) -> None:
        report(InputError(f"cannot be read: {error.strerror}", error.filename), problems)

    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "__")))
        yield Path(folder), sorted(name for name in names if not name.startswith("."))


def choose_recordings(names: list[str]) -> dict[str, str]:
    """Choose a file for each stem: of `a.wav` and `a.mp3`, the one with the better suffix."""
    ranked = [
        (_RANKS[suffix.lower()], stem, stem + suffix)
        for stem, suffix in map(os.path.splitext, names)
        if suffix.lower() in _RANKS
    ]
    return {stem: name for _, stem, name in sorted(ranked, reverse=True)}


def _list_similar_names(path: Path) -> list[str]:
    try:
        return sorted(n for n in os.listdir(path.parent) if n.startswith(Path(path.stem).stem))
    except OSError:
        return []


def _find_recording_beside(transcript: Path) -> str | None:
    """Find a transcript's recording. That of `a.en.srt` may be `a.wav`."""
    sources = choose_recordings(_list_similar_names(transcript))
    return sources.get(transcript.stem) or sources.get(Path(transcript.stem).stem)


def _find_lone_transcripts(names: list[str], sources: dict[str, str]) -> list[str]:
    stems = {stem.lower() for stem in sources}
    parts = [os.path.splitext(name) for name in names]
    used = {suffix.lower() for stem, suffix in parts if stem.lower() in stems} & set(READERS)
    return [
        stem + suffix
        for stem, suffix in parts
        if suffix.lower() in used and stem.lower() not in stems and "." not in stem
    ]


def _read_chapter_texts(folder: Path, names: list[str], reading: Reading) -> dict[str, str]:
    """Read the `id text` lines of any `*.trans.txt`, which covers a whole folder."""
    listings = [folder / name for name in names if name.endswith(".trans.txt")]
    for path in listings:
        note(path, "transcripts, as 'id text' lines")
    lines = (text for path in listings for _, text in read_lines(path, reading.encoding))
    return {key: "".join(rest) for key, *rest in (text.split(None, 1) for text in lines)}
