"""Kaldi data directories: `wav.scp` or `feats.scp`, with `segments`, `text` and `utt2spk`."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

from segscore.audio.reading import measure_recording
from segscore.audio.sources import PIPE_REFUSED
from segscore.corpora.channels import parse_channel, parse_channel_number
from segscore.corpora.ids import SeenIds
from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.matrices import split_specifier
from segscore.formats.tables import NUMBER, parse_number
from segscore.formats.text import excerpt, read_lines, report
from segscore.records.utterances import (
    Utterance,
    find_span_problem,
    locate,
    make_id,
    warn_of_absent,
)
from segscore.settings.runtime import Reading

_Table = dict[str, tuple[int, str]]  # key -> line number, rest of the line
_OTHER_TABLES = ("wav.scp", "feats.scp", "cmvn.scp", "vad.scp", "utt2dur", "spk2gender", "stm")


def read_kaldi(
    listing: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """Read the directory that holds `listing`, which is its `wav.scp` or `feats.scp`."""
    folder = listing.parent
    used = [listing.name]

    def read_optional(name: str) -> _Table:
        path = folder / name
        present = path.is_symlink() or (path.exists() and not path.is_dir())
        rows = _read_keyed(path, reading.encoding, problems) if present else {}
        if rows:
            used.append(name)
        return rows

    features = listing.name.startswith("feats")
    utterances = {
        key: _parse_scp_line(key, value, listing, line, features, reading)
        for key, (line, value) in _read_keyed(listing, reading.encoding, problems).items()
    }
    listed_in = listing.name
    segments = read_optional("segments")
    if segments and features:
        utterances = _place_features(utterances, segments, folder / "segments")
    elif segments:
        recordings = utterances
        listed_in = "segments"
        utterances = {
            key: _parse_segment(key, value, recordings, folder / "segments", line)
            for key, (line, value) in segments.items()
        }
    if sides := read_optional("reco2file_and_channel"):
        utterances = _assign_sides(utterances, sides, folder / "reco2file_and_channel", problems)
    if segments:
        lengths = _parse_lengths(read_optional("reco2dur"))
        if features and len(lengths) < len({u.recording for u in utterances.values()}):
            lengths = (
                _measure_lengths(read_optional("wav.scp"), folder / "wav.scp", reading) | lengths
            )
        utterances = {
            key: replace(u, stated_length=lengths.get(u.recording)) if u.is_segment else u
            for key, u in utterances.items()
        }

    texts = read_optional("text")
    for key, (line, _) in texts.items():
        if key not in utterances:
            problem = f"{folder / 'text'}:{line}: has a transcript, but no line in {listed_in}"
            utterances[key] = Utterance(key, "", problem=problem)
    speakers = {key: make_id(name) for key, (_, name) in read_optional("utt2spk").items() if name}
    if not speakers:
        groups = read_optional("spk2utt").items()
        speakers = {key: name for name, (_, keys) in groups for key in keys.split()}
    for name, what, known in (("text", "transcript", texts), ("utt2spk", "speaker", speakers)):
        if known:
            absent = [key for key, item in utterances.items() if key not in known and item.source]
            warn_of_absent(folder / name, what, absent, len(utterances))
    ignored = [name for name in _OTHER_TABLES if name not in used and (folder / name).exists()]
    others = f"; ignored: {', '.join(ignored)}" if ignored else ""
    note(folder, f"Kaldi directory, from {', '.join(used)}{others}")
    return [
        replace(item, speaker=speakers.get(key), text=texts[key][1] if key in texts else None)
        for key, item in utterances.items()
    ]


def _read_keyed(path: Path, encoding: str | None, problems: list[InputError] | None) -> _Table:
    table: _Table = {}
    seen = SeenIds(path, problems)
    for line, text in read_lines(path, encoding):
        key, *rest = text.split(None, 1)
        if key != "#" and seen.add(key, line):
            table[key] = line, rest[0] if rest else ""
    return table


def _parse_scp_line(
    key: str, value: str, listing: Path, line: int, features: bool, reading: Reading
) -> Utterance:
    place = f"{listing}:{line}"
    if not value:
        return Utterance(key, "", problem=f"{place}: the id is not followed by a file")
    if value.endswith("|"):
        problem = None
        if features:
            problem = f"{place}: features cannot come from a command; store them with copy-feats"
        elif not reading.allow_pipes:
            problem = f"{place}: {PIPE_REFUSED}"
        return Utterance(key, value, problem=problem, kind="pipe")
    name = split_specifier(value)[0] if features else value
    path, found = locate(name, [str(listing.parent)])
    if not (features or found) and (inside := re.fullmatch(r"(.+):([0-9]{1,18})", value)):
        name = inside[1]
        path, found = locate(name, [str(listing.parent)])
        if found:
            return Utterance(key, f"{path}:{inside[2]}", kind="archive")
    problem = None if found else f"{place}: no such file: {name}"
    source = path + value[len(name) :]
    return Utterance(key, source, problem=problem, kind="matrix" if features else "file")


def _parse_segment(
    key: str, value: str, recordings: dict[str, Utterance], path: Path, line: int
) -> Utterance:
    fields = value.split()
    try:
        if len(fields) not in (3, 4):
            raise InputError("expected: utterance recording start end [channel]", path, line)
        if fields[0] not in recordings:
            raise InputError(f"recording {excerpt(fields[0])} is not in wav.scp", path, line)
        # Spaces separate these fields, so a comma in a time can only be a decimal one.
        start, stop = (parse_number(field.replace(",", "."), path, line) for field in fields[1:3])
        end = None if stop == -1 else stop
        if cause := find_span_problem(start, end):
            raise InputError(cause, path, line)
        channel = parse_channel(fields[3], 0) if fields[3:] else None
        if channel is None and fields[3:]:
            raise InputError(f"{excerpt(fields[3])} is not a channel", path, line)
    except InputError as error:
        return Utterance(key, "", problem=str(error))
    return replace(recordings[fields[0]], id=key, start=start, end=end, channel=channel)


def _place_features(
    features: dict[str, Utterance], segments: _Table, path: Path
) -> dict[str, Utterance]:
    """Features are stored already cut, so `segments` only says where each lies in its recording."""
    placed = dict(features)
    for key in features.keys() & segments.keys():
        line, value = segments[key]
        recording = "".join(value.split()[:1])
        own = {recording: replace(features[key], recording=recording)}
        placed[key] = _parse_segment(key, value, own, path, line)
    warn_of_absent(path, "segment", [key for key in features if key not in segments], len(features))
    return placed


def _assign_sides(
    utterances: dict[str, Utterance], table: _Table, path: Path, problems: list[InputError] | None
) -> dict[str, Utterance]:
    """Apply `reco2file_and_channel`, which names a recording in CTMs and picks its channel."""
    sides = {}
    for recording, (line, value) in table.items():
        if len(fields := value.split()) == 2:
            sides[recording] = fields[0], fields[1]
        else:
            report(InputError("expected: recording file channel", path, line), problems)
    first = 0 if any(parse_channel_number(label) == 0 for _, label in sides.values()) else 1
    absent = sorted({u.recording for u in utterances.values() if u.source} - sides.keys())
    warn_of_absent(path, "file and channel", absent, len(absent) + len(sides), "recordings")

    def assign_side(item: Utterance) -> Utterance:
        if (side := sides.get(item.recording)) is None:
            return item
        named = parse_channel(side[1], first) if item.channel is None else item.channel
        # Beyond the two sides of a call, a recording is a channel that has been taken out already.
        return replace(item, side=side, channel=named if named in (0, 1) else item.channel)

    return {key: assign_side(item) for key, item in utterances.items()}


def _parse_lengths(table: _Table) -> dict[str, float]:
    """Parse the lengths of `reco2dur` that can be true. They serve only to end a TextGrid."""
    numbers = {key: value for key, (_, value) in table.items() if NUMBER.fullmatch(value)}
    seconds = {key: float(value.replace(",", ".")) for key, value in numbers.items()}
    return {key: value for key, value in seconds.items() if 0 < value < 1e9}


def _measure_lengths(table: _Table, path: Path, reading: Reading) -> dict[str, float]:
    lengths = {}
    for key, (line, value) in table.items():
        recording = _parse_scp_line(key, value, path, line, False, reading)
        if recording.kind != "pipe":
            with contextlib.suppress(InputError):
                lengths[key] = measure_recording(recording, reading)
    return lengths
