"""Tables as people and spreadsheets save them, and cells that spreadsheets leave alone.

`csv` splits the rows, but its `Sniffer` takes the comma for the delimiter of `a;b;0,5`.
"""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from segscore.errors import InputError
from segscore.formats.text import MAX_LINE_CHARS, StrPath, excerpt, read_text

Row = tuple[int, list[str]]

TITLE_ROWS = 10  # how far down a header may be

_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
NUMBER = re.compile(r"[+-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_BREAKS = re.compile(r"[\x00-\x1f\x85\u2028\u2029]+")
_FORMULA = re.compile(r"""'*[=+\-@"]""")  # a leading quote is eaten on import, exposing the rest


def read_table(path: StrPath, encoding: str | None = None) -> list[Row]:
    """Read the rows that are not empty, as (line number, stripped cells).

    Cells are separated by tabs, semicolons, commas or bars, whichever divides the lines most
    evenly, and otherwise by spaces. Excel's `sep=` line is obeyed.
    """
    return parse_table(read_text(path, encoding), path)


def parse_table(text: str, path: StrPath) -> list[Row]:
    """`read_table` for text that has been read already."""
    if declared := re.match(r'"?sep=([^\n"])"?[,;\t]*\n', text):
        delimiter = declared[1]
        text = text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(text)
    if delimiter is None:
        rows = [(number, line.split()) for number, line in enumerate(text.split("\n"), 1)]
    elif delimiter in "\t|":
        rows = _parse_loose_rows(text, delimiter, path)
    else:
        rows = _parse_quoted_rows(text, delimiter, path)
    stripped = ((number, [cell.strip() for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in stripped if any(cells)]


def find_columns(names: Sequence[str], known: Mapping[str, str]) -> dict[str, int]:
    """Find where each known column is among `names`.

    `known` gives a column's names, best first, in lower case and without `_`, `-` or spaces.
    """
    plain = [re.sub(r"[\s_-]|\((s|sec|seconds)\)$", "", name.lower()) for name in names]
    return {
        key: plain.index(alias)
        for key, aliases in known.items()
        for alias in reversed(aliases.split())
        if alias in plain
    }


def parse_number(cell: str, path: StrPath | None = None, line: int | None = None) -> float:
    """Parse a finite number with a decimal point or comma. `path` and `line` are for errors."""
    text = cell.strip().replace("−", "-")
    if _THOUSANDS.fullmatch(text):
        whole, decimal = text.replace(",", ""), text.replace(",", ".")
        raise InputError(f"'{text}' is ambiguous: write {whole} or {decimal}", path, line)
    value = float(text.replace(",", ".")) if NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        raise InputError(f"{excerpt(cell)} is not a number", path, line)
    return value


def escape_cell(value: object) -> str:
    """Put `value` on one line without tabs. Text that would run as a formula gets a `'` first."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    if value.isalpha():  # as most of a dictionary is
        return value
    text = _BREAKS.sub(" ", value).strip()
    return "'" + text if _FORMULA.match(text) and not NUMBER.fullmatch(text) else text


def unescape_cell(cell: str) -> str:
    """Undo `escape_cell`, to read such a table back."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _find_delimiter(text: str) -> str | None:
    sample = _QUOTED.sub("cell", text[: 1 << 16])
    if "\t" in text[: 1 << 16] and "\t" not in sample:  # a stray quote hid them
        sample = text[: 1 << 16]
    lines = [line for line in sample.split("\n")[:200] if line.strip() and line[0] != "#"]
    shares = {}
    for delimiter in "\t;|,":
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        if not counts:
            continue
        # Commas may be decimal or part of a sentence; the other three rarely occur by chance.
        if delimiter != "," and counts.total() == len(lines):
            return delimiter
        shares[delimiter] = max(counts.values()) / len(lines)
    best = max(shares, key=shares.__getitem__, default=None)
    if best is None or shares[best] < 0.5:
        return None
    if best == "," and all(_has_only_decimal_commas(line) for line in lines):
        return None
    return best


def _has_only_decimal_commas(line: str) -> bool:
    cells = line.split()
    return len(cells) > 1 and all("," not in cell or NUMBER.fullmatch(cell) for cell in cells)


def _parse_quoted_rows(text: str, delimiter: str, path: StrPath) -> list[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARS))
    # Strict parsing is what notices an unclosed quote, but it also refuses `"a" ,b`.
    if '" ' in text:
        text = re.sub(f"(?<![^\\n{re.escape(delimiter)}]) *+({_QUOTED.pattern}) *+", r"\1", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    number = 1
    try:
        for cells in reader:
            rows.append((number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        cause = f'unbalanced quotes ({error}); inside a quoted cell, write " as ""'
        raise InputError(cause, path, number) from None
    return rows


def _parse_loose_rows(text: str, delimiter: str, path: StrPath) -> list[Row]:
    """Parse rows whose quotes may be bare, as in Common Voice, or escaped by a spreadsheet."""
    rows = [
        (number, [unquote(cell) for cell in line.split(delimiter)])
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip()
    ]
    if '"' in text and len({len(cells) for _, cells in rows}) > 1:
        try:
            quoted = [row for row in _parse_quoted_rows(text, delimiter, path) if any(row[1])]
        except InputError:
            return rows
        if len({len(cells) for _, cells in quoted}) == 1:
            return quoted
    return rows


def unquote(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if _QUOTED.fullmatch(cell) else cell


def table_rows(path: Path, columns: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Read a job's own TSV or CSV file, which must have `columns`, as (line, cells by name)."""
    try:
        with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
            rows = csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
            header = next(rows, [])
            if missing := [name for name in columns if name not in header]:
                raise InputError(f"the table has no column '{missing[0]}'", path, 1)
            for cells in filter(None, rows):
                if len(cells) != len(header):
                    cause = f"the row has {len(cells)} cells, but the header has {len(header)}"
                    raise InputError(cause, path, rows.line_num)
                yield rows.line_num, dict(zip(header, map(unescape_cell, cells), strict=True))
    except csv.Error as error:
        raise InputError(f"the table is damaged: {error}", path, rows.line_num) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
