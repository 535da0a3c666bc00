"""The rows of a manifest: those below a table's header, or the objects of a JSON file."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from segscore.corpora.columns import Row, find_roles
from segscore.errors import InputError
from segscore.formats.tables import TITLE_ROWS, read_table
from segscore.formats.text import excerpt, read_lines, report
from segscore.records.utterances import (
    SOURCE_SUFFIXES,
)
from segscore.settings.runtime import Reading

Rows = list[tuple[int, Row]]  # with their lines


class NoHeader(InputError):
    """The file is not a manifest at all."""


def _has_files(names: Sequence[str]) -> bool:
    """Whether these columns name files. An id beside a transcript counts as a file's name."""
    roles = find_roles(names)
    return "path" in roles or {"id", "text"} <= set(roles)


def read_table_rows(path: Path, reading: Reading, problems: list[InputError] | None) -> Rows:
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
    table: Rows = []
    for line, cells in rows:
        if cells == header or (cells[0].startswith("# ") and not any(cells[1:])):
            continue  # joined files repeat their header
        if any(cells[len(header) :]) or (any(cells[width:]) and ends_in_text):
            cause = f"{len(cells)} cells, but the header has {width}: is a quote missing?"
            report(InputError(cause, path, line), problems)
        else:
            table.append((line, dict(itertools.zip_longest(names, cells[:width], fillvalue=""))))
    return table


def spread_keyed(values: Iterator[tuple[int, object]]) -> Iterator[tuple[int, object]]:
    """SpeechBrain's JSON is one object, whose keys are the ids of its rows."""
    for line, value in values:
        if not isinstance(value, dict) or not _holds_rows(value):
            yield line, value
            continue
        for key, row in value.items():
            span = row.get("wav")
            if isinstance(span, dict):
                times = {f"{end}_samples": span[end] for end in ("start", "stop") if end in span}
                row = row | times | {"wav": span.get("file")}
            yield line, row | {"id": key}


def _holds_rows(value: Row) -> bool:
    return bool(value) and all(map(_is_row, value.values())) and not _is_row(value)


def _is_row(value: object) -> bool:
    return isinstance(value, dict) and "path" in find_roles(list(value))


def keep_objects(
    values: Iterator[tuple[int, object]], path: Path, problems: list[InputError] | None
) -> Iterator[tuple[int, Row]]:
    has_files = functools.cache(_has_files)
    for line, value in values:
        if isinstance(value, dict) and has_files(tuple(value)):
            yield line, value
        else:
            cause = "expected an object with the key audio_filepath or path"
            report(NoHeader(cause, path, line), problems)
