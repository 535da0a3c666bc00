"""Audio or `.npy` files with their transcripts beside them, and speakers by subfolder."""

import logging
import os
import re
from collections.abc import Container, Iterator
from dataclasses import replace
from pathlib import Path

from segscore.errors import InputError
from segscore.formats.text import read_lines, report
from segscore.formats.textgrid import Tier, read_textgrid
from segscore.formats.utterances import (
    SOURCE_SUFFIXES,
    Utterance,
    as_id,
    span_problem,
    warn_of_absent,
)
from segscore.settings.runtime import Reading

_TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".normalized.txt", ".textgrid")  # the first found is used
_SUFFIXES = SOURCE_SUFFIXES
_WORD_TIER = re.compile(r"(?:(.*\S) ?- ?)?words?(?: \d+)?", re.IGNORECASE)
_TEXT_TIER = re.compile(
    r"(utterance|sentence|transcript|transcription|text)s?|ort(ho(graphy|graphic)?)?|", re.I
)
_OTHER_TIER = re.compile(
    r"(.*- ?)?(phone|phoneme|syllable|unit|note|comment)s?( \d+)?", re.IGNORECASE
)
_PAUSES = ("sil", "sp", "pau", "<sil>", "<eps>", "<p:>")

_log = logging.getLogger(__name__)


def read_folder(root: Path, reading: Reading, problems: list[InputError] | None) -> list[Utterance]:
    """Every recording under `root`. Its speaker is the subfolder that holds it."""
    top = Path(os.path.abspath(root))
    found: list[tuple[Path, Path | None, str | None]] = []
    for folder, names in _walk(top, problems):
        sources, beside = _sources(names), {name.lower(): name for name in names}
        chapter = _chapter_texts(folder, names, reading)
        for stem, name in sources.items():
            transcript = _transcript(folder, stem, beside, sources)
            found.append((folder / name, transcript, chapter.get(stem)))
        if sources and (spare := _without_audio(names, sources)):
            message = "%s: %d transcripts have no audio beside them, such as %s"
            _log.warning(message, folder, len(spare), spare[0])

    # Names of files are the ids and names of folders the speakers; where names clash, paths are.
    folders = {source.parent for source, _, _ in found}
    short_speakers = len({as_id(folder.name) for folder in folders}) == len(folders)
    short_ids = len({as_id(source.stem) for source, _, _ in found}) == len(found)
    utterances = []
    for source, transcript, text in found:
        parents = source.parts[len(top.parts) : -1]
        speaker = "-".join(parents[-1:] if short_speakers else parents) or None
        name = source.stem if short_ids else "-".join([*parents, source.stem])
        whole = Utterance(as_id(name), str(source), speaker and as_id(speaker), text)
        utterances += _transcribed(whole, transcript, reading)
    absent = [item.id for item in utterances if item.text is None and not item.problem]
    if len(absent) < len(utterances):
        warn_of_absent(root, "transcript", absent, len(utterances))

    distinct: dict[str, Utterance] = {}
    for item in utterances:
        if item.id in distinct:
            cause = f"duplicate id '{item.id}', which {distinct[item.id].source} has too"
            report(InputError(cause, item.source), problems)
        distinct.setdefault(item.id, item)
    return list(distinct.values())


def read_recording(path: Path, reading: Reading) -> list[Utterance]:
    """One audio or `.npy` file with any transcript beside it, or a transcript with its audio."""
    folder = Path(os.path.abspath(path)).parent
    try:
        names = sorted(name for name in os.listdir(folder) if name.startswith(path.stem))
    except OSError:
        names = []
    name: str | None = path.name
    transcript = _transcript(folder, path.stem, {name.lower(): name for name in names})
    if path.suffix.lower() in _TRANSCRIPT_SUFFIXES:
        name, transcript = _sources(names).get(path.stem), path
    if name is None:
        raise InputError(f"no audio file named {path.stem} is beside this transcript", path)
    return _transcribed(Utterance(as_id(path.stem), str(folder / name)), transcript, reading)


def is_recording(path: Path) -> bool:
    """Whether `read_recording` is the reader for this file."""
    if path.suffix.lower() in (*_SUFFIXES, ".lab", ".textgrid"):
        return True
    if path.suffix.lower() == ".txt":
        return any(os.path.isfile(path.with_suffix(suffix)) for suffix in SOURCE_SUFFIXES)
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(7).startswith((b"RIFF", b"fLaC", b"OggS", b"NIST_1A"))


def _walk(root: Path, problems: list[InputError] | None) -> Iterator[tuple[Path, list[str]]]:
    """Each folder once, through links, with its sorted files. Hidden ones are left out."""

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


def _sources(names: list[str]) -> dict[str, str]:
    """A file for each stem. Of `a.wav` and `a.mp3`, the one earlier in the list of suffixes."""
    ranked = [
        (_SUFFIXES.index(suffix.lower()), stem, stem + suffix)
        for stem, suffix in map(os.path.splitext, names)
        if suffix.lower() in _SUFFIXES
    ]
    return {stem: name for _, stem, name in sorted(ranked, reverse=True)}


def _transcript(
    folder: Path, stem: str, beside: dict[str, str], stems: Container[str] = ()
) -> Path | None:
    """`beside` has the folder's files by their names in lower case, and `stems` its recordings."""
    for suffix in _TRANSCRIPT_SUFFIXES:
        if name := beside.get((stem + suffix).lower()):
            exact = stem + name[len(stem) :]
            if exact == name or (folder / exact).exists():
                return folder / exact
            if name[: len(stem)] not in stems:  # A.wav must not get the transcript of a.wav
                return folder / name
    return None


def _without_audio(names: list[str], sources: dict[str, str]) -> list[str]:
    stems = {stem.lower() for stem in sources}
    parts = [os.path.splitext(name) for name in names]
    used = {suffix.lower() for stem, suffix in parts if stem.lower() in stems}
    used &= set(_TRANSCRIPT_SUFFIXES)
    return [
        stem + suffix
        for stem, suffix in parts
        if suffix.lower() in used and stem.lower() not in stems and "." not in stem
    ]


def _chapter_texts(folder: Path, names: list[str], reading: Reading) -> dict[str, str]:
    """The `id text` lines of any `*.trans.txt`, which transcribes a whole folder."""
    listings = [folder / name for name in names if name.endswith(".trans.txt")]
    lines = (text for path in listings for _, text in read_lines(path, reading.encoding))
    return {key: "".join(rest) for key, *rest in (text.split(None, 1) for text in lines)}


def _transcribed(whole: Utterance, transcript: Path | None, reading: Reading) -> list[Utterance]:
    try:
        if transcript is None:
            return [whole]
        if transcript.suffix.lower() == ".textgrid":
            return _from_tiers(whole, read_textgrid(transcript, reading.encoding), transcript)
        lines = [text for _, text in read_lines(transcript, reading.encoding)]
    except InputError as error:
        return [replace(whole, problem=str(error))]
    # HTK labels and TIMIT's prompts start each line with two sample times.
    timed = [re.match(r"(\d+)\s+(\d{4,})\s+(?=\S)", text) for text in lines]
    if all(timed) and timed and timed[0] and (timed[0][1] == "0" or len(lines) > 1):
        lines = [text[match.end() :] for text, match in zip(lines, timed, strict=True) if match]
        lines = [text for text in lines if text not in _PAUSES]
    return [replace(whole, text=" ".join(lines))]


def _from_tiers(whole: Utterance, tiers: list[Tier], path: Path) -> list[Utterance]:
    """A `words` tier transcribes the whole file. Otherwise each tier is a speaker's turns."""
    words = [(tier, match[1]) for tier in tiers if (match := _WORD_TIER.fullmatch(tier.name))]
    turns = [
        tier
        for tier in tiers
        if tier.intervals
        and not (_WORD_TIER.fullmatch(tier.name) or _OTHER_TIER.fullmatch(tier.name))
    ]
    named = [tier for tier in turns if _TEXT_TIER.fullmatch(tier.name)]
    if words and not named:
        spoken = sorted((i for tier, _ in words for i in tier.intervals), key=lambda i: i.start)
        text = " ".join(i.text for i in spoken if i.text not in _PAUSES)
        speaker = words[0][1] if len(words) == 1 else None
        return [replace(whole, text=text, speaker=as_id(speaker) if speaker else whole.speaker)]
    if not turns:
        return [replace(whole, problem=f"{path}: no interval has any text")]

    utterances = []
    turns = named[:1] or turns  # beside a tier named as the transcript, others are annotation
    for number, tier in enumerate(turns, 1):
        speaker = whole.speaker if named else as_id(tier.name)
        prefix = whole.id if len(turns) == 1 else f"{whole.id}-{number}"
        for index, (text, start, end) in enumerate(tier.intervals, 1):
            problem = (cause := span_problem(start, end)) and f"{path}: {cause}"
            name = f"{prefix}-{index:04d}"
            utterances.append(
                Utterance(name, whole.source, speaker, text, whole.id, start, end, problem)
            )
    return utterances
