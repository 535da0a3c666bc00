"""Audio or `.npy` files with their transcripts beside them, and speakers by subfolder."""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from segscore.corpora.sidecars import (
    ALSO_MANIFESTS,
    READERS,
    Sidecars,
    attach_transcript,
    is_transcript,
    strip_meeting_suffix,
)
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.text import read_lines, report
from segscore.records.utterances import SOURCE_SUFFIXES, Utterance, make_id
from segscore.settings.runtime import Reading

_RANKS = {suffix: rank for rank, suffix in enumerate(SOURCE_SUFFIXES)}
_SIGNATURES = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"NIST_1A", b"\x1aE\xdf\xa3", b"ID3\3", b"ID3\4")
_MEDIA = re.compile(
    r"\.(3g2|amv|ape|asf|divx|dss|ds2|dts|dv|eac3|f4v|gsm|m2t|mpc|mxf|pcm|ra|raw|rm|shn|tta|vob|voc)"
)
_DOCUMENTS = re.compile(
    r"\.(doc|odt|rtf|pdf|pages|md|html?|xml|xlsx?|csv|tsv|json|text|trs|exb|stm|ass|ssa|sbv|lrc|ttml)"
)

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
        sidecars = Sidecars(folder, names, sources, reading)
        chapter = _read_chapter_texts(folder, names, reading)
        transcripts_of = {stem: sidecars.find(stem) for stem in sources}
        taken = {path.name for paths in transcripts_of.values() for path in paths}
        captions = [folder / name for name in names if name.lower().endswith(".vtt")]
        if len(sources) == len(captions) == 1 and not taken and not chapter:
            # Meeting tools name the two files in many ways, and people rename one of them.
            doubt(captions[0], "taken for the transcript of the one recording beside it")
            transcripts_of = dict.fromkeys(sources, captions)
            taken.add(captions[0].name)
        for stem, name in sources.items():
            found.append((folder / name, transcripts_of[stem], chapter.get(stem)))
        taken.update(sources.values())
        _name_unused_media(folder, [name for name in names if name not in taken], sources)
        other_files += [folder / n for n in names if n not in taken and n[-10:] != ".trans.txt"]
        if sources and (
            spare := [n for n in _find_lone_transcripts(names, sources) if n not in taken]
        ):
            message = "%s: %d transcripts have no audio beside them, such as %s"
            _log.warning(message, folder, len(spare), spare[0])

    # Names of files are the ids and names of folders the speakers; where names clash, paths are.
    folders = {source.parent for source, _, _ in found}
    short_speakers = len({make_id(folder.name) for folder in folders}) == len(folders)
    short_ids = len({make_id(source.stem) for source, _, _ in found}) == len(found)
    utterances = []
    for source, transcripts, text in found:
        parents = source.parts[len(top.parts) : -1]
        speaker = "-".join(parents[-1:] if short_speakers else parents) or None
        name = source.stem if short_ids else "-".join([*parents, source.stem])
        whole = Utterance(make_id(name), str(source), speaker and make_id(speaker), text)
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
    names = _list_similar_names(path)
    if path.suffix.lower() in READERS:
        name = _find_recording_beside(path, reading)
        transcripts = [path]
        if name is None:
            raise InputError(f"no audio file named {path.stem} is beside this transcript", path)
    else:
        name = path.name
        transcripts = Sidecars(folder, names, choose_recordings(names), reading).find(path.stem)
    whole = Utterance(make_id(Path(name).stem), str(folder / name))
    utterances = attach_transcript(whole, transcripts, reading)
    name_unread_documents(utterances, [folder / name for name in names])
    return utterances


def is_recording(path: Path, reading: Reading) -> bool:
    """Whether `read_recording` is the reader for this file."""
    suffix = path.suffix.lower()
    if suffix in (".txt", *ALSO_MANIFESTS):
        has_audio = path.is_file() and _find_recording_beside(path, reading) is not None
        return has_audio and is_transcript(path, reading)
    return suffix in _RANKS or suffix in READERS or _has_media_signature(path)


def _has_media_signature(path: Path) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        head = file.read(189)
    transport = head[:1] == head[188:] == b"G" and b"\0" in head
    is_picture = head[8:12] in (b"WEBP", b"heic", b"avif", b"mif1")
    return (head.startswith(_SIGNATURES) or head[4:8] == b"ftyp" or transport) and not is_picture


def _name_unused_media(folder: Path, unused: Iterable[str], sources: dict[str, str]) -> None:
    for name in unused:
        stem, suffix = os.path.splitext(name)
        if stem in sources:
            if suffix.lower() in _RANKS:
                used = os.path.splitext(sources[stem])[1]
                note(folder / name, f"ignored, since the {used} file of the same name is used")
        elif _MEDIA.fullmatch(suffix.lower()) or _has_media_signature(folder / name):
            cause = "left out, since its extension is not one that is read"
            doubt(folder / name, f"{cause}: convert or rename it, if it is a recording")


def name_unread_documents(utterances: Sequence[Utterance], files: Iterable[Path]) -> None:
    """Warn of each of `files` that has the name of a recording with no transcript."""
    bare = {os.path.splitext(u.source)[0] for u in utterances if u.text is None and not u.problem}
    for path in files if bare else ():
        stem, suffix = os.path.splitext(path)
        if stem in bare and _DOCUMENTS.fullmatch(suffix.lower()):
            cause = "not used as a transcript, since its form is not one that is read"
            doubt(path, f"{cause}: save it as plain text, with the extension .txt")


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
    """List the files beside `path` that may be of the same recording."""
    start = re.split(r"\.|[_ -]transcript$|-[a-z]{2}-[A-Z]{2}$", strip_meeting_suffix(path.stem))[0]
    try:
        return sorted(name for name in os.listdir(path.parent) if name.startswith(start))
    except OSError:
        return []


def _find_recording_beside(transcript: Path, reading: Reading) -> str | None:
    """Find a transcript's recording. That of `a.en.srt` may be `a.wav`."""
    sources = choose_recordings(_list_similar_names(transcript))
    sidecars = Sidecars(transcript.parent, [transcript.name], sources, reading)
    fitting = (name for stem, name in sources.items() if sidecars.find(stem))
    named = sources.get(transcript.stem) or next(fitting, None)
    return named or (
        None if transcript.suffix == ".txt" else sources.get(Path(transcript.stem).stem)
    )


def _find_lone_transcripts(names: list[str], sources: dict[str, str]) -> list[str]:
    stems = {stem.lower() for stem in sources}
    parts = [os.path.splitext(name) for name in names]
    used = {suffix.lower() for stem, suffix in parts if stem.lower() in stems}
    used &= READERS.keys() - ALSO_MANIFESTS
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
