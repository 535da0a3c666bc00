"""The record that every corpus layout is read into."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

Seconds = float


@dataclass(frozen=True, slots=True)
class Utterance:
    """Where to find one stretch of speech, and what is known about it."""

    id: str
    source: str  # a file, an `archive:offset` of features, or a shell command ending in `|`
    speaker: str | None = None
    text: str | None = None  # as written; None if there is no transcript
    recording: str = ""  # the id of what it was cut from; by default its own id
    start: Seconds = 0.0  # within the source
    end: Seconds | None = None  # None: the end of the source
    problem: str | None = None  # why it cannot be used; reading it raises this
    kind: Literal["file", "pipe", "matrix"] = "file"

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", os.fspath(self.source))
        if not self.recording:
            object.__setattr__(self, "recording", self.id)

    @property
    def has_features(self) -> bool:
        """Whether the source is ready-made features rather than audio."""
        return self.kind == "matrix" or self.source.lower().endswith(".npy")


class Failure(NamedTuple):
    """An utterance that a job could not use."""

    id: str
    reason: str


def locate(written: str, folders: Sequence[str]) -> tuple[str, bool]:
    """The absolute path that a listing means, and whether a file is there.

    A relative path is tried in each of `folders` and then in the working directory.
    """
    names = [written]
    if len(written) > 2 and written[0] == written[-1] and written[0] in "\"'":
        names.append(written[1:-1])
    names += [name.replace("\\", "/") for name in names if "\\" in name]
    names += [os.path.expanduser(name) for name in names if name.startswith("~/")]
    for name in names:
        for folder in (*folders, ""):
            if os.path.isfile(path := os.path.join(folder, name)):
                return _absolute(path), True
    return _absolute(os.path.join(folders[0], names[-1])), False


def _absolute(path: str) -> str:
    # `link/..` is the parent of the link's target, so `..` cannot be removed by its spelling.
    head, dots, tail = path.rpartition("../")
    if dots and (not head or head.endswith("/")):
        return os.path.normpath(os.path.join(os.path.realpath(head + dots), tail.lstrip("/")))
    return os.path.abspath(path)


def span_problem(start: Seconds, end: Seconds | None) -> str | None:
    """What is wrong with a segment's times, if anything."""
    if start < 0:
        return f"the segment starts before the recording, at {start:g} s"
    if end is not None and end <= start:
        return f"the segment ends at {end:g} s, which is not after its start at {start:g} s"
    return None
