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

from segscore.audio.sources import PIPE_REFUSED
from segscore.corpora.columns import find_roles
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.json_rows import convert_to_text, read_json_rows
from segscore.formats.tables import parse_number
from segscore.formats.text import excerpt, report
from segscore.records.utterances import Utterance, find_span_problem, locate, make_id
from segscore.settings.runtime import Reading

_NAME = re.compile(r"(.*)(recordings|supervisions|cuts)(.*\.jsonl?(?:\.gz)?)")
_SAME_TIMES = ("Resample", "Volume", "LoudnessNormalization")  # transforms that move no word

Item = dict[str, Any]


def is_lhotse(item: Any) -> bool:
    return _find_kind(item) is not None


def choose_lhotse_parts(files: list[Path]) -> list[Path]:
    """Choose one file for each corpus that the Lhotse manifests among `files` describe."""
    named = [(match, file) for file in files if (match := _NAME.fullmatch(file.name))]
    best = sorted(named, key=lambda each: ("cuts", "recordings", "supervisions").index(each[0][2]))
    return sorted({(match[1], match[3].split(".")[0]): file for match, file in best}.values())


def read_lhotse(path: Path, reading: Reading, problems: list[InputError] | None) -> list[Utterance]:
    """Read cuts, recordings or supervisions. The last two find each other by their files' names."""
    items = list(read_json_rows(path, reading.encoding, problems))
    kind = _find_kind(items[0][1])
    reader = _Reader(path, reading)
    if kind == "cuts":
        note(path, "Lhotse cuts; each supervision is an utterance")
        found = [(line, u) for line, cut in items for u in reader.read_cut(cut, line)]
        return _drop_repeats(found, path, problems)
    other = "supervisions" if kind == "recordings" else "recordings"
    partner = _find_partner(path, other)
    others = list(read_json_rows(partner, reading.encoding, problems)) if partner else []
    if kind == "supervisions" and not partner:
        raise InputError(
            "Lhotse supervisions need their recordings beside them, in a file named alike", path
        )
    if kind == "recordings" and not others:
        note(path, "Lhotse recordings, with no supervisions beside them")
        found = [(line, u) for line, each in items for u in reader.read_recording(each, line)]
        return _drop_repeats(found, path, problems)
    assert partner
    if kind == "recordings":
        path, partner = partner, path
        items, others = others, items
    note(path, f"Lhotse supervisions, of the recordings in {partner.name}")
    recordings = {str(each.get("id")): each for _, each in others if isinstance(each, dict)}
    reader = _Reader(path, reading)
    found = [(line, reader.read_supervision(each, recordings, line)) for line, each in items]
    if bare := len(recordings.keys() - {u.recording for _, u in found}):
        doubt(partner, f"{bare} recordings have no supervision, and are left out")
    return _drop_repeats(found, path, problems)


def _find_kind(item: Any) -> str | None:
    if not isinstance(item, dict) or isinstance(item.get(_find_path_key(item)), str):
        return None
    if {"sources", "sampling_rate"} <= item.keys():
        return "recordings"
    if "tracks" in item or "supervisions" in item or str(item.get("type")).endswith("Cut"):
        return "cuts"
    return "supervisions" if {"recording_id", "start", "duration"} <= item.keys() else None


def _find_path_key(item: Item) -> str | None:
    """Find the key under which an ordinary manifest would name its file."""
    return next(iter(find_roles(list(item)).get("path", ())), None)


def _find_partner(path: Path, kind: str) -> Path | None:
    if not (match := _NAME.fullmatch(path.name)):
        return None
    stem = match[1] + kind + re.sub(r"\.jsonl?(\.gz)?$", "", match[3])
    names = (
        match[1] + kind + match[3],
        *(stem + s for s in (".jsonl.gz", ".jsonl", ".json", ".json.gz")),
    )
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def _drop_repeats(
    found: list[tuple[int, Utterance]], path: Path, problems: list[InputError] | None
) -> list[Utterance]:
    """Keep each supervision once, since it is repeated in every cut that it overlaps."""
    firsts: dict[str, tuple[int, Utterance]] = {}
    for line, item in found:
        first_line, first = firsts.setdefault(item.id, (line, item))
        same_audio = (first.source, first.channel) == (item.source, item.channel)
        if not same_audio or abs(first.start - item.start) > 1e-3:
            cause = f"duplicate id {excerpt(item.id)}, first on line {first_line}"
            report(InputError(cause, path, line), problems)
    return [item for _, item in firsts.values()]


class _Reader:
    """Turns items into utterances. What is wrong with an item becomes its `problem`."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path = path
        self._reading = reading
        folder = Path(os.path.abspath(path)).parent
        # Recipes are run from the folder that holds `data/manifests`.
        self._folders = [str(folder), "", str(folder.parent), str(folder.parent.parent)]

    def read_recording(self, recording: Any, line: int) -> Iterator[Utterance]:
        """Make an utterance of the recording, or one for each channel's own file."""
        try:
            sources = _get_objects(_require_object(recording), "sources")
            for source in sources:
                name = _get_text(recording, "id")
                channels = _get_channels(source, "channels")
                if len(sources) > 1:
                    name += f"-{channels[0]}"
                yield self._make_utterance(name, recording, channels, 0, None)
        except InputError as error:
            yield self._record_failure(recording, line, error)

    def read_supervision(
        self, supervision: Any, recordings: dict[str, Item], line: int
    ) -> Utterance:
        try:
            name = _get_text(_require_object(supervision), "recording_id")
            if name not in recordings:
                raise InputError(
                    f"the recording {excerpt(name)} is not in the manifest of recordings"
                )
            return self._apply_supervision(supervision, recordings[name], 0)
        except InputError as error:
            return self._record_failure(supervision, line, error)

    def read_cut(self, whole: Any, line: int) -> list[Utterance]:
        try:
            cut = _require_object(whole)
            if "tracks" in cut:
                tracks = [
                    (t.get("type"), _require_object(t.get("cut")))
                    for t in _get_objects(cut, "tracks")
                ]
                heard = [own for kind, own in tracks if "PaddingCut" not in (kind, own.get("type"))]
                if len(heard) != 1:
                    raise InputError("a mixed cut cannot be read: store it with save_audios")
                cut = heard[0]
            if "recording" not in cut:
                raise InputError("the cut has no recording; Lhotse's stored features are not read")
            recording = _require_object(cut["recording"])
            start = _get_time(cut, "start")
            if cut.get("supervisions"):
                supervisions = _get_objects(cut, "supervisions")
                return [
                    self._apply_supervision({"channel": cut.get("channel")} | s, recording, start)
                    for s in supervisions
                ]
            channels = _get_channels(cut, "channel")
            name = _get_text(cut, "id")
            duration = _get_time(cut, "duration")
            return [self._make_utterance(name, recording, channels, start, duration)]
        except InputError as error:
            return [self._record_failure(whole, line, error)]

    def _apply_supervision(self, supervision: Item, recording: Item, origin: float) -> Utterance:
        start = round(origin + _get_time(supervision, "start"), 8)
        duration = _get_time(supervision, "duration")
        channels = _get_channels(supervision, "channel")
        item = self._make_utterance(
            _get_text(supervision, "id"), recording, channels, start, duration
        )
        text = " ".join(convert_to_text(supervision.get("text")).split()) or None
        return replace(
            item, text=text, speaker=make_id(convert_to_text(supervision.get("speaker"))) or None
        )

    def _make_utterance(
        self, name: str, recording: Item, channels: list[int], start: float, duration: float | None
    ) -> Utterance:
        for transform in (
            _get_objects(recording, "transforms") if recording.get("transforms") else ()
        ):
            if (change := _get_text(transform, "name")) not in _SAME_TIMES:
                raise InputError(
                    f"the transform {excerpt(change)} cannot be applied: store it with save_audios"
                )
            doubt(self._path, f"the audio is read as it is stored, without the transform {change}")
        sources = _get_objects(recording, "sources")
        source = next((s for s in sources if channels[0] in _get_channels(s, "channels")), None)
        if source is None:
            raise InputError(f"the recording has no channel {channels[0]}")
        held = _get_channels(source, "channels")
        channel = None if sorted(held) == sorted(channels) else held.index(channels[0])
        if len(channels) > 1 and sorted(held) != sorted(channels):
            doubt(self._path, "of a supervision's several channels, only the first is used")
        end = None if duration is None else round(start + duration, 8)
        if cause := find_span_problem(start, end):
            raise InputError(cause)
        if end and not start and abs(end - _get_time(recording, "duration")) < 1e-3:
            end = None
        own = make_id(_get_text(recording, "id"))
        item = Utterance(make_id(name), "", None, None, own, start, end, channel=channel)
        return self._attach_source(replace(item, side=(own, str(channels[0] + 1))), source)

    def _attach_source(self, item: Utterance, source: Item) -> Utterance:
        kind, written = _get_text(source, "type"), _get_text(source, "source")
        if kind == "command":
            if not self._reading.allow_pipes:
                raise InputError(PIPE_REFUSED)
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
            make_id(convert_to_text(v)) if isinstance(v := fields.get(key), str) else ""
            for key in ("id", "recording_id")
        )
        problem = f"{self._path}:{line}: {error.cause}"
        return Utterance(name or f"line-{line}", "", recording=recording, problem=problem)


def _require_object(value: Any) -> Item:
    if not isinstance(value, dict):
        raise InputError("expected an object")
    return value


def _get_objects(item: Item, key: str) -> list[Item]:
    if not isinstance(values := item.get(key), list) or not values:
        raise InputError(f"expected a list of {key}")
    return [_require_object(value) for value in values]


def _get_text(item: Item, key: str) -> str:
    value = item.get(key)
    text = convert_to_text(value) if isinstance(value, str) else ""
    if not text:
        raise InputError(f"expected a string or a number for {key}")
    return text


def _get_time(item: Item, key: str) -> float:
    if abs(seconds := parse_number(_get_text(item, key))) > 1e9:
        raise InputError(f"the {key} is not a time in seconds")
    return seconds


def _get_channels(item: Item, key: str) -> list[int]:
    value = item.get(key) or "0"
    labels = [str(label) for label in (value if isinstance(value, list) else [value])]
    if not all(re.fullmatch("[0-9]{1,4}", label) for label in labels):
        raise InputError(f"expected numbers for {key}")
    return list(map(int, labels))
