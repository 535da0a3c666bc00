"""What Whisper writes: its JSON and TSV, WhisperX's JSON with speakers, and whisper.cpp's."""

import json
import re
from typing import Any, NamedTuple

from segscore.errors import InputError
from segscore.formats.json_rows import convert_to_text
from segscore.formats.tables import find_columns, parse_number, parse_table, unquote
from segscore.formats.text import StrPath, read_text

_JSON = re.compile(r'"(?:segments|transcription)"\s*:\s*\[')
_COLUMNS = {name: name for name in ("start", "end", "speaker", "text")}
_FILE_COLUMN = re.compile("path|file|audio|wav", re.IGNORECASE)
_LARGEST = 1e9


class Transcription(NamedTuple):
    segments: list[dict[str, Any]]  # each has `start` and `end` in seconds, `text`, and any others
    language: str | None


def is_whisper(text: str) -> bool:
    if text.lstrip().startswith("{"):
        return bool(_JSON.search(text)) and '"text"' in text
    return _is_table(text)


def _is_table(text: str) -> bool:
    """Whether tabs divide a header of times and text. A manifest's would name files as well."""
    header = [unquote(cell) for cell in text.lstrip()[:500].partition("\n")[0].split("\t")]
    has_files = any(_FILE_COLUMN.search(name) for name in header)
    return {"start", "end", "text"} <= find_columns(header, _COLUMNS).keys() and not has_files


def read_whisper(path: StrPath, encoding: str | None = None) -> Transcription:
    """Read the segments, with the keys that the file gives them."""
    text = read_text(path, encoding)
    if _is_table(text):
        return Transcription(_parse_table(text, path), None)
    try:
        document = json.loads(text, parse_constant=lambda _: None)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg}"
        raise InputError(cause, path, error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or has a huge number", path) from None
    listed = isinstance(document, dict) and document.get("segments", document.get("transcription"))
    if not isinstance(listed, list):
        raise InputError("expected Whisper's JSON, which has a list of segments", path)
    segments = [_check_segment(each, number, path) for number, each in enumerate(listed, 1)]
    language = document.get("language")
    return Transcription(segments, language if isinstance(language, str) else None)


def _check_segment(segment: Any, number: int, path: StrPath) -> dict[str, Any]:
    if not isinstance(segment, dict) or not isinstance(segment.get("text"), str):
        raise InputError(f"segment {number} has no text", path)
    offsets = segment.get("offsets")
    in_milliseconds = isinstance(offsets, dict)  # whisper.cpp's
    times: list[Any] = (
        [offsets.get(key) for key in ("from", "to")] if isinstance(offsets, dict) else []
    )
    times = times or [segment.get("start"), segment.get("end")]
    if not all(isinstance(time, int | float) and abs(time) < _LARGEST for time in times):
        raise InputError(f"segment {number} needs a start and an end, as numbers", path)
    start, end = (time / 1000 if in_milliseconds else time for time in times)
    kept = {} if in_milliseconds else segment
    return kept | {"start": start, "end": end, "text": convert_to_text(segment["text"])}


def _parse_table(text: str, path: StrPath) -> list[dict[str, Any]]:
    """Whisper's times are whole milliseconds. A table with fractions is in seconds."""
    (_, header), *rows = parse_table(f"sep=\t\n{text}", path)
    columns = find_columns(header, _COLUMNS)
    if not {"start", "end", "text"} <= columns.keys():
        raise InputError("expected a header of start, end and text", path, 1)
    segments: list[dict[str, Any]] = []
    for line, cells in rows:
        number = line - 1  # without the line that names the delimiter
        if any(cells[len(header) :]):
            raise InputError(f"{len(cells)} cells, but the header has {len(header)}", path, number)
        segment: dict[str, Any] = {
            name: "".join(cells[at : at + 1]) for name, at in columns.items()
        }
        for key in ("start", "end"):
            segment[key] = parse_number(segment[key], path, number)
        segments.append(segment)
    if all(segment[key].is_integer() for segment in segments for key in ("start", "end")):
        for segment in segments:
            segment["start"] /= 1000
            segment["end"] /= 1000
    return segments
