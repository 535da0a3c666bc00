"""The transcript in a file beside a recording."""

import re
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from segscore.corpora.subtitles import attach_subtitles, attach_whisper
from segscore.corpora.tiers import PAUSES, attach_eaf, attach_textgrid, attach_tiers
from segscore.errors import InputError
from segscore.formats.account import doubt, note, suppress_notes
from segscore.formats.chat import is_chat, parse_chat
from segscore.formats.docx import read_docx
from segscore.formats.elan import is_elan_export, parse_elan_export
from segscore.formats.text import read_blocks, read_text
from segscore.formats.textgrid import Interval, Tier
from segscore.formats.whisper import is_whisper
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading
from segscore.text.markup import strip_markup


def attach_plain_text(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    """Give a recording all the text of a file, as one transcript."""
    return _attach_lines(whole, _read_text(path, reading), path)


def _attach_any_text(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    """Read a text file as what its content shows it to be."""
    text = _read_text(path, reading)
    if is_chat(text):
        return _attach_chat(whole, text, path, reading)
    if is_whisper(text):
        return attach_whisper(whole, path, reading)
    if is_elan_export(text):
        return attach_tiers(whole, parse_elan_export(text, path), path, reading, "ELAN")
    return _attach_lines(whole, text, path)


def _attach_docx(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    return _attach_lines(whole, read_docx(path), path, "a Word document")


def _read_text(path: Path, reading: Reading) -> str:
    return "".join(text for _, text in read_blocks(path, reading.encoding))


def _attach_lines(
    whole: Utterance, text: str, path: Path, form: str = "plain text"
) -> list[Utterance]:
    lines = list(filter(None, map(str.strip, text.split("\n"))))
    # HTK labels and TIMIT's prompts start each line with two sample times.
    timed = [re.match(r"(\d+)\s+(\d{4,})\s+(?=\S)", line) for line in lines]
    if all(timed) and timed and timed[0] and (timed[0][1] == "0" or len(lines) > 1):
        lines = [line[match.end() :] for line, match in zip(lines, timed, strict=True) if match]
        lines = [line for line in lines if line not in PAUSES]
        form = "labels; times ignored"
    if lines:
        note(path, f"transcript, as {form}")
    return [replace(whole, text="\n".join(lines))]


def _attach_chat(whole: Utterance, text: str, path: Path, reading: Reading) -> list[Utterance]:
    """Each turn is an utterance if all have times. Otherwise they are one transcript."""
    turns = parse_chat(text)
    intervals: dict[str, list[Interval]] = {}
    for speaker, said, span in turns:
        if not span:
            note(path, "transcript, as CHAT in which not every turn has times")
            return [replace(whole, text="\n".join(turn.text for turn in turns))]
        intervals.setdefault(speaker, []).append(Interval(said, *span))
    tiers = [Tier(speaker, tuple(own), speaker) for speaker, own in intervals.items()]
    return attach_tiers(whole, tiers, path, replace(reading, tiers=reading.tiers or "*"), "CHAT")


# By suffix, in lower case. The first that holds any text is used.
READERS: dict[str, Callable[[Utterance, Path, Reading], list[Utterance]]] = {
    ".lab": _attach_any_text,
    ".txt": _attach_any_text,
    ".normalized.txt": _attach_any_text,
    ".textgrid": attach_textgrid,
    ".srt": attach_subtitles,
    ".vtt": attach_subtitles,
    ".eaf": attach_eaf,
    ".cha": _attach_any_text,
    ".json": _attach_any_text,
    ".tsv": _attach_any_text,
    ".docx": _attach_docx,
}
ALSO_MANIFESTS = (".json", ".tsv")  # only the content shows whether such a file is a transcript
# a.en.srt, Zoom's a.transcript.vtt, Teams' a-en-US.vtt, and whisper.cpp's a.wav.json.
_QUALIFIED = re.compile(
    r"(.+?)(?:\.[a-z]{2,3}(?:-\w{2,8})?(?=\.(?:srt|vtt))|[._ -]transcript|-[a-z]{2}-[a-z]{2}"
    r"|\.(?:wav|mp3|flac|ogg|m4a|mp4))(\.srt|\.vtt|\.docx|\.json|\.txt)",
    re.IGNORECASE,
)
# What Zoom and Teams add to a meeting's name for its recording, and not for its transcript.
_MEETING = re.compile(r"(?:_[a-z]{2,7})?_\d{3,4}x\d{3,4}$|-\d{8}_\d{6}(?:UTC)?-[^-]{1,40}$")


class Sidecars:
    """The transcripts among a folder's `names`. Its recordings have these `stems`."""

    def __init__(
        self, folder: Path, names: Iterable[str], stems: Container[str], reading: Reading
    ) -> None:
        self._folder = folder
        self._stems = stems
        self._reading = reading
        self._names: dict[str, list[str]] = {}
        for name in names:
            self._names.setdefault(name.lower(), []).append(name)
        for name in [name for alike in self._names.values() for name in alike]:
            if (match := _QUALIFIED.fullmatch(name)) and name[: -len(match[2])] not in stems:
                self._names.setdefault((match[1] + match[2]).lower(), []).append(name)

    def find(self, stem: str) -> list[Path]:
        """Find the transcripts of the recording with this stem, best first."""
        return self._find_exactly(stem) or self._find_exactly(strip_meeting_suffix(stem))

    def _find_exactly(self, stem: str) -> list[Path]:
        found = []
        for suffix in READERS:
            names = self._names.get((stem + suffix).lower(), ())
            # A.wav must not get the transcript of a.wav.
            others = [name for name in names if name[: len(stem)] not in self._stems]
            found += [name for name in names if name.startswith(stem)] or others
        paths = (self._folder / name for name in found)
        return [path for path in paths if is_transcript(path, self._reading)]


def strip_meeting_suffix(stem: str) -> str:
    return _MEETING.sub("", stem)


def is_transcript(path: Path, reading: Reading) -> bool:
    """Whether this is a kind of file that may transcribe one recording."""
    if path.suffix.lower() not in ALSO_MANIFESTS:
        return path.suffix.lower() in READERS
    try:
        with suppress_notes():
            text = read_text(path, reading.encoding)
    except InputError:
        return False
    return is_whisper(text) or is_elan_export(text)


def attach_transcript(whole: Utterance, paths: Sequence[Path], reading: Reading) -> list[Utterance]:
    """Make a recording's utterances from the first of `paths` that has any words."""
    for path in paths:
        try:
            utterances = READERS[path.suffix.lower()](whole, path, reading)
        except InputError as error:
            return [replace(whole, problem=str(error))]
        if not any(has_words(utterance.text) for utterance in utterances):
            note(path, "an empty transcript")
            continue
        others = list(paths[paths.index(path) + 1 :])
        if len(utterances) == 1 and (twin := _find_whisper_twin(utterances[0], others, reading)):
            others = [path, *(other for other in others if other != twin)]
            path = twin
            utterances = attach_whisper(whole, twin, reading)
        if utterances[0].cues:
            note(path, "transcript, as subtitles or segments, whose times are hints")
        for other in others:
            say = doubt if other.suffix.lower() in (".textgrid", ".eaf", ".cha", ".docx") else note
            say(other, f"ignored, since the {path.suffix} file beside it is the transcript")
        return utterances
    return [replace(whole, text=whole.text or "") if paths else whole]


def _find_whisper_twin(read: Utterance, others: Sequence[Path], reading: Reading) -> Path | None:
    """Whisper writes one text in several files. Its JSON says the most, if they still agree."""
    for path in others:
        if path.suffix.lower() == ".json":
            try:
                with suppress_notes():
                    twin = attach_whisper(read, path, reading)[0]
            except InputError:
                continue
            if _list_letters(twin.text) == _list_letters(strip_markup(read.text or "")):
                return path
    return None


def _list_letters(text: str | None) -> str:
    return re.sub(r"\s|\[[^\[\]]{0,200}\]:?", "", text or "")


def has_words(text: str | None) -> bool:
    return any(map(str.isalnum, text or ""))
