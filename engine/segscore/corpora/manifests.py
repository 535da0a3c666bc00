"""Manifests with a row for each utterance: CSV, TSV, JSON Lines, a JSON list or Parquet."""

import itertools
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path, PurePosixPath

from segscore.audio.reading import count_channels
from segscore.corpora.channels import parse_channel, parse_channel_number
from segscore.corpora.columns import find_columns
from segscore.corpora.ids import SeenIds
from segscore.corpora.lhotse import is_lhotse, read_lhotse
from segscore.corpora.manifest_entries import Entry, RowReader, probe
from segscore.corpora.manifest_rows import (
    NoHeader,
    Rows,
    keep_objects,
    read_table_rows,
    spread_keyed,
)
from segscore.corpora.transcript_lists import read_transcript_list
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.json_rows import is_json, read_json_rows
from segscore.formats.parquet import is_parquet, read_parquet_rows
from segscore.formats.text import excerpt, read_lines
from segscore.records.utterances import (
    Utterance,
    make_id,
)
from segscore.settings.runtime import Reading

_AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")
_MIXED = ("", "mono", "mix", "both", "average", "mean")  # in a column of channels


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
        rows = list(keep_objects(read_parquet_rows(path), path, problems))
    elif (first := next(read_lines(path, reading.encoding), None)) is None:
        return []
    elif is_json(path, first[1]):
        values = read_json_rows(path, reading.encoding, problems)
        head = list(itertools.islice(values, 1))
        if head and is_lhotse(head[0][1]):
            return read_lhotse(path, reading, problems)
        form = "JSON"
        rows = list(keep_objects(spread_keyed(itertools.chain(head, values)), path, problems))
    else:
        form = "table"
        try:
            rows = read_table_rows(path, reading, problems)
        except NoHeader:
            if lists and (listed := read_transcript_list(path, folders, reading, problems)):
                return listed
            raise
    # The objects of a JSON file need not all have the same keys.
    alike: dict[tuple[str, ...], Rows] = {}
    for line, row in rows:
        alike.setdefault(tuple(row), []).append((line, row))
    entries: list[Entry] = []
    for names, group in alike.items():
        columns = find_columns(names, [row for _, row in group], path, group[0][0])
        reader = RowReader(columns, folders, path, reading)
        reader.drop_times_of_clips(group)
        note(path, f"manifest ({form}); {columns.describe(names)}")
        entries += [reader.read_entry(line, row) for line, row in group]
    return _assign_ids(
        _assign_channels(sorted(entries, key=lambda entry: entry.line), path, reading),
        path,
        problems,
    )


def _assign_channels(entries: list[Entry], path: Path, reading: Reading) -> list[Entry]:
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
        held = probe(count_channels, numbers[max(numbers)], reading)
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


def _assign_channel(entry: Entry, first: int, path: Path) -> Entry:
    if entry.channel.lower() in _MIXED:
        return entry._replace(channel="")
    item = replace(entry.utterance, channel=parse_channel(entry.channel, first))
    if item.channel is None:
        cause = f"the channel {excerpt(entry.channel)} is not a number, A, B, left or right"
        item = replace(item, problem=item.problem or f"{path}:{entry.line}: {cause}")
    return entry._replace(utterance=item)


def _assign_ids(
    entries: list[Entry], path: Path, problems: list[InputError] | None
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
