"""Lhotse's manifests: recordings with their supervisions, or cuts.

An utterance is a supervision, or else a recording or a cut that has none. Its audio must be a file
or a command's output, as it is stored: Lhotse alone can mix cuts or change their speed.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from segscore.corpora.columns import find_roles
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.json_rows import json_rows, string
from segscore.formats.tables import parse_number
from segscore.formats.text import excerpt, report
from segscore.records.utterances import Utterance, as_id, locate, span_problem
from segscore.settings.runtime import Reading

_NAME = re.compile(r"(.*)(recordings|supervisions|cuts)(.*\.jsonl?(?:\.gz)?)")
_SAME_TIMES = ("Resample", "Volume", "LoudnessNormalization")  # transforms that move no word

Item = dict[str, Any]


def is_lhotse(item: Any) -> bool:
    return _kind(item) is not None


def lhotse_parts(files: list[Path]) -> list[Path]:
    """One file for each corpus that the Lhotse manifests among these describe, by their names."""
    named = [(match, file) for file in files if (match := _NAME.fullmatch(file.name))]
    best = sorted(named, key=lambda each: ("cuts", "recordings", "supervisions").index(each[0][2]))
    return sorted({(match[1], match[3].split(".")[0]): file for match, file in best}.values())


def read_lhotse(path: Path, reading: Reading, problems: list[InputError] | None) -> list[Utterance]:
    """Recordings and supervisions find each other by their files' names."""
    items = list(json_rows(path, reading.encoding, problems))
    kind, reader = _kind(items[0][1]), _Reader(path, reading)
    if kind == "cuts":
        note(path, "Lhotse cuts; each supervision is an utterance")
        found = [(line, u) for line, cut in items for u in reader.of_cut(cut, line)]
        return _distinct(found, path, problems)
    other = "supervisions" if kind == "recordings" else "recordings"
    partner = _partner(path, other)
    others = list(json_rows(partner, reading.encoding, problems)) if partner else []
    if kind == "supervisions" and not partner:
        raise InputError(
            "Lhotse supervisions need their recordings beside them, in a file named alike", path
        )
    if kind == "recordings" and not others:
        note(path, "Lhotse recordings, with no supervisions beside them")
        found = [(line, u) for line, each in items for u in reader.of_recording(each, line)]
        return _distinct(found, path, problems)
    assert partner
    if kind == "recordings":
        path, partner, items, others = partner, path, others, items
    note(path, f"Lhotse supervisions, of the recordings in {partner.name}")
    recordings = {str(each.get("id")): each for _, each in others if isinstance(each, dict)}
    reader = _Reader(path, reading)
    found = [(line, reader.of_supervision(each, recordings, line)) for line, each in items]
    if bare := len(recordings.keys() - {u.recording for _, u in found}):
        doubt(partner, f"{bare} recordings have no supervision, and are left out")
    return _distinct(found, path, problems)


def _kind(item: Any) -> str | None:
    if not isinstance(item, dict) or isinstance(item.get(_path_key(item)), str):
        return None
    if {"sources", "sampling_rate"} <= item.keys():
        return "recordings"
    if "tracks" in item or "supervisions" in item or str(item.get("type")).endswith("Cut"):
        return "cuts"
    return "supervisions" if {"recording_id", "start", "duration"} <= item.keys() else None


def _path_key(item: Item) -> str | None:
    """Where an ordinary manifest would name its file."""
    return next(iter(find_roles(list(item)).get("path", ())), None)


def _partner(path: Path, kind: str) -> Path | None:
    if not (match := _NAME.fullmatch(path.name)):
        return None
    stem = match[1] + kind + re.sub(r"\.jsonl?(\.gz)?$", "", match[3])
    names = (
        match[1] + kind + match[3],
        *(stem + s for s in (".jsonl.gz", ".jsonl", ".json", ".json.gz")),
    )
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def _distinct(
    found: list[tuple[int, Utterance]], path: Path, problems: list[InputError] | None
) -> list[Utterance]:
    """A supervision is repeated in each cut that it overlaps."""
    firsts: dict[str, tuple[int, Utterance]] = {}
    for line, item in found:
        first_line, first = firsts.setdefault(item.id, (line, item))
        if (first.source, first.channel) != (item.source, item.channel) or abs(
            first.start - item.start
        ) > 1e-3:
            cause = f"duplicate id {excerpt(item.id)}, first on line {first_line}"
            report(InputError(cause, path, line), problems)
    return [item for _, item in firsts.values()]


class _Reader:
    """What is wrong with one item becomes the `problem` of its utterance."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading = path, reading
        folder = Path(os.path.abspath(path)).parent
        # Recipes are run from the folder that holds `data/manifests`.
        self._folders = [str(folder), "", str(folder.parent), str(folder.parent.parent)]

    def of_recording(self, recording: Any, line: int) -> Iterator[Utterance]:
        """Where each channel has a file of its own, each is an utterance."""
        try:
            sources = _items(_item(recording), "sources")
            for source in sources:
                name = _text(recording, "id") + f"-{_channels(source, 'channels')[0]}" * (
                    len(sources) > 1
                )
                yield self._utterance(name, recording, _channels(source, "channels"), 0, None)
        except InputError as error:
            yield self._record_failure(recording, line, error)

    def of_supervision(self, supervision: Any, recordings: dict[str, Item], line: int) -> Utterance:
        try:
            name = _text(_item(supervision), "recording_id")
            if name not in recordings:
                raise InputError(
                    f"the recording {excerpt(name)} is not in the manifest of recordings"
                )
            return self._apply_supervision(supervision, recordings[name], 0)
        except InputError as error:
            return self._record_failure(supervision, line, error)

    def of_cut(self, whole: Any, line: int) -> list[Utterance]:
        try:
            cut = _item(whole)
            if "tracks" in cut:
                tracks = [(t.get("type"), _item(t.get("cut"))) for t in _items(cut, "tracks")]
                heard = [own for kind, own in tracks if "PaddingCut" not in (kind, own.get("type"))]
                if len(heard) != 1:
                    raise InputError("a mixed cut cannot be read: store it with save_audios")
                cut = heard[0]
            if "recording" not in cut:
                raise InputError("the cut has no recording; Lhotse's stored features are not read")
            recording, start = _item(cut["recording"]), _time(cut, "start")
            if supervisions := _items(cut, "supervisions") if cut.get("supervisions") else []:
                return [
                    self._apply_supervision({"channel": cut.get("channel")} | s, recording, start)
                    for s in supervisions
                ]
            channels = _channels(cut, "channel")
            return [
                self._utterance(
                    _text(cut, "id"), recording, channels, start, _time(cut, "duration")
                )
            ]
        except InputError as error:
            return [self._record_failure(whole, line, error)]

    def _apply_supervision(self, supervision: Item, recording: Item, origin: float) -> Utterance:
        start, duration = (
            round(origin + _time(supervision, "start"), 8),
            _time(supervision, "duration"),
        )
        channels = _channels(supervision, "channel")
        item = self._utterance(_text(supervision, "id"), recording, channels, start, duration)
        text = " ".join(string(supervision.get("text")).split()) or None
        return replace(item, text=text, speaker=as_id(string(supervision.get("speaker"))) or None)

    def _utterance(
        self, name: str, recording: Item, channels: list[int], start: float, duration: float | None
    ) -> Utterance:
        for transform in _items(recording, "transforms") if recording.get("transforms") else ():
            if (change := _text(transform, "name")) not in _SAME_TIMES:
                raise InputError(
                    f"the transform {excerpt(change)} cannot be applied: store it with save_audios"
                )
            doubt(self._path, f"the audio is read as it is stored, without the transform {change}")
        sources = _items(recording, "sources")
        source = next((s for s in sources if channels[0] in _channels(s, "channels")), None)
        if source is None:
            raise InputError(f"the recording has no channel {channels[0]}")
        held = _channels(source, "channels")
        channel = None if sorted(held) == sorted(channels) else held.index(channels[0])
        if len(channels) > 1 and sorted(held) != sorted(channels):
            doubt(self._path, "of a supervision's several channels, only the first is used")
        end = None if duration is None else round(start + duration, 8)
        if cause := span_problem(start, end):
            raise InputError(cause)
        if end and not start and abs(end - _time(recording, "duration")) < 1e-3:
            end = None
        own = as_id(_text(recording, "id"))
        item = Utterance(as_id(name), "", None, None, own, start, end, channel=channel)
        return self._with_source(replace(item, side=(own, str(channels[0] + 1))), source)

    def _with_source(self, item: Utterance, source: Item) -> Utterance:
        kind, written = _text(source, "type"), _text(source, "source")
        if kind == "command":
            if not self._reading.allow_pipes:
                raise InputError("this is a shell command; allow_pipes=true lets it run")
            return replace(item, source=f"{written} |", kind="pipe")
        if kind != "file":
            raise InputError(f"a source of type {excerpt(kind)} is not read: store it as a file")
        path, found = locate(written, self._folders)
        if not found:
            raise InputError(f"no such file: {written}")
        return replace(item, source=path)

    def _record_failure(self, item: Any, line: int, error: InputError) -> Utterance:
        fields = item if isinstance(item, dict) else {}
        name, recording = (
            as_id(string(v)) if isinstance(v := fields.get(key), str) else ""
            for key in ("id", "recording_id")
        )
        problem = f"{self._path}:{line}: {error.cause}"
        return Utterance(name or f"line-{line}", "", recording=recording, problem=problem)


def _item(value: Any) -> Item:
    if not isinstance(value, dict):
        raise InputError("expected an object")
    return value


def _items(item: Item, key: str) -> list[Item]:
    if not isinstance(values := item.get(key), list) or not values:
        raise InputError(f"expected a list of {key}")
    return [_item(value) for value in values]


def _text(item: Item, key: str) -> str:
    if not isinstance(value := item.get(key), str) or not (text := string(value)):
        raise InputError(f"expected a string or a number for {key}")
    return text


def _time(item: Item, key: str) -> float:
    if abs(seconds := parse_number(_text(item, key))) > 1e9:
        raise InputError(f"the {key} is not a time in seconds")
    return seconds


def _channels(item: Item, key: str) -> list[int]:
    value = item.get(key) or "0"
    labels = [str(label) for label in (value if isinstance(value, list) else [value])]
    if not all(re.fullmatch("[0-9]{1,4}", label) for label in labels):
        raise InputError(f"expected numbers for {key}")
    return list(map(int, labels))
