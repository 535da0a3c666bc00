"""The record that every corpus layout is read into."""

import logging
import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:  # `--help` imports this file, and must start at once
    import numpy as np

Seconds = float

# Best first: of two files that differ only in these, a listing without suffixes means the earlier.
_SUFFIXES = """
    .wav .flac .sph .nist .aiff .aif .aifc .au .caf .w64 .rf64 .ogg .oga .opus .mp3 .npy .wv .m4a
    .m4b .aac .mka .weba .wma .mp2 .ac3 .amr .spx .mp4 .webm .mkv .mov .m4v .3gp .avi .ogv .wmv
    .flv .mpg .mpeg .mts .m2ts .ts
"""
SOURCE_SUFFIXES = tuple(_SUFFIXES.split())

_log = logging.getLogger(__name__)


class Cue(NamedTuple):
    """A subtitle. Its times are only hints."""

    start: Seconds
    end: Seconds
    text: str


@dataclass(frozen=True, eq=False)
class Waveform:
    """Audio that is in no file."""

    samples: "np.ndarray"  # [frames, channels] float32
    rate: int


@dataclass(frozen=True, slots=True)
class Utterance:
    """Where to find one stretch of speech, and what is known about it."""

    id: str
    source: str  # a file, an `archive:offset`, or a shell command ending in `|`
    speaker: str | None = None
    text: str | None = None  # as written; None if there is no transcript
    recording: str = ""  # the id of what it was cut from; by default its own id
    start: Seconds = 0.0  # within the source
    end: Seconds | None = None  # None: the end of the source
    problem: str | None = None  # why it cannot be used; reading it raises this
    kind: Literal["file", "pipe", "matrix", "archive", "memory"] = "file"
    channel: int | None = None  # of the source, from 0; None: the mean. `channel=` outranks it
    side: tuple[str, str] | None = None  # the file and channel that a CTM names, if a listing says
    stated_length: Seconds | None = None  # of the whole recording, if a listing says
    cues: tuple[Cue, ...] = ()  # if the transcript came from subtitles
    original: str | None = None  # a transcript's file from Whisper or ELAN, which `align` copies
    waveform: Waveform | None = None  # of the kind `memory`, whose source is only a name

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", os.fspath(self.source))
        if not self.recording:
            object.__setattr__(self, "recording", self.id)

    @property
    def is_segment(self) -> bool:
        return bool(self.start) or self.end is not None

    @property
    def ctm_name(self) -> tuple[str, str]:
        """The first two fields of its CTM lines. NIST counts channels from 1."""
        return self.side or (self.recording, str((self.channel or 0) + 1))

    @property
    def has_features(self) -> bool:
        """Whether the source is ready-made features rather than audio."""
        return self.kind == "matrix" or self.source.lower().endswith(".npy")


class Failure(NamedTuple):
    """An utterance that a job could not use."""

    id: str
    reason: str


def locate(written: str, folders: Sequence[str]) -> tuple[str, bool]:
    """Find the absolute path that a listing means, and say whether a file is there.

    A relative path is tried in each of `folders` and then in the working directory.
    """
    names = [written]
    if len(written) > 2 and written[0] == written[-1] and written[0] in "\"'":
        names.append(written[1:-1])
    names += [name.replace("\\", "/") for name in names if "\\" in name]
    names += [os.path.expanduser(name) for name in names if name.startswith("~/")]
    if not written.isascii():  # listings are read as NFC, but macOS stores names decomposed
        names += [unicodedata.normalize("NFD", name) for name in names]
    for name in names:
        for folder in (*folders, ""):
            if os.path.isfile(path := os.path.join(folder, name)):
                return _make_absolute(path), True
    return os.path.abspath(os.path.join(folders[0], written)), False


def _make_absolute(path: str) -> str:
    # `link/..` is the parent of the link's target, so `..` cannot be removed by its spelling.
    head, dots, tail = path.rpartition("../")
    plain = os.path.abspath(path)
    climbs = dots and head[-1:] in ("", "/")
    if climbs and not (os.path.exists(plain) and os.path.samefile(plain, path)):
        return os.path.normpath(os.path.join(os.path.realpath(head + dots), tail.lstrip("/")))
    return plain


def find_span_problem(start: Seconds, end: Seconds | None) -> str | None:
    """Say what is wrong with a segment's times, if anything is."""
    if start < 0:
        return f"the segment starts before the recording, at {start:g} s"
    if end is not None and end <= start:
        return f"the segment ends at {end:g} s, which is not after its start at {start:g} s"
    return None


def make_id(name: str) -> str:
    """Make `name` one field of a Kaldi or CTM line: without spaces, and valid in UTF-8."""
    name = unicodedata.normalize("NFC", name).encode(errors="backslashreplace").decode()
    return "_".join(name.split())


def warn_of_absent(
    path: os.PathLike[str], what: str, absent: Sequence[str], total: int, items: str = "utterances"
) -> None:
    """Say that the transcripts or speakers at `path` leave some utterances out."""
    if absent:
        message = "%s: no %s for %d of %d %s, such as %s"
        _log.warning(message, path, what, len(absent), total, items, absent[0])
