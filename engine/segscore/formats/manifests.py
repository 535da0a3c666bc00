"""Manifests with a row for each utterance: CSV, TSV, JSON Lines or a JSON list."""

import functools
import json
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any

from segscore.errors import InputError
from segscore.formats.tables import TITLE_ROWS, Row, named_columns, parse_number, read_table
from segscore.formats.text import excerpt, read_lines, read_text, report
from segscore.formats.utterances import SOURCE_SUFFIXES, Utterance, as_id, locate, span_problem
from segscore.settings.runtime import Reading

_COLUMNS = {
    "path": "audiofilepath audiopath audiofile audio wavfilename wavpath wavfile wav path filepath "
    "filename file features featurefile",
    "id": "id utteranceid uttid utt key",
    "text": "text sentence transcript transcription normalizedtext wrd words txt",
    "speaker": "speaker speakerid spk spkid clientid",
    "start": "offset start starttime begin",
    "end": "end endtime stop",
    "duration": "duration",
}

_Record = tuple[int, Mapping[str, Any]]  # line, values by the keys of _COLUMNS


def read_manifest(
    path: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """The utterances of a manifest, whose form is told from its content."""
    lines = read_lines(path, reading.encoding)
    first = next(lines, None)
    if first is None:
        return []
    if re.match(r"\[\s*(\{|\]|$)", first[1]):
        records = _json_list(path, reading, problems)
    elif first[1].startswith("{") or path.suffix.lower() in (".json", ".jsonl"):
        records = _json_lines(chain([first], lines), path, problems)
    else:
        records = _table_records(read_table(path, reading.encoding), path, problems)

    folder = os.path.dirname(os.path.abspath(path))
    folders = [folder, *(os.path.join(folder, name) for name in ("clips", "wavs"))]
    rows = [(line, values, _utterance(values, folders, path, line)) for line, values in records]

    # Without an id, the file's name serves; its whole path if two names clash; and the start
    # time too for a file that several rows divide.
    sources = Counter(item.source for _, _, item in rows)
    short = len({as_id(Path(source).stem) for source in sources}) == len(sources)
    utterances = []
    first_lines: dict[str, int] = {}
    for line, values, item in rows:
        written = PurePosixPath(_string(values.get("path")).replace("\\", "/"))
        parts = [*(() if short else written.parent.parts), written.stem]
        recording = as_id("-".join(p for p in parts if p not in ("/", ".."))) or f"line-{line}"
        cut = bool(item.source) and sources[item.source] > 1 and "start" in values
        name = as_id(_string(values.get("id")))
        name = name or (f"{recording}-{round(item.start * 1000):08d}" if cut else recording)
        if name in first_lines:
            cause = f"duplicate id {excerpt(name)}, first on line {first_lines[name]}"
            report(InputError(cause, path, line), problems)
            continue
        first_lines[name] = line
        utterances.append(replace(item, id=name, recording=recording if cut or item.start else ""))
    return utterances


def _table_records(
    rows: list[Row], path: Path, problems: list[InputError] | None
) -> Iterator[_Record]:
    for skipped, (_, header) in enumerate(rows[:TITLE_ROWS], 1):
        if "path" in (columns := named_columns(header, _COLUMNS)):
            rows = rows[skipped:]
            break
    else:
        found = ", ".join(excerpt(cell) for cell in rows[0][1][:8]) if rows else "nothing"
        cause = (
            "a manifest needs a header row that names a column path, audio_filepath, file or wav, "
            f"and optionally id, text and speaker; found {found}"
        )
        raise InputError(cause, path, rows[0][0] if rows else None)
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if cells == header or (cells[0].startswith("# ") and not any(cells[1:])):
            continue  # joined files repeat their header
        if any(cells[len(header) :]) or (any(cells[width:]) and columns.get("text") == width - 1):
            cause = f"{len(cells)} cells, but the header has {width}: is a quote missing?"
            report(InputError(cause, path, line), problems)
            continue
        yield line, {key: cells[index] for key, index in columns.items() if index < len(cells)}


def _json_lines(
    lines: Iterator[tuple[int, str]], path: Path, problems: list[InputError] | None
) -> Iterator[_Record]:
    for line, text in lines:
        try:
            yield line, _json_record(_parsed(text, path, line), path, line)
        except InputError as error:
            report(error, problems)


def _json_list(
    path: Path, reading: Reading, problems: list[InputError] | None
) -> Iterator[_Record]:
    """A list has no lines to speak of, so its items are numbered instead."""
    for number, item in enumerate(_parsed(read_text(path, reading.encoding), path, 1), 1):
        try:
            yield number, _json_record(item, path, number)
        except InputError as error:
            report(InputError(f"item {number}: {error.cause}", path), problems)


def _parsed(text: str, path: Path, line: int) -> Any:
    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg}"
        raise InputError(cause, path, line + error.lineno - 1) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply", path, line) from None


@functools.lru_cache(maxsize=16)
def _json_columns(keys: tuple[str, ...]) -> dict[str, int]:
    return named_columns(keys, _COLUMNS)


def _json_record(item: Any, path: Path, line: int) -> Mapping[str, Any]:
    columns = _json_columns(tuple(item)) if isinstance(item, dict) else {}
    if "path" not in columns:
        raise InputError("expected an object with the key audio_filepath or path", path, line)
    cells = list(item.values())
    values = {key: cells[index] for key, index in columns.items() if cells[index] is not None}
    if isinstance(audio := values.get("path"), dict):  # Hugging Face's audio column
        values["path"] = audio.get("path", "")
    for key, value in values.items():
        if not isinstance(value, str):
            raise InputError(f"the {key} must be a string or a number", path, line)
    return values


def _string(value: str | None) -> str:
    # JSON's escapes can spell what the text reader would have composed or refused.
    text = (value or "").encode(errors="replace").decode().replace("\0", " ")
    return unicodedata.normalize("NFC", text).strip()


def _utterance(values: Mapping[str, Any], folders: list[str], path: Path, line: int) -> Utterance:
    """The row without its id. What is wrong with this row alone becomes its `problem`."""
    speaker = as_id(_string(values.get("speaker"))) or None
    text = " ".join(_string(values["text"]).split()) if "text" in values else None
    item = Utterance("", "", speaker, text or None)
    try:
        if not (written := _string(values.get("path"))):
            raise InputError("the row names no file")
        source, found = locate(written, folders)
        if not found and not written.lower().endswith(SOURCE_SUFFIXES):
            tries = (locate(written + suffix, folders) for suffix in SOURCE_SUFFIXES)
            source, found = next((tried for tried in tries if tried[1]), (source, False))
        item = replace(item, source=source)
        start, end = _seconds(values, "start"), _seconds(values, "end")
        # A duration alone describes the whole file, roughly; it cuts only after an offset.
        if end is None and start is not None and (duration := _seconds(values, "duration")):
            end = start + duration
        item = replace(item, start=start or 0.0, end=None if end == -1 else end)
        if cause := span_problem(item.start, item.end) if found else f"no such file: {written}":
            raise InputError(cause)
    except InputError as error:
        return replace(item, problem=f"{path}:{line}: {error.cause}")
    return item


def _seconds(values: Mapping[str, Any], key: str) -> float | None:
    """Seconds, or a clock time such as 1:02:03.5. A comma in a time is a decimal one."""
    if not (cell := _string(values.get(key))):
        return None
    total = 0.0
    try:
        for part in cell.replace(",", ".").split(":", 2):
            total = 60 * total + parse_number(part)
    except InputError:
        total = math.inf
    if abs(total) > 1e9:
        raise InputError(f"the {key} {excerpt(cell)} is not a time in seconds")
    return total
