"""The transcript in a file beside a recording."""

import re
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from segscore.corpora.subtitles import attach_subtitles
from segscore.corpora.tiers import PAUSES, attach_textgrid
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.text import read_lines
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading


def attach_plain_text(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    lines = [text for _, text in read_lines(path, reading.encoding)]
    form = "plain text"
    # HTK labels and TIMIT's prompts start each line with two sample times.
    timed = [re.match(r"(\d+)\s+(\d{4,})\s+(?=\S)", text) for text in lines]
    if all(timed) and timed and timed[0] and (timed[0][1] == "0" or len(lines) > 1):
        lines = [text[match.end() :] for text, match in zip(lines, timed, strict=True) if match]
        lines = [text for text in lines if text not in PAUSES]
        form = "labels; times ignored"
    if lines:
        note(path, f"transcript, as {form}")
    return [replace(whole, text="\n".join(lines))]


# By suffix, in lower case. The first that holds any text is used.
READERS: dict[str, Callable[[Utterance, Path, Reading], list[Utterance]]] = {
    ".lab": attach_plain_text,
    ".txt": attach_plain_text,
    ".normalized.txt": attach_plain_text,
    ".textgrid": attach_textgrid,
    ".srt": attach_subtitles,
    ".vtt": attach_subtitles,
}
_IN_A_LANGUAGE = re.compile(r"(.+)\.[a-z]{2,3}(?:-\w{2,8})?(\.srt|\.vtt)", re.IGNORECASE)


class Sidecars:
    """The transcripts among a folder's `names`. Its recordings have these `stems`."""

    def __init__(self, folder: Path, names: Iterable[str], stems: Container[str] = ()) -> None:
        self._folder = folder
        self._stems = stems
        self._names: dict[str, list[str]] = {}
        for name in names:
            self._names.setdefault(name.lower(), []).append(name)
        for name in [name for alike in self._names.values() for name in alike]:
            if (match := _IN_A_LANGUAGE.fullmatch(name)) and name[: -len(match[2])] not in stems:
                self._names.setdefault((match[1] + match[2]).lower(), []).append(name)

    def find(self, stem: str) -> list[Path]:
        """Find the transcripts of the recording with this stem, best first."""
        found = []
        for suffix in READERS:
            names = self._names.get((stem + suffix).lower(), ())
            # A.wav must not get the transcript of a.wav.
            others = [name for name in names if name[: len(stem)] not in self._stems]
            found += [name for name in names if name.startswith(stem)] or others
        return [self._folder / name for name in found]


def attach_transcript(whole: Utterance, paths: Sequence[Path], reading: Reading) -> list[Utterance]:
    """Make a recording's utterances from the first of `paths` that has any words."""
    for path in paths:
        try:
            utterances = READERS[path.suffix.lower()](whole, path, reading)
        except InputError as error:
            return [replace(whole, problem=str(error))]
        if any(has_words(utterance.text) for utterance in utterances):
            if utterances[0].cues:
                note(path, "transcript, as subtitles, whose times are hints")
            for other in paths[paths.index(path) + 1 :]:
                say = doubt if other.suffix.lower() == ".textgrid" else note
                say(other, f"ignored, since the {path.suffix} file beside it is the transcript")
            return utterances
        note(path, "an empty transcript")
    return [replace(whole, text=whole.text or "") if paths else whole]


def has_words(text: str | None) -> bool:
    return any(map(str.isalnum, text or ""))
