"""One row of a manifest as an utterance: its file, its transcript and its times."""

import functools
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from segscore.audio.reading import measure_recording, read_sample_rate
from segscore.corpora.columns import Columns, Row
from segscore.corpora.manifest_rows import Rows
from segscore.corpora.sidecars import attach_plain_text
from segscore.corpora.transcript_lists import Recordings
from segscore.errors import InputError
from segscore.formats.account import doubt
from segscore.records.utterances import (
    SOURCE_SUFFIXES,
    Utterance,
    find_span_problem,
    locate,
    make_id,
)
from segscore.settings.runtime import Reading

# SpeechBrain's name for the data's folder. Recipes write their manifests a few folders below it.
_ROOT = re.compile(r"(?:\$\w+|\$?\{\w+\})[/\\]")
_MOST_ABOVE = 4


class Entry(NamedTuple):
    """A row, before the whole manifest has settled its id and its channel."""

    line: int
    utterance: Utterance  # its id is as written, and may be empty
    written: str  # the file's name
    channel: str
    timed: bool


class RowReader:
    """Turns rows that have the same columns into utterances."""

    def __init__(self, columns: Columns, folders: list[str], path: Path, reading: Reading) -> None:
        self._columns = columns
        self._folders = folders
        self._path = path
        self._reading = reading
        self._recordings = None if "path" in columns.roles else Recordings.scan(Path(folders[0]))
        columns.roles.setdefault("path", columns.roles.get("id", []))
        self._rate = functools.cache(
            lambda source: read_sample_rate(Utterance("", source), reading)
        )

    def drop_times_of_clips(self, rows: Rows) -> None:
        """Ignore the times if they only say where each file was cut from.

        That shows in the files, each of which is then as long as its row's span.
        """
        if "start" not in self._columns.roles:
            return
        items = (self.read_entry(*row).utterance for row in rows[:50])
        cut = [(u, u.end) for u in items if u.start > 0.2 and u.end and not u.problem][:3]
        if cut and all(
            abs((probe(measure_recording, u, self._reading) or -1) - (end - u.start)) < 0.05
            for u, end in cut
        ):
            for role in ("start", "end"):
                self._columns.roles.pop(role, None)
            doubt(self._path, "its files are cut to its times already, so each is used whole")

    def read_entry(self, line: int, row: Row) -> Entry:
        """Read one row. What is wrong with it alone becomes its utterance's `problem`."""
        cell = functools.partial(self._columns.read_cell, row)
        item = Utterance("", "")
        written = channel = ""
        timed = False
        try:
            item = Utterance(make_id(cell("id")), "", make_id(cell("speaker")) or None)
            if not (written := cell("path")):
                raise InputError("the row names no file")
            source, found = self._locate_audio(written)
            item = replace(item, source=source, text=" ".join(cell("text").split()) or None)
            channel = cell("channel")
            timed = bool(cell("start"))
            if not found:
                raise InputError(f"no such file: {written}")
            item = self._add_times(self._attach_text_file(item, cell("text file")), row)
        except InputError as error:
            cause = str(error) if error.path else error.cause
            item = replace(item, problem=f"{self._path}:{line}: {cause}")
        return Entry(line, item, written, channel, timed)

    def _locate_audio(self, written: str) -> tuple[str, bool]:
        if self._recordings:
            source = self._recordings.find(written, Path(self._folders[0]))
            return source or written, source is not None
        if root := _ROOT.match(written):
            above = map(str, Path(self._folders[0]).parents[:_MOST_ABOVE])
            source, found = locate(written[root.end() :], [*self._folders, "", *above])
            if not found:
                cure = f"Run this in the folder that {root[0][:-1]} stands for"
                raise InputError(f"no such file: {written}. {cure}")
            return source, found
        source, found = locate(written, self._folders)
        if not found and not written.lower().endswith(SOURCE_SUFFIXES):
            tries = (locate(written + suffix, self._folders) for suffix in SOURCE_SUFFIXES)
            return next((tried for tried in tries if tried[1]), (source, False))
        return source, found

    def _attach_text_file(self, item: Utterance, written: str) -> Utterance:
        """Read a transcript from the file in its own column, or named in the text's."""
        if item.text and item.text.lower().endswith((".txt", ".lab")):
            written = item.text
            if locate(written, self._folders)[1]:
                item = replace(item, text=None)
        if item.text or not written:
            return item
        return attach_plain_text(item, Path(locate(written, self._folders)[0]), self._reading)[0]

    def _add_times(self, item: Utterance, row: Row) -> Utterance:
        start, end = self._read_seconds(item, row, "start"), self._read_seconds(item, row, "end")
        end = None if end == -1 else end
        if start is None and end is None:  # a duration alone describes the whole file, roughly
            try:
                return replace(item, stated_length=self._read_seconds(item, row, "duration"))
            except InputError:
                return item
        if start is None or end is None:
            duration = self._read_seconds(item, row, "duration")
            if start is not None and duration and duration != -1:
                end = start + duration
            elif end is not None and duration and duration > 0:
                start = max(end - duration, 0)
                doubt(self._path, "a row with an end and no start begins its duration earlier")
            elif end is not None:
                doubt(self._path, "a row with an end and no start begins at 0")
        if cause := find_span_problem(start or 0.0, end):
            raise InputError(cause)
        return replace(item, start=start or 0.0, end=end)

    def _read_seconds(self, item: Utterance, row: Row, role: str) -> float | None:
        time = self._columns.read_time(row, role)
        in_samples = time and time != -1 and self._columns.units[role] == "samples"
        return time / self._rate(item.source) if time and in_samples else time


def probe(
    measure: Callable[[Utterance, Reading], float], item: Utterance, reading: Reading
) -> float | None:
    try:
        return measure(item, reading)
    except InputError:  # the utterance will fail when it is read
        return None
