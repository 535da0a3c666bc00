"""The objects of a JSON Lines file or a JSON list. Numbers stay as they were written."""

import contextlib
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.formats.text import read_lines, read_text, report


def is_json(path: Path, first_line: str) -> bool:
    named = path.name.lower().removesuffix(".gz").endswith((".json", ".jsonl"))
    return named or first_line.startswith("{") or _is_list(first_line)


def read_json_rows(
    path: Path, encoding: str | None, problems: list[InputError] | None
) -> Iterator[tuple[int, Any]]:
    """Read each value, with the number of its line."""
    for index, (line, text) in enumerate(read_lines(path, encoding)):
        if not index and (_is_list(text) or (text[0] == "{" and text[-1] in "{[,")):
            yield from _parse_values(read_text(path, encoding), path)
            return
        try:
            with _explain_json_errors(path, line):
                value = _DECODER.decode(text)
            yield line, value
        except InputError as error:
            report(error, problems)


def convert_to_text(value: Any) -> str:
    """Give a value as clean text. JSON's escapes can hide what the text reader would clean."""
    if value is None or (isinstance(value, str) and value.isascii() and "\0" not in value):
        return (value or "").strip()
    if not isinstance(value, str):
        raise InputError("expected a string or a number")
    text = value.encode(errors="replace").decode().replace("\0", " ")
    return unicodedata.normalize("NFC", text).strip()


def _is_list(first_line: str) -> bool:
    return bool(re.match(r"\[\s*(\{|\]|$)", first_line))


def _parse_values(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Parse a list, or objects that are each spread over several lines, as `jq` prints them."""
    listed = text.lstrip().startswith("[")
    line = 1
    counted = 0  # how far the lines have been counted
    at = text.index("[") + 1 if listed else 0
    while (found := _CONTENT.search(text, at)) and not (listed and found[0] == "]"):
        line += text.count("\n", counted, found.start())
        counted = found.start()
        with _explain_json_errors(path, 1):
            value, at = _DECODER.raw_decode(text, counted)
        yield line, value
    if listed and (not found or text[found.end() :].strip()):
        cause = "there is more after the list" if found else "the list is cut short"
        raise InputError(f"not valid JSON: {cause}", path, line)


@contextlib.contextmanager
def _explain_json_errors(path: Path, line: int) -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg}"
        raise InputError(cause, path, line + error.lineno - 1) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply", path, line) from None


_CONTENT = re.compile(r"[^\s,]")
# pandas writes NaN for an empty cell.
_DECODER = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=lambda name: None if name == "NaN" else name
)
