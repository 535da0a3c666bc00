"""Kaldi data directories: `wav.scp` or `feats.scp`, with `segments`, `text` and `utt2spk`."""

from dataclasses import replace
from pathlib import Path

from segscore.errors import InputError
from segscore.formats.matrices import split_specifier
from segscore.formats.tables import parse_number
from segscore.formats.text import excerpt, read_lines, report
from segscore.formats.utterances import Utterance, as_id, locate, span_problem, warn_of_absent
from segscore.settings.runtime import Reading

_Table = dict[str, tuple[int, str]]  # key -> line number, rest of the line


def read_kaldi(
    listing: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """The utterances of the directory that holds `listing`, its `wav.scp` or `feats.scp`."""
    folder = listing.parent

    def table(name: str) -> _Table:
        path = folder / name
        present = path.is_symlink() or (path.exists() and not path.is_dir())
        return _read_keyed(path, reading.encoding, problems) if present else {}

    features = listing.name.startswith("feats")
    utterances = {
        key: _entry(key, value, listing, line, features, reading)
        for key, (line, value) in _read_keyed(listing, reading.encoding, problems).items()
    }
    listed_in = listing.name
    # Features are stored already cut, so `segments` describes only the audio.
    if not features and (segments := table("segments")):
        utterances = {
            key: _segment(key, value, utterances, folder / "segments", line)
            for key, (line, value) in segments.items()
        }
        listed_in = "segments"

    texts = table("text")
    for key, (line, _) in texts.items():
        if key not in utterances:
            problem = f"{folder / 'text'}:{line}: has a transcript, but no line in {listed_in}"
            utterances[key] = Utterance(key, "", problem=problem)
    speakers = {key: as_id(name) for key, (_, name) in table("utt2spk").items() if name}
    if not speakers:
        groups = table("spk2utt").items()
        speakers = {key: name for name, (_, keys) in groups for key in keys.split()}
    for name, what, known in (("text", "transcript", texts), ("utt2spk", "speaker", speakers)):
        if known:
            absent = [key for key, item in utterances.items() if key not in known and item.source]
            warn_of_absent(folder / name, what, absent, len(utterances))
    return [
        replace(item, speaker=speakers.get(key), text=texts[key][1] if key in texts else None)
        for key, item in utterances.items()
    ]


def _read_keyed(path: Path, encoding: str | None, problems: list[InputError] | None) -> _Table:
    table: _Table = {}
    for line, text in read_lines(path, encoding):
        key, *rest = text.split(None, 1)
        if key == "#":
            continue
        if key in table:
            cause = f"duplicate id {excerpt(key)}, first on line {table[key][0]}"
            report(InputError(cause, path, line), problems)
        else:
            table[key] = line, rest[0] if rest else ""
    return table


def _entry(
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
            problem = f"{place}: this is a shell command; allow_pipes=true lets it run"
        return Utterance(key, value, problem=problem, kind="pipe")
    name = split_specifier(value)[0] if features else value
    path, found = locate(name, [str(listing.parent)])
    problem = None if found else f"{place}: no such file: {name}"
    source = path + value[len(name) :]
    return Utterance(key, source, problem=problem, kind="matrix" if features else "file")


def _segment(
    key: str, value: str, recordings: dict[str, Utterance], path: Path, line: int
) -> Utterance:
    fields = value.split()
    try:
        if len(fields) != 3:
            raise InputError("expected: utterance recording start end", path, line)
        if fields[0] not in recordings:
            raise InputError(f"recording {excerpt(fields[0])} is not in wav.scp", path, line)
        # Spaces separate these fields, so a comma in a time can only be a decimal one.
        start, stop = (parse_number(field.replace(",", "."), path, line) for field in fields[1:])
        end = None if stop == -1 else stop
        if cause := span_problem(start, end):
            raise InputError(cause, path, line)
    except InputError as error:
        return Utterance(key, "", problem=str(error))
    return replace(recordings[fields[0]], id=key, start=start, end=end)
