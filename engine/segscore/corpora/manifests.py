"""Manifests with a row for each utterance: CSV, TSV, JSON Lines, a JSON list or Parquet."""

import functools
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from segscore.audio.reading import count_channels, measure_recording, read_sample_rate
from segscore.corpora.channels import parse_channel, parse_channel_number
from segscore.corpora.columns import Columns, Row, find_columns, find_roles
from segscore.corpora.ids import SeenIds
from segscore.corpora.lhotse import is_lhotse, read_lhotse
from segscore.corpora.sidecars import attach_plain_text
from segscore.corpora.transcript_lists import Recordings, read_transcript_list
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.json_rows import is_json, read_json_rows
from segscore.formats.parquet import is_parquet, read_parquet_rows
from segscore.formats.tables import TITLE_ROWS, read_table
from segscore.formats.text import excerpt, read_lines, report
from segscore.records.utterances import (
    SOURCE_SUFFIXES,
    Utterance,
    find_span_problem,
    locate,
    make_id,
)
from segscore.settings.runtime import Reading

_AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")
# SpeechBrain's name for the data's folder. Recipes write their manifests a few folders below it.
_ROOT = re.compile(r"(?:\$\w+|\$?\{\w+\})[/\\]")
_MOST_ABOVE = 4
_MIXED = ("", "mono", "mix", "both", "average", "mean")  # in a column of channels

_Rows = list[tuple[int, Row]]  # with their lines


class NoHeader(InputError):
    """The file is not a manifest at all."""


class _Entry(NamedTuple):
    """A row, before the whole manifest has settled its id and its channel."""

    line: int
    utterance: Utterance  # its id is as written, and may be empty
    written: str  # the file's name
    channel: str
    timed: bool


def read_manifest(
    path: Path, reading: Reading, problems: list[InputError] | None, lists: bool = True
) -> list[Utterance]:
    """Read the utterances of a manifest, whose form is told from its content.

    Args:
        path: The manifest.
        reading: How its text and its audio are read.
        problems: If given, a bad row is added to it and skipped, instead of being raised.
        lists: Whether a file without a header may be a list of transcripts.
    """
    folder = os.path.dirname(os.path.abspath(path))
    folders = [folder, *filter(os.path.isdir, (os.path.join(folder, n) for n in _AUDIO_FOLDERS))]
    if is_parquet(path):
        form = "Parquet"
        rows = list(_keep_objects(read_parquet_rows(path), path, problems))
    elif (first := next(read_lines(path, reading.encoding), None)) is None:
        return []
    elif is_json(path, first[1]):
        values = read_json_rows(path, reading.encoding, problems)
        head = list(itertools.islice(values, 1))
        if head and is_lhotse(head[0][1]):
            return read_lhotse(path, reading, problems)
        form = "JSON"
        rows = list(_keep_objects(_spread_keyed(itertools.chain(head, values)), path, problems))
    else:
        form = "table"
        try:
            rows = _read_table_rows(path, reading, problems)
        except NoHeader:
            if lists and (listed := read_transcript_list(path, folders, reading, problems)):
                return listed
            raise
    # The objects of a JSON file need not all have the same keys.
    alike: dict[tuple[str, ...], _Rows] = {}
    for line, row in rows:
        alike.setdefault(tuple(row), []).append((line, row))
    entries: list[_Entry] = []
    for names, group in alike.items():
        columns = find_columns(names, [row for _, row in group], path, group[0][0])
        reader = _RowReader(columns, folders, path, reading)
        reader.drop_times_of_clips(group)
        note(path, f"manifest ({form}); {columns.describe(names)}")
        entries += [reader.read_entry(line, row) for line, row in group]
    return _assign_ids(
        _assign_channels(sorted(entries, key=lambda entry: entry.line), path, reading),
        path,
        problems,
    )


def _has_files(names: Sequence[str]) -> bool:
    """Whether these columns name files. An id beside a transcript counts as a file's name."""
    roles = find_roles(names)
    return "path" in roles or {"id", "text"} <= set(roles)


def _read_table_rows(path: Path, reading: Reading, problems: list[InputError] | None) -> _Rows:
    """Read the rows below a table's header, each by the names of its columns."""
    titles = itertools.islice(read_lines(path, reading.encoding), 3 * TITLE_ROWS)
    lines = [text for _, text in titles]
    try:
        rows = read_table(path, reading.encoding)
    except InputError as error:  # a list's transcripts may hold any quotes
        if any(_has_files(text.replace(";", ",").replace("\t", ",").split(",")) for text in lines):
            raise
        raise NoHeader(*error.args) from None
    for skipped, (_, header) in enumerate(rows[:TITLE_ROWS], 1):
        if _has_files(header) and not header[0].lower().endswith(SOURCE_SUFFIXES):
            rows = rows[skipped:]
            break
    else:
        found = ", ".join(excerpt(cell) for cell in rows[0][1][:8]) if rows else "nothing"
        cause = (
            "a manifest needs a header row that names a column path, audio_filepath, file or wav, "
            f"and optionally id, text and speaker; found {found}"
        )
        raise NoHeader(cause, path, rows[0][0] if rows else None)
    width = max(index for index, name in enumerate(header) if name) + 1
    names = [
        f"{name} #{at + 1}" if name in header[:at] else name
        for at, name in enumerate(header[:width])
    ]
    ends_in_text = names[-1] in find_roles(names).get("text", ())
    table: _Rows = []
    for line, cells in rows:
        if cells == header or (cells[0].startswith("# ") and not any(cells[1:])):
            continue  # joined files repeat their header
        if any(cells[len(header) :]) or (any(cells[width:]) and ends_in_text):
            cause = f"{len(cells)} cells, but the header has {width}: is a quote missing?"
            report(InputError(cause, path, line), problems)
        else:
            table.append((line, dict(itertools.zip_longest(names, cells[:width], fillvalue=""))))
    return table


def _spread_keyed(values: Iterator[tuple[int, object]]) -> Iterator[tuple[int, object]]:
    """SpeechBrain's JSON is one object, whose keys are the ids of its rows."""
    for line, value in values:
        if not (isinstance(value, dict) and value and all(map(_is_row, value.values()))) or _is_row(
            value
        ):
            yield line, value
            continue
        for key, row in value.items():
            span = row.get("wav")
            if isinstance(span, dict):
                times = {f"{end}_samples": span[end] for end in ("start", "stop") if end in span}
                row = row | times | {"wav": span.get("file")}
            yield line, row | {"id": key}


def _is_row(value: object) -> bool:
    return isinstance(value, dict) and "path" in find_roles(list(value))


def _keep_objects(
    values: Iterator[tuple[int, object]], path: Path, problems: list[InputError] | None
) -> Iterator[tuple[int, Row]]:
    has_files = functools.cache(_has_files)
    for line, value in values:
        if isinstance(value, dict) and has_files(tuple(value)):
            yield line, value
        else:
            cause = "expected an object with the key audio_filepath or path"
            report(NoHeader(cause, path, line), problems)


class _RowReader:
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

    def drop_times_of_clips(self, rows: _Rows) -> None:
        """Ignore the times if they only say where each file was cut from.

        That shows in the files, each of which is then as long as its row's span.
        """
        if "start" not in self._columns.roles:
            return
        items = (self.read_entry(*row).utterance for row in rows[:50])
        cut = [(u, u.end) for u in items if u.start > 0.2 and u.end and not u.problem][:3]
        if cut and all(
            abs((_probe(measure_recording, u, self._reading) or -1) - (end - u.start)) < 0.05
            for u, end in cut
        ):
            for role in ("start", "end"):
                self._columns.roles.pop(role, None)
            doubt(self._path, "its files are cut to its times already, so each is used whole")

    def read_entry(self, line: int, row: Row) -> _Entry:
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
        return _Entry(line, item, written, channel, timed)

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


def _probe(
    measure: Callable[[Utterance, Reading], float], item: Utterance, reading: Reading
) -> float | None:
    try:
        return measure(item, reading)
    except InputError:  # the utterance will fail when it is read
        return None


def _assign_channels(entries: list[_Entry], path: Path, reading: Reading) -> list[_Entry]:
    """Give each entry the channel that its row names.

    Numbers count from 0, unless none is 0 and the highest is its file's number of channels.
    """
    labelled = {e.channel: e.utterance for e in entries if e.channel.lower() not in _MIXED}
    numbers = {
        n: item
        for label, item in labelled.items()
        if (n := parse_channel_number(label)) is not None
    }
    first = 0
    usable = any(parse_channel(label, 0) is not None for label in labelled)
    if numbers and (0 not in numbers or max(numbers) > 1):
        held = _probe(count_channels, numbers[max(numbers)], reading)
        if held == 1:
            usable = False
        elif 0 not in numbers and held == max(numbers):
            first = 1
        elif 0 not in numbers:
            doubt(path, "its channels are counted from 0. If 1 is the first, write A and B instead")
    if labelled:
        how = f"its channels are counted from {first}" if numbers else "its channels are named"
        note(path, how if usable else "its column of channels names none of the audio's: ignored")
    return [
        _assign_channel(entry, first, path) if usable else entry._replace(channel="")
        for entry in entries
    ]


def _assign_channel(entry: _Entry, first: int, path: Path) -> _Entry:
    if entry.channel.lower() in _MIXED:
        return entry._replace(channel="")
    item = replace(entry.utterance, channel=parse_channel(entry.channel, first))
    if item.channel is None:
        cause = f"the channel {excerpt(entry.channel)} is not a number, A, B, left or right"
        item = replace(item, problem=item.problem or f"{path}:{entry.line}: {cause}")
    return entry._replace(utterance=item)


def _assign_ids(
    entries: list[_Entry], path: Path, problems: list[InputError] | None
) -> list[Utterance]:
    """Give each utterance an id, if its row has none.

    That is the file's name, or its whole path if two names clash. Where several rows divide one
    file, the channel and the start are added.
    """
    sources = Counter(entry.utterance.source for entry in entries)
    divided = {entry.utterance.source for entry in entries if entry.timed or entry.utterance.end}
    sides = Counter(s for s, _ in {(e.utterance.source, e.utterance.channel) for e in entries})
    short = len({make_id(Path(source).stem) for source in sources}) == len(sources)
    utterances = []
    seen = SeenIds(path, problems)
    for line, item, written, label, _ in entries:
        file = PurePosixPath(written.replace("\\", "/"))
        parts = [*(() if short else file.parent.parts), file.stem]
        recording = make_id("-".join(p for p in parts if p not in ("/", ".."))) or f"line-{line}"
        cut = bool(item.source) and sources[item.source] > 1 and item.source in divided
        sided = bool(item.source and label) and sides[item.source] > 1
        name = recording
        if sided:
            name += f"-{make_id(label)}"
        if cut:
            name += f"-{round(item.start * 1000):08d}"
        name = item.id or name
        if not seen.add(name, line):
            continue
        recording = recording if cut or sided or item.start else name
        side = (recording, label) if len(label) == 1 and label in "AaBbCcDdEeFfGgHh" else None
        # NeMo's writers leave out an offset of 0.
        end = item.stated_length if cut and item.stated_length else item.end
        utterances.append(replace(item, id=name, recording=recording, side=side, end=end))
    return utterances
